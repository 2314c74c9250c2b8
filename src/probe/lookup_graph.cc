#include "probe/lookup_graph.h"

#include <queue>

#include "base/random.h"

namespace flowproof {
namespace {

using Node = LookupGraph::Node;
constexpr uint32_t kFar = UINT32_MAX / 2;
constexpr uint32_t kAwkward = 200;

template <class Item>
using LeastFirst = std::priority_queue<Item, std::vector<Item>, std::greater<>>;

// Calls visit(branch, onward, target) for each onward packet that may exist.
template <class Visit>
void for_each_onward(const Node& node, const LookupGraph::Edge& edge, const Visit& visit) {
  const NodeId* target = LookupGraph::targets(node, edge);
  for (const Branch& branch : *edge.branches) {
    for (const Branch::Onward& onward : branch.onward) {
      if (*target != kNoNode) visit(branch, onward, *target);
      ++target;
    }
  }
}

// What is known of the packets that the edge's rule takes.
void know_taken(const Node& node, const LookupGraph::Edge& edge, KnownBits& known) {
  known = node.known;
  const Match match = edge.common_match();
  for (Term bits : match.terms()) {
    if (bits.word == field::kConjunctionId.word()) bits.mask &= ~field::kConjunctionId.mask();
    if (bits.word == field::kInPort.word() && node.place.as_port != port::kInPort) bits.mask &= ~field::kInPort.mask();
    bits.value &= bits.mask;
    known.set(bits);
  }
}

// Ways that a probe should avoid count as long.
uint32_t length_of(const Branch& branch) {
  constexpr uint32_t kForACopy = 4;
  const bool awkward = !branch.doubt.empty() || branch.undefined_group != kAnyGroup || branch.is_awkward;
  return 1 + (awkward ? kAwkward : 0) + (branch.recirculates ? kForACopy : 0) +
         (branch.onward.size() > 1 ? kForACopy : 0);
}

}  // namespace

Match without_conjunction_id(const Match& match) {
  static const Header kOthers = [] {
    Header bits;
    bits.words.fill(~uint64_t{0});
    bits.fill(field::kConjunctionId, false);
    return bits;
  }();
  return match.keep(kOthers);
}

Match LookupGraph::Edge::common_match() const {
  if (rule == nullptr || has(nullptr)) return {};
  if (others.empty()) return rule->match;
  Match common;
  for (const Term& shared : rule->match.terms()) {
    for_each_field(shared, [&](const Term& field) {
      const auto agrees = [&](const Rule* other) { return Match{field}.covers(other->match); };
      if (std::ranges::all_of(others, agrees)) common.set(field);
    });
  }
  return common;
}

std::unique_ptr<const LookupGraph> LookupGraph::build(const Pipeline& pipeline, bool with_tunnels) {
  std::unique_ptr<LookupGraph> graph(new LookupGraph(pipeline));
  if (!graph->discover(with_tunnels)) return nullptr;
  graph->merge_edges();
  graph->link();
  graph->find_live_bits();
  graph->measure_to_outputs();
  graph->link();
  graph->measure_from_entry();
  graph->index();
  return graph;
}

std::span<const NodeId> LookupGraph::nodes_of(const Rule& rule) const {
  const auto found = by_rule_.find(&rule);
  return found == by_rule_.end() ? std::span<const NodeId>() : std::span(found->second.data(), found->second.size());
}

Cube LookupGraph::looked_up(const Node& node) {
  Cube cube = node.known.header_cube();
  cube.mask.fill(field::kConjunctionId, false);
  if (node.place.as_port != port::kInPort) cube.narrow(term(field::kInPort, node.place.as_port));
  return cube;
}

bool LookupGraph::discover(bool with_tunnels) {
  const size_t most_nodes = 20'000 + (4 * pipeline_.size());
  const size_t most_edges = 64 * most_nodes;
  Node& entry = nodes_.emplace_back();
  std::fill(entry.known.mask.begin() + (with_tunnels ? kInputWords : kWireWords), entry.known.mask.end(), ~uint64_t{0});
  for (const Slice slice : {assumption::kCertain, assumption::kLone, assumption::kNoTunnel}) {
    entry.known.mask[slice.word()] &= ~slice.mask();
  }
  entry.known.set(term(field::kActionSetOutput, port::kUnset));
  for (const Slice absent : {field::kInnerVlanTci, field::kVlanIsService, field::kInnerVlanIsService}) {
    entry.known.set(term(absent, 0));
  }

  // In sweeps through the pipeline, so that most of what comes to a node has come before it is expanded.
  LeastFirst<std::tuple<uint32_t, uint64_t, NodeId>> waiting;
  std::vector<bool> is_waiting(1);
  std::vector<NodeId> changed;
  for (waiting.emplace(0, 0, kEntry); !waiting.empty();) {
    const auto [sweep, rank, id] = waiting.top();
    waiting.pop();
    is_waiting[id] = false;
    changed.clear();
    expand(id, changed);
    if (!maker_.is_complete() || nodes_.size() > most_nodes || edge_count_ > most_edges) return false;
    is_waiting.resize(nodes_.size());
    for (const NodeId next : changed) {
      if (!is_waiting[next]) waiting.emplace(sweep + uint32_t{nodes_[next].rank < rank}, nodes_[next].rank, next);
      is_waiting[next] = true;
    }
  }
  const auto is_odd = [](const Rule* rule) {
    return (rule->actions->conjunctive && rule->is_approximate()) ||
           (waits_for_conjunction(*rule) &&
            (rule->actions->conjunctive || rule->match.value(field::kConjunctionId) == 0));
  };
  return std::ranges::none_of(nodes_, [&](const Node& node) {
    return std::ranges::any_of(node.clauses, is_odd) ||
           std::ranges::any_of(node.edges, [&](const Edge& edge) { return edge.rule != nullptr && is_odd(edge.rule); });
  });
}

void LookupGraph::expand(NodeId id, std::vector<NodeId>& changed) {
  Node& node = nodes_[id];
  edge_count_ -= node.rule_count;
  node.edges.clear();
  node.clauses.clear();
  node.targets.clear();
  if (id != kEntry) {
    for (const Rule* rule : pipeline_.table(node.place.table).overlapping(looked_up(node))) {
      if (rule->actions->conjunctive) {
        node.clauses.push_back(rule);
      } else {
        node.edges.push_back({.rule = rule, .branches = &maker_.of(rule, node.place)});
      }
    }
  }
  node.edges.push_back({.branches = id == kEntry ? &maker_.of_entering() : &maker_.of(nullptr, node.place)});
  node.rule_count = node.edges.size() + node.clauses.size();
  edge_count_ += node.rule_count;

  KnownBits taken;
  KnownBits then;
  for (Edge& edge : node.edges) {
    edge.first_target = static_cast<uint32_t>(node.targets.size());
    if (std::ranges::all_of(*edge.branches, [](const Branch& branch) { return branch.onward.empty(); })) continue;
    know_taken(node, edge, taken);
    for (const Branch& branch : *edge.branches) {
      const bool possible = formulas_.value_given(branch.condition, taken) != false;
      for (const Branch::Onward& onward : branch.onward) {
        if (possible) onward.header.carry_forward(taken, then);
        node.targets.push_back(possible ? arrive(onward.place, then, changed) : kNoNode);
      }
    }
  }
}

NodeId LookupGraph::arrive(const Place& place, const KnownBits& known, std::vector<NodeId>& changed) {
  const unsigned word = field::kMetadata.word();
  const auto metadata = known.mask[word] == ~uint64_t{0} ? std::optional(known.value[word]) : std::nullopt;
  const auto [entry, is_new] =
      by_place_.try_emplace({place.number(), metadata.has_value(), metadata.value_or(0)}, nodes_.size());
  uint64_t lost = 0;
  if (is_new) {
    nodes_.push_back({.place = place,
                      .metadata = metadata,
                      .known = known,
                      .rank = maker_.rank_of(place),
                      .is_in_row = maker_.is_in_row(place)});
  } else {
    KnownBits& ours = nodes_[entry->second].known;
    for (size_t i = 0; i < kStateWords; ++i) {
      const uint64_t other = ours.mask[i] & (~known.mask[i] | (ours.value[i] ^ known.value[i]));
      ours.mask[i] &= ~other;
      ours.value[i] &= ~other;
      lost |= other;
    }
  }
  if (is_new || lost != 0) changed.push_back(entry->second);
  return entry->second;
}

// A search then takes one way for all the rules that do the same.
void LookupGraph::merge_edges() {
  boost::unordered_flat_map<uint64_t, uint32_t> by_deed;
  for (Node& node : nodes_) {
    by_deed.clear();
    std::vector<Edge> merged;
    const Cube region = looked_up(node);
    int covered_below = -1;
    for (Edge& edge : node.edges) {
      const Rule* rule = edge.rule;
      edge.is_hidden =
          rule == nullptr ? covered_below >= 0 : rule->priority < covered_below && !waits_for_conjunction(*rule);
      if (rule != nullptr && covered_below < 0 && !rule->is_approximate() && region.inside(rule->match)) {
        covered_below = rule->priority;
      }
      const Branches& branches = *edge.branches;
      const bool is_plain = branches.size() == 1 && branches[0].condition == kTrue && branches[0].effects.empty() &&
                            branches[0].asked.empty();
      uint64_t deed = is_plain ? 0 : reinterpret_cast<uintptr_t>(&branches);
      const NodeId* target = targets(node, edge);
      for (const Branch& branch : branches) {
        for (const Branch::Onward& onward : branch.onward)
          deed = scramble(scramble(deed) + *target++) + onward.header.hash();
      }
      const auto [entry, is_new] = by_deed.try_emplace(deed, merged.size());
      if (is_new) {
        merged.push_back(std::move(edge));
      } else {
        merged[entry->second].others.push_back(edge.rule);
        merged[entry->second].is_hidden &= edge.is_hidden;
      }
    }
    node.edges = std::move(merged);
  }
}

void LookupGraph::link() {
  for (Node& node : nodes_) node.arrivals.clear();
  for (NodeId id = 0; id < nodes_.size(); ++id) {
    const Node& node = nodes_[id];
    for (uint32_t edge = 0; edge < node.edges.size(); ++edge) {
      for_each_onward(node, node.edges[edge], [&](const Branch& branch, const Branch::Onward& onward, NodeId target) {
        nodes_[target].arrivals.push_back({id, edge, &branch, &onward.header});
      });
    }
  }
}

void LookupGraph::find_live_bits() {
  boost::unordered_flat_map<const Branches*, StateMask> read_by;
  const auto reads = [&](const Branches& branches) -> const StateMask& {
    const auto [entry, is_new] = read_by.try_emplace(&branches);
    StateMask& bits = entry->second;
    const auto add = [&](const Term& term) {
      if (term.word < kStateWords) bits[term.word] |= term.mask;
    };
    for (size_t i = 0; is_new && i < branches.size(); ++i) {
      formulas_.for_each_atom(branches[i].condition, add);
      for (size_t k = 0; k < branches[i].asked.size(); ++k) {
        // What is sent to the controller is among the effects.
        if (k != branches[i].pause) branches[i].asked[k].header.carry_back(*branches[i].asked[k].about, bits);
      }
      for (const Effect& effect : branches[i].effects) {
        formulas_.for_each_atom(effect.when, add);
        effect.header.carry_back(*effect.compared, bits);
      }
    }
    return bits;
  };
  LeastFirst<std::tuple<uint32_t, uint64_t, NodeId>> waiting;
  std::vector<bool> is_waiting(nodes_.size(), true);
  for (NodeId id = 0; id < nodes_.size(); ++id) {
    Node& node = nodes_[id];
    const auto add = [&](const Rule* rule) {
      for (const Term& term : rule->match.terms()) node.read[term.word] |= term.mask;
    };
    std::ranges::for_each(node.clauses, add);
    for (const Edge& edge : node.edges) {
      edge.for_each_rule(add);
      const StateMask& bits = reads(*edge.branches);
      for (size_t word = 0; word < kStateWords; ++word) node.live[word] |= bits[word];
    }
    for (size_t word = 0; word < kStateWords; ++word) node.live[word] |= node.read[word];
    waiting.emplace(0, ~node.rank, id);
  }
  while (!waiting.empty()) {
    const auto [sweep, rank, id] = waiting.top();
    waiting.pop();
    is_waiting[id] = false;
    for (const Arrival& arrival : nodes_[id].arrivals) {
      Node& from = nodes_[arrival.from];
      StateMask live = from.live;
      arrival.header->carry_back(nodes_[id].live, live);
      if (const auto pause = arrival.branch->pause)
        arrival.branch->asked[*pause].header.carry_back(nodes_[id].live, live);
      if (live == from.live) continue;
      from.live = live;
      if (!is_waiting[arrival.from]) waiting.emplace(sweep + uint32_t{~from.rank < rank}, ~from.rank, arrival.from);
      is_waiting[arrival.from] = true;
    }
  }
}

void LookupGraph::measure_to_outputs() {
  LeastFirst<std::pair<uint32_t, NodeId>> waiting;
  std::vector<uint32_t> distances(nodes_.size(), kFar);
  const auto offer = [&](NodeId id, Edge& edge, uint32_t distance) {
    if (edge.is_hidden) return;
    edge.distance = std::min(edge.distance, distance);
    if (distance < distances[id]) waiting.emplace(distances[id] = distance, id);
  };
  for (NodeId id = 0; id < nodes_.size(); ++id) {
    for (Edge& edge : nodes_[id].edges) {
      edge.distance = kFar;
      for (const Branch& branch : *edge.branches) {
        if (std::ranges::any_of(branch.effects, &Effect::is_seen)) offer(id, edge, length_of(branch));
      }
    }
  }
  for (; !waiting.empty();) {
    const auto [distance, id] = waiting.top();
    waiting.pop();
    if (distance != distances[id]) continue;
    for (const Arrival& arrival : nodes_[id].arrivals) {
      Node& from = nodes_[arrival.from];
      const bool starts_row = nodes_[id].is_in_row && !from.is_in_row;
      offer(arrival.from, from.edges[arrival.edge],
            distance + length_of(*arrival.branch) + (starts_row ? kAwkward : 0));
    }
  }
  // Of equally near edges, the one of lowest priority asks least of a packet.
  for (Node& node : nodes_) {
    std::ranges::reverse(node.edges);
    std::ranges::stable_sort(node.edges, {}, &Edge::distance);
  }
}

void LookupGraph::measure_from_entry() {
  LeastFirst<std::pair<uint32_t, NodeId>> waiting;
  std::vector<uint32_t> distances(nodes_.size(), kFar);
  for (waiting.emplace(distances[kEntry] = 0, kEntry); !waiting.empty();) {
    const auto [distance, id] = waiting.top();
    waiting.pop();
    if (distance != distances[id]) continue;
    const Node& node = nodes_[id];
    for (const Rule* clause : node.clauses) by_rule_[clause].push_back(id);
    for (const Edge& edge : node.edges) {
      edge.for_each_rule([&, here = id](const Rule* rule) { by_rule_[rule].push_back(here); });
      if (edge.is_hidden) continue;
      for_each_onward(node, edge, [&, so_far = distance](const Branch& branch, const Branch::Onward&, NodeId target) {
        const uint32_t further = so_far + length_of(branch);
        if (further < distances[target]) waiting.emplace(distances[target] = further, target);
      });
    }
  }
  for (auto& [rule, nodes] : by_rule_) {
    if (nodes.size() > 1)
      std::stable_partition(nodes.begin(), nodes.end(), [&](NodeId id) { return nodes_[id].place.continuation == 0; });
  }
  for (Node& node : nodes_) {
    for (Arrival& arrival : node.arrivals) {
      arrival.distance = distances[arrival.from] + length_of(*arrival.branch);
      const KnownBits& earlier = nodes_[arrival.from].known;
      for (uint32_t word = 0; word < kStateWords; ++word) {
        arrival.better_known |= uint64_t{(earlier.mask[word] & ~node.known.mask[word]) != 0} << word;
      }
    }
    std::erase_if(node.arrivals, [&](const Arrival& arrival) {
      return arrival.distance >= kFar || nodes_[arrival.from].edges[arrival.edge].is_hidden;
    });
    std::ranges::stable_sort(node.arrivals, {}, &Arrival::distance);
  }
}

void LookupGraph::index() {
  KnownBits taken;
  for (Node& node : nodes_) {
    node.edge_index.build(node.edges.size(),
                          [&](uint32_t edge, KnownBits& known) { know_taken(node, node.edges[edge], known); });
    node.arrival_index.build(node.arrivals.size(), [&](uint32_t item, KnownBits& known) {
      const Arrival& arrival = node.arrivals[item];
      know_taken(nodes_[arrival.from], nodes_[arrival.from].edges[arrival.edge], taken);
      arrival.header->carry_forward(taken, known);
    });
  }
}

}  // namespace flowproof
