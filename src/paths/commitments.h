// What ct actions have committed so far, for which packets. Flocks do not carry this: each port of a flood may commit
// in a zone of its own, and no two flocks would be equal again.
#pragma once

#include "paths/flock_action.h"

namespace flowproof::flocking {

class Commitments {
 public:
  // `replaces` says that these packets had committed in the zone before.
  void add(const HeaderSet& packets, Commitment commitment, bool replaces);
  // Divides a flock by the last thing that its packets committed in the zone that `zone` has in ct_zone.
  std::vector<std::pair<Flock, std::optional<Commitment>>> divide(Flock flock, const SetHeader& zone) const;

  // What is added between these two is forgotten.
  void begin_trial() { trials_.push_back(records_.size()); }
  void end_trial();

 private:
  std::vector<std::pair<Commitment, HeaderSet>> records_;  // oldest first
  std::vector<size_t> trials_;
};

}  // namespace flowproof::flocking
