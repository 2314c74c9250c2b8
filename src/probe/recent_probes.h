// The last probes that came to each table, and how they looked there. A rule's neighbours are much like it, so a probe
// for one, with a few fields changed, is often a probe for the next.
#pragma once

#include <deque>
#include <map>

#include "base/random.h"
#include "probe/question.h"

namespace flowproof {

class RecentProbes {
 public:
  struct Guess {
    Header packet;
    size_t vantage = 0;
  };

  // `looked_up` has the header at each step of the probe's present run.
  void add(const Rule& rule, const Probe& probe, std::span<const Header> looked_up);
  // A few packets that the rule may take, in the order to try them.
  std::vector<Guess> guesses(const Rule& rule, std::span<const Vantage> vantages, bool may_tunnel, Random& random);

 private:
  struct Visit {
    Header header;
    std::shared_ptr<const Guess> probe;
    bool is_used = false;  // by a rule of this table
  };
  struct Ring {
    std::vector<Visit> visits;
    size_t added = 0;
  };
  std::map<std::pair<TableId, uint64_t>, Ring> by_table_;  // and by metadata
};

}  // namespace flowproof
