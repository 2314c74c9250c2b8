// Decides rules of one pipeline one after another, cheapest method first: the rule's own table, a recent probe with a
// few fields changed, the graph of lookups, and last the search that follows paths one by one.
#pragma once

#include "probe/graph_search.h"
#include "probe/recent_probes.h"

namespace flowproof {

class RuleDecider {
 public:
  struct Decided {
    Finding finding;
    std::optional<Header> hint;  // as GraphSearch gives it
  };

  // The prober's vantages are those of open_vantages(). The graph is null for a pipeline that has none.
  RuleDecider(const Prober& prober, const LookupGraph* graph);

  Decided decide(const Rule& rule, uint64_t stream);
  // Remembers a rule's probe, and returns those of the `wanted` other rules on its way whose absence it would show.
  std::vector<const Rule*> also_proved(const Rule& own, const Probe& probe,
                                       const std::function<bool(const Rule*)>& wanted);

 private:
  std::optional<Finding> decide_in_table(const Rule& rule, Random& random);
  std::optional<Probe> adapt_recent_probe(const Rule& rule, Random& random);

  const Prober& prober_;
  const Pipeline& pipeline_;
  std::optional<GraphSearch> search_;
  RecentProbes recent_;
  std::vector<Header> looked_up_;
};

// The rules that a run passed, and the clauses of the conjunctions that it completed; each once.
std::vector<const Rule*> rules_passed(const Pipeline& pipeline, const Run& run, std::span<const Header> looked_up);

}  // namespace flowproof
