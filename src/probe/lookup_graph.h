// Every lookup that a packet may meet, and the rules that lead from each to the next.
//
// A node is a table, with what the packet has left to do after it, and with its metadata where that is a constant: so
// OVN's logical switches and routers come apart. It is found by following constants forward, as if any matching rule
// could win. It may hold nodes and edges that no packet takes; it leaves out none, even if rules go missing.
#pragma once

#include <memory>

#include "probe/branches.h"
#include "probe/value_index.h"

namespace flowproof {

using NodeId = uint32_t;
constexpr NodeId kNoNode = UINT32_MAX;

class LookupGraph {
 public:
  struct Edge {
    const Rule* rule = nullptr;       // null for a miss
    std::vector<const Rule*> others;  // that do the same
    const Branches* branches = nullptr;
    uint32_t first_target = 0;  // see targets()
    uint32_t distance = 0;      // to the nearest output
    bool is_hidden = false;     // it is taken only if a rule above it is missing

    bool has(const Rule* one) const { return one == rule || std::ranges::count(others, one) != 0; }
    template <class Visit>
    void for_each_rule(const Visit& visit) const {
      if (rule != nullptr) visit(rule);
      for (const Rule* other : others) {
        if (other != nullptr) visit(other);
      }
    }
    // The fields on which all its rules agree.
    Match common_match() const;
  };
  struct Arrival {
    NodeId from = 0;
    uint32_t edge = 0;
    const Branch* branch = nullptr;
    const Rewrite* header = nullptr;
    uint32_t distance = 0;      // from the entry
    uint64_t better_known = 0;  // word_bit() of the words of which more is known where it comes from
  };
  struct Node {
    Place place;
    std::optional<uint64_t> metadata;
    KnownBits known;                // in every packet that comes here
    StateMask read{};               // by the lookup
    StateMask live{};               // by anything from here on
    uint64_t rank = 0;              // of two packets that may yet meet, the one of lower rank is behind
    std::vector<Edge> edges;        // nearest to an output first
    std::vector<Arrival> arrivals;  // nearest to the entry first
    std::vector<NodeId> targets;
    ValueIndex edge_index;
    ValueIndex arrival_index;
    std::vector<const Rule*> clauses;
    size_t rule_count = 0;
    bool is_in_row = false;  // see BranchMaker
  };
  // It looks nothing up: its one edge leads to table 0.
  static constexpr NodeId kEntry = 0;

  // Null if the pipeline does something that branches cannot express, or has too many nodes.
  static std::unique_ptr<const LookupGraph> build(const Pipeline& pipeline, bool with_tunnels);

  const Pipeline& pipeline() const { return pipeline_; }
  const Formulas& formulas() const { return formulas_; }
  size_t size() const { return nodes_.size(); }
  const Node& node(NodeId id) const { return nodes_[id]; }
  // Where the rule may match: first where nothing is left to do afterwards, and then nearest to the entry first.
  std::span<const NodeId> nodes_of(const Rule& rule) const;
  // The node for each onward packet of each branch in turn; kNoNode for those of a branch that no packet takes.
  static const NodeId* targets(const Node& node, const Edge& edge) { return node.targets.data() + edge.first_target; }
  // What is known of the header that the table sees.
  static Cube looked_up(const Node& node);

 private:
  explicit LookupGraph(const Pipeline& pipeline) : pipeline_(pipeline), maker_(pipeline, formulas_) {}

  bool discover(bool with_tunnels);
  void expand(NodeId id, std::vector<NodeId>& changed);
  NodeId arrive(const Place& place, const KnownBits& known, std::vector<NodeId>& changed);
  void merge_edges();
  void link();
  void find_live_bits();
  void measure_from_entry();
  void measure_to_outputs();
  void index();

  const Pipeline& pipeline_;
  Formulas formulas_;
  BranchMaker maker_;
  std::deque<Node> nodes_;
  boost::unordered_flat_map<std::tuple<uint64_t, bool, uint64_t>, NodeId> by_place_;
  boost::unordered_flat_map<const Rule*, boost::container::small_vector<NodeId, 2>> by_rule_;
  size_t edge_count_ = 0;
};

// The part of a match that the first lookup tests: a rule that waits for a conjunction matches in a second one.
Match without_conjunction_id(const Match& match);
inline bool waits_for_conjunction(const Rule& rule) { return rule.match.mask(field::kConjunctionId) != 0; }

}  // namespace flowproof
