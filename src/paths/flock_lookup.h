// Divides flocks by what a table does with them.
#pragma once

#include "paths/flock.h"
#include "paths/switch_model.h"

namespace flowproof::flocking {

// It remembers what it has worked out, so no rule may change while it lives.
class FlockLookup {
 public:
  using Take = std::function<void(const Lookup&, Flock&&)>;

  // Calls `take` for each part, and counts them. The rule is that of one packet; the others' have the same actions.
  size_t divide(SwitchModel& model, TableId table, const SetHeader& header, Flock flock, const Take& take);
  void forget_sets() { ports_ = {}; }
  size_t size() const { return ports_.size() + wholes_.size(); }

 private:
  const HeaderSet& ports_of(const HeaderSet& packets);

  boost::unordered_flat_map<int, std::pair<HeaderSet, HeaderSet>> ports_;  // sets and their ports, by root
  boost::unordered_flat_map<uint64_t, Lookup> wholes_;  // where all packets with such a header fare alike
};

}  // namespace flowproof::flocking
