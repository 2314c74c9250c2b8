// Guesses at a packet for a rule, made from one that came near it.
#pragma once

#include "base/random.h"
#include "model/run.h"

namespace flowproof {

// Changes the packet's fields so that it may come to the rule's table as the rule wants it, given how it came there.
// False if no packet has the resulting header.
bool fit_to(const Match& match, const Header* arrival, Header& packet, Random& random);
// Where the run's rules copied fields of the packet into registers that `match` looks at, gives those fields the values
// that it wants. Returns whether that changed the packet.
bool fit_through_moves(const Match& match, const Run& run, Header& packet);

}  // namespace flowproof
