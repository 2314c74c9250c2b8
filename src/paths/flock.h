// Packets that are at the same place in a pipeline, in the same state.
//
// Flocks that took different rules join again as soon as their states are equal. That is what keeps the work near the
// number of rules, where the number of ways through them multiplies with each table.
#pragma once

#include "paths/fabric.h"
#include "paths/set_header.h"

namespace flowproof::flocking {

struct Flock {
  // What a clone or a ct action puts back afterwards.
  struct Packet {
    SetHeader header;
    std::vector<std::pair<SetHeader, Slice>> stack;
    std::vector<const Action*> action_set;
    bool vlan_written = false;
    bool unlabelled = false;
    bool translated = false;
    uint8_t recirculations = 0;

    bool operator==(const Packet&) const = default;
  };
  struct Past {
    bool exited = false;
    bool recirculated = false;
    bool copied = false;  // some copy has left, if only by chance
    bool sent = false;    // whatever select groups have picked
    // These three say why, should nothing be sent.
    bool turned_back = false;
    uint8_t countdowns = 0;
    DropCause by_last_rule = DropCause::kMiss;

    bool operator==(const Past&) const = default;
  };

  HeaderSet packets;                   // as they entered the network; never empty
  HeaderSet ports = HeaderSet::all();  // holds at least the ports that they entered by
  Packet packet;
  Past past;
  // Bounds on the lookups that each packet has had.
  uint16_t fewest_lookups = 0;
  uint16_t most_lookups = 0;

  Flock with(HeaderSet others) const {
    Flock part = *this;
    part.packets = std::move(others);
    return part;
  }
  // Takes out those that are in `set`, which may leave none.
  std::optional<Flock> take(const HeaderSet& set);
};
using Flocks = std::vector<Flock>;

// Joins those that are in the same state.
void join_equal(Flocks& flocks);
// Joins those that differ only in what their input ports have loaded into registers, which become formulas over the
// port. Otherwise each port would meet each destination on its own.
void join_ports(Flocks& flocks, const HeaderSet& entry_ports);
// Joins those that differ from `like` only in their frames, which become formulas over the packet. Paths that differ
// only in what they write are then one. Leaves the others in their places, and the joined ones empty but for the first.
// Returns whether it joined any.
bool join_frames(std::span<Flock> flocks, const Flock& like, size_t at_least);

}  // namespace flowproof::flocking
