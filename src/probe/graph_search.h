// Decides rules on the graph of lookups. What it learns from one rule serves the next, so keep it for many.
// It recurses once for each lookup of a packet: for a pipeline with long floods, call it through on_large_stack().
#pragma once

#include "probe/difference_search.h"
#include "probe/prober.h"

namespace flowproof {

class GraphSearch {
 public:
  struct Outcome {
    // Null if the search could not tell.
    std::optional<Finding> finding;
    // If not, why the packets that it found were no probes, where the interpreter gave a reason.
    std::optional<Finding> likely;
    // For a stateful rule, a packet that would show it if the switch's state were right.
    std::optional<Header> hint;
  };

  // The vantages are those of open_vantages(), and must outlive it. `budget` is for one rule.
  GraphSearch(const LookupGraph& graph, std::span<const Vantage> vantages, int64_t budget);

  Outcome decide(const Rule& rule, Random& random);
  // For a rule that is known to make no difference: unreachable or shadowed, or null if some packet may take it.
  std::optional<Finding> find_untaken(const Rule& rule, Random& random);
  // For rules like it, the last searches for a plain probe have failed; it then tries no more.
  bool is_likely_to_need_tunnel(const Rule& rule) const;

 private:
  class Inquiry;
  int64_t allowance_for(const Rule& rule) const;
  Answer reaches(const Rule& rule, bool must_win, Random& random);

  const LookupGraph& graph_;
  std::span<const Vantage> vantages_;
  const int64_t allowance_;
  int64_t budget_ = 0;
  Formulas formulas_;
  Guards guards_;
  ReachSearch reach_;
  DifferenceSearch difference_;
  // By table, priority and shape of match: how many rules in a row have had no probe without a tunnel.
  std::map<std::tuple<TableId, uint16_t, uint64_t>, unsigned> needed_tunnel_;
};

}  // namespace flowproof
