// The packets of a connection, each made from another one.
#pragma once

#include "base/random.h"
#include "model/datagram.h"
#include "model/run.h"
#include "model/tuple.h"

namespace flowproof {

enum class Turn : uint8_t { kOpening, kAnswer, kLater };

// The same tuple for another protocol, with ports or a type that open a connection.
Tuple with_protocol(Tuple tuple, uint8_t protocol, Random& random);
// The nearest tuple that can open a connection.
Tuple opening_tuple(const Tuple& tuple, Random& random);

// A packet with this tuple, that comes in as `carrier` does.
Header carrying(const Header& carrier, const Tuple& tuple, Turn turn);
inline Header in_turn(const Header& packet, Turn turn) { return carrying(packet, Tuple::of(packet), turn); }

// What whoever received the emission of `sent` would send back, the same way.
Header answer_to(const Header& sent, const Emission& emission, Turn turn);

// An ICMP error that travels as `carrier` does, about a packet that came the other way. It has the type and code that
// `wanted` asks for, if those are an error's.
Datagram error_like(const Header& carrier, const Match& wanted);

// A packet of the same protocol if that can be, or else TCP, that belongs to no connection and cannot open one.
Header invalid_like(const Header& packet, Random& random);

}  // namespace flowproof
