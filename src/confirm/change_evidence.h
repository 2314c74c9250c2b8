// Probes that tell whether one change has landed, whichever of the other pending changes have.
//
// The packet is run through every state that the pending changes which it meets could leave the switch in. It serves
// if it is harmless in all of them, and if what it will do in the end cannot happen before the change.
#pragma once

#include "network/network.h"

namespace flowproof {

struct ChangeEvidence {
  std::vector<Fate> before;  // the change may not have landed
  std::vector<Fate> after;   // it has; none of these is among `before`

  std::vector<Fate> all() const;
  // Seeing this settles it: no packet loss could make the old state look so.
  bool shows_by_arrival(const Fate& fate) const { return is_among(fate, after) && !is_part_of_any(fate, before); }
  bool needs_silence() const;
};

std::optional<ChangeEvidence> evidence_for(const Switch& at, const Change& change, const Header& packet,
                                           size_t vantage);

struct ChangeProbe {
  Header packet;
  size_t vantage = 0;
  SharedRule rule;  // that it goes through
};
struct ChangeSearch {
  std::optional<ChangeProbe> probe;
  bool blocked = false;  // there are probes, but other pending changes spoil them
};
ChangeSearch find_change_probe(const Switch& at, const Change& change, Random& random, bool may_solve);

}  // namespace flowproof
