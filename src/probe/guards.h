// The conditions under which a lookup goes along an edge of the graph.
//
// Where the order of rules is undefined, each may win, unless the search assumes that all is certain: then none does.
#pragma once

#include "probe/lookup_graph.h"

namespace flowproof {

class Guards {
 public:
  Guards(const LookupGraph& graph, Formulas& formulas) : graph_(graph), formulas_(formulas) {}

  // One of the edge's rules matches, and it wins or one with the same actions does. `absent` is a rule that is missing.
  Literal of(NodeId id, uint32_t edge, const Rule* absent = nullptr);
  // The rule itself wins; or, if it is a clause, some conjunction is complete only with it.
  Literal decides(NodeId id, const Rule& rule);
  Literal matches(NodeId id, const Rule& rule);

 private:
  struct Conjunction {
    uint32_t id = 0;
    uint16_t priority = 0;
    std::vector<std::vector<const Rule*>> clauses;
    std::vector<const Rule*> waiting;
    Literal complete = kFalse;
    bool always_taken = false;  // if it is complete, a waiting rule of its priority or more matches
  };
  using Conjunctions = std::vector<Conjunction>;
  class Lookup;

  Literal any_wins(const LookupGraph::Node& node, const LookupGraph::Edge& edge, std::vector<const Rule*> rules,
                   const Rule* absent);
  const Conjunctions& conjunctions(const LookupGraph::Node& node);
  Literal completes(const Conjunction& conjunction, const Rule* absent);

  const LookupGraph& graph_;
  Formulas& formulas_;
  boost::unordered_flat_map<uint64_t, Literal> by_edge_;
  const Rule* absent_ = nullptr;
  boost::unordered_flat_map<uint64_t, Literal> by_edge_if_absent_;
  std::map<std::pair<TableId, std::optional<uint64_t>>, Conjunctions> conjunctions_;
  std::tuple<const Conjunction*, const Rule*, Literal> complete_if_absent_{};  // the last one made
};

}  // namespace flowproof
