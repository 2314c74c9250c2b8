#include "probe/reach_search.h"

#include "model/validity.h"
#include "probe/draw.h"

namespace flowproof {

void DeadEnds::add(const WordSolver& solver, const Reasons& reasons, uint32_t note) {
  Entry entry{.note = note};
  for (const uint32_t position : reasons) entry.conditions.push_back(solver.at(position));
  add(std::move(entry));
}

void DeadEnds::add(Entry entry) {
  constexpr size_t kKept = 96;
  if (entries_.size() == kKept) entries_.erase(entries_.begin(), entries_.begin() + (kKept / 4));
  entries_.push_back(std::move(entry));
}

const DeadEnds::Entry* DeadEnds::find(const WordSolver& solver, Reasons& why,
                                      const std::function<bool(uint32_t)>& applies) {
  for (auto entry = entries_.end(); entry != entries_.begin();) {
    --entry;
    if (!std::ranges::all_of(entry->conditions, [&](Literal one) { return solver.implies(one); })) continue;
    if (applies && !applies(entry->note)) continue;
    for (const Literal condition : entry->conditions) solver.implies(condition, why);
    std::rotate(entry, entry + 1, entries_.end());
    return &entries_.back();
  }
  return nullptr;
}

void Uncertainty::note(const LookupGraph::Edge& edge, const Branch& branch) {
  edges.push_back(&edge);
  if (!branch.doubt.empty()) doubt = Doubt{.what = branch.doubt, .rule = edge.rule};
  if (branch.undefined_group != kAnyGroup) undefined_group = branch.undefined_group;
}

ReachSearch::ReachSearch(const LookupGraph& graph, const Vantage& vantage, Formulas& formulas, Guards& guards,
                         int64_t& budget)
    : graph_(graph),
      vantage_(vantage),
      formulas_(formulas),
      guards_(guards),
      budget_(budget),
      solver_(formulas, budget),
      valid_input_(valid_input()),
      possible_state_(possible_connection_state(formulas)) {}

Literal ReachSearch::valid_input() {
  using namespace field;
  const auto unless = [&](Slice assumed, Literal condition) {
    return formulas_.either(formulas_.matches(term(assumed, 0)), condition);
  };
  const auto layer = [&](std::span<const FieldPresence> presence, std::span<const Match> impossible) {
    LiteralList parts{negated(formulas_.matches_any(impossible))};
    for (const auto& [fields, packets, zeros] : presence) {
      parts.push_back(formulas_.either(formulas_.matches(zeros), formulas_.matches_any(packets)));
    }
    return formulas_.all_of(std::move(parts));
  };
  const Literal network =
      formulas_.both(layer(network_layer_presence(), impossible_network_layers()),
                     unless(assumption::kCertain, negated(formulas_.matches_any(without_protocol()))));
  const Literal labelled = formulas_.matches_any(packets_of(Protocol::kMpls));
  Rewrite unlabel;
  unlabel.copy(kEthType, Rewrite(), kMplsPayload);
  std::vector<Match> ports;
  ports.reserve(vantage_.in_ports.size());
  for (const Port port : vantage_.in_ports) ports.push_back({term(kInPort, port)});
  LiteralList parts{formulas_.matches_any(ports),
                    layer(link_layer_presence(), impossible_link_layers()),
                    formulas_.either(labelled, network),
                    formulas_.either(negated(labelled), unlabel.substitute(formulas_, network)),
                    formulas_.matches(term(kTunnelFlags, 0, ~uint64_t{1})),
                    unless(assumption::kNoTunnel, formulas_.matches(all_zero(std::array{kTunnel}))),
                    formulas_.matches(vantage_.tag),
                    negated(formulas_.matches_any(std::span(vantage_.avoid)))};
  return formulas_.all_of(std::move(parts));
}

Answer ReachSearch::search(NodeId id, std::span<const Literal> conditions, Random& random, Reasons& clash,
                           bool* is_partial) {
  random_ = &random;
  uncertainty_ = {};
  const KnownBits& known = graph_.node(id).known;
  Goal& goal = open_goal(0, id, 0);
  for (uint32_t i = 0; i < conditions.size(); ++i) {
    if (add(goal, Rewrite().substitute(formulas_, conditions[i], {}, &known, ~uint64_t{0}), i)) continue;
    clash.add(i);
    return Answer::kNo;
  }
  // It would follow from the way there, but only after all ways had been tried.
  const auto reads_state = [&](Literal one) {
    return (formulas_.node(one).words & word_bit(field::kCtState.word())) != 0;
  };
  if (std::ranges::any_of(goal.conditions, reads_state)) {
    add(goal, Rewrite().substitute(formulas_, possible_state_, {}, &known, ~uint64_t{0}), kOwn);
  }
  // The way back through a flood is as long as it has ports, so it is tried only where no other will do.
  Result result = attempt(!graph_.node(id).is_in_row);
  const bool is_unproved = result.answer == Answer::kNo && avoidances_ > 0;
  if (is_unproved && is_partial == nullptr) result = attempt(false);
  if (is_unproved && is_partial != nullptr) *is_partial = true;
  DeadEnds::Entry learned{.note = is_unproved && is_partial != nullptr};
  for (const uint32_t position : result.clash) {
    if (goal.origins[position] == kOwn) continue;
    clash.add(goal.origins[position]);
    learned.conditions.push_back(goal.conditions[position]);
  }
  const auto is_fact = [&](uint32_t position) { return goal.origins[position] == kOwn; };
  if (result.answer == Answer::kNo && std::ranges::any_of(result.clash, is_fact))
    dead_ends_[id].add(std::move(learned));
  return result.answer;
}

ReachSearch::Result ReachSearch::attempt(bool avoids_rows) {
  avoids_rows_ = avoids_rows;
  avoidances_ = 0;
  goals_[0].is_supposed_to_fail = false;
  Result result = visit(0);
  if (supposition_ != 0) suppositions_[std::exchange(supposition_, 0)] = result.answer == Answer::kNo;
  avoids_rows_ = false;
  return result;
}

bool ReachSearch::is_known_dead_end(NodeId id, const WordSolver& solver, Reasons& why) {
  const auto known = dead_ends_.find(id);
  if (known == dead_ends_.end()) return false;
  const auto applies = [&](uint32_t note) { return suppositions_[note / 2] && (note % 2 == 0 || avoids_rows_); };
  const DeadEnds::Entry* entry = known->second.find(solver, why, applies);
  if (entry != nullptr && entry->note % 2 != 0) ++avoidances_;
  return entry != nullptr;
}

ReachSearch::Goal& ReachSearch::open_goal(size_t depth, NodeId id, unsigned blocks) {
  if (depth == goals_.size()) goals_.emplace_back();
  Goal& goal = goals_[depth];
  goal.node = id;
  goal.blocks = blocks;
  goal.is_supposed_to_fail = false;
  goal.conditions.clear();
  goal.origins.clear();
  ++goals_opened_;
  return goal;
}

bool ReachSearch::add(Goal& goal, Literal condition, uint32_t origin) {
  if (condition == kFalse) return false;
  if (added_in_.size() < 2 * formulas_.size()) added_in_.resize(4 * formulas_.size());
  formulas_.for_each_conjunct(condition, [&](Literal part) {
    auto& [last_goal, position] = added_in_[part];
    if (std::exchange(last_goal, goals_opened_) == goals_opened_) {
      // Where a condition comes both ways, the later goal is not to blame for it.
      if (origin == kOwn) goal.origins[position] = kOwn;
      return;
    }
    position = goal.conditions.size();
    goal.conditions.push_back(part);
    goal.origins.push_back(origin);
  });
  return true;
}

// Gives the solver the goal's conditions. Returns false if they plainly fail.
bool ReachSearch::load(const Goal& goal, Reasons& clash) {
  uint32_t same = 0;
  while (same < solver_.size() && same < goal.conditions.size() && solver_.at(same) == goal.conditions[same]) ++same;
  solver_.take_back(same);
  budget_ -= 4 + static_cast<int64_t>(goal.conditions.size() / 4);
  for (; same < goal.conditions.size(); ++same) {
    if (solver_.add(goal.conditions[same], clash)) continue;
    solver_.take_back(same);
    return false;
  }
  return !is_known_dead_end(goal.node, solver_, clash);
}

// Leaves the goal's conditions in the solver.
std::optional<ReachSearch::Result> ReachSearch::settle_at_once(size_t depth) {
  constexpr size_t kMaxDepth = 4500;
  constexpr size_t kMaxReturns = 3;
  const Goal& goal = goals_[depth];
  Result result;
  if (!load(goal, result.clash)) return result;
  result.answer = solver_.solve(result.clash);
  if (result.answer != Answer::kYes) return result;

  // A packet that meets this goal has met that one earlier on its way, so the first such packet is not found here.
  size_t returns = 0;
  for (size_t earlier = 0; earlier < depth; ++earlier) {
    if (goals_[earlier].node != goal.node) continue;
    ++returns;
    Reasons why;
    if (std::ranges::all_of(goals_[earlier].conditions, [&](Literal one) { return solver_.implies(one, why); })) {
      goals_[earlier].is_supposed_to_fail = true;
      if (supposition_ == 0) supposition_ = suppositions_.size();
      suppositions_.resize(supposition_ + 1, true);
      return Result{.clash = why};
    }
  }
  if (returns > kMaxReturns || depth > kMaxDepth) return Result{.answer = Answer::kUnknown};
  return std::nullopt;
}

ReachSearch::Result ReachSearch::visit(size_t depth) {
  const size_t avoided_before = avoidances_;
  if (std::optional<Result> settled = settle_at_once(depth)) return std::move(*settled);
  const Goal& goal = goals_[depth];
  const LookupGraph::Node& node = graph_.node(goal.node);
  Result result;
  ValueIndex::Items some;
  std::optional<Slice> narrowed;
  if (goal.node == LookupGraph::kEntry) {
    result = enter(goal);
  } else if (!node.arrival_index.empty()) {
    narrowed = node.arrival_index.narrow([&](Slice slice) { return solver_.fixed_value(slice); }, some);
    if (narrowed) solver_.explain_value(*narrowed, result.clash);
  }
  // The way that worked last time is tried first. Through a tunnel, the nearest way mostly works.
  const bool is_roundabout = solver_.fixed_value(assumption::kNoTunnel) == 1 || !vantage_.tunnels;
  const auto worked = is_roundabout ? last_ways_.find(goal.node) : last_ways_.end();
  const uint32_t first = worked == last_ways_.end() ? 0 : worked->second;
  const size_t count = narrowed ? some.size() : node.arrivals.size();
  for (size_t i = 0; i <= count && count > 0 && budget_ > 0; ++i) {
    const uint32_t way = i == 0 ? first : (narrowed ? some[i - 1] : i - 1);
    if (i == 0 ? narrowed && !std::ranges::binary_search(some, way) : way == first) continue;
    const LookupGraph::Arrival& arrival = node.arrivals[way];
    if (avoids_rows_ && graph_.node(arrival.from).is_in_row) {
      ++avoidances_;
      continue;
    }
    const Result one = step_back(depth, arrival);
    if (one.answer == Answer::kYes) {
      if (is_roundabout) last_ways_[goal.node] = way;
      uncertainty_.note(graph_.node(arrival.from).edges[arrival.edge], *arrival.branch);
      return {.answer = Answer::kYes};
    }
    if (one.answer == Answer::kUnknown) result.answer = Answer::kUnknown;
    result.clash.add(one.clash);
  }
  if (budget_ <= 0 && result.answer == Answer::kNo) result.answer = Answer::kUnknown;
  if (result.answer != Answer::kNo) return result;
  if (goal.is_supposed_to_fail) {
    // The argument from the first such packet holds only for the goal as a whole.
    for (uint32_t i = 0; i < goal.conditions.size(); ++i) result.clash.add(i);
  }
  // What rests on a supposition may rest, through it, on a way that was left out.
  const bool is_partial = avoidances_ != avoided_before || (avoids_rows_ && supposition_ != 0);
  DeadEnds::Entry learned{.note = (2 * supposition_) + uint32_t{is_partial}};
  for (const uint32_t position : result.clash) learned.conditions.push_back(goal.conditions[position]);
  dead_ends_[goal.node].add(std::move(learned));
  return result;
}

ReachSearch::Result ReachSearch::step_back(size_t depth, const LookupGraph::Arrival& arrival) {
  const Goal& goal = goals_[depth];
  const LookupGraph::Node& from = graph_.node(arrival.from);
  const Branch& branch = *arrival.branch;
  --budget_;
  if (goal.blocks + branch.asked.size() > kOwnBlocks) return {.answer = Answer::kUnknown};
  boost::container::small_vector<uint16_t, 4> fresh;
  for (size_t i = 1; i <= branch.asked.size(); ++i) fresh.push_back(static_cast<uint16_t>(goal.blocks + i));
  const BlockMap blocks(fresh.data(), fresh.size());
  const std::optional<Rewrite> renamed = blocks.empty() ? std::nullopt : std::optional(arrival.header->renamed(blocks));
  const Rewrite& header = renamed ? *renamed : *arrival.header;

  Goal& earlier = open_goal(depth + 1, arrival.from, goal.blocks + blocks.size());
  const auto [own, is_new_way] = substituted_.try_emplace({&arrival, kTrue, blocks.empty() ? 0 : goal.blocks});
  if (is_new_way) {
    own->second = formulas_.both(Rewrite().substitute(formulas_, branch.condition, blocks, &from.known, ~uint64_t{0}),
                                 guards_.of(arrival.from, arrival.edge));
  }
  const Literal taken = own->second;
  if (taken == kFalse) return {};
  Result result;
  boost::container::small_vector<uint32_t, 8> large;
  const auto blame = [&](const Reasons& clash) {
    for (const uint32_t position : clash) {
      if (earlier.origins[position] != kOwn) result.clash.add(earlier.origins[position]);
    }
  };
  const auto carry_back = [&](uint32_t i, bool is_urgent) {
    Literal condition = goal.conditions[i];
    if ((formulas_.node(condition).words & (header.words() | arrival.better_known)) != 0) {
      const std::tuple key(&arrival, condition, blocks.empty() ? 0 : goal.blocks);
      auto known = substituted_.find(key);
      if (known == substituted_.end() && !is_urgent && formulas_.node(condition).is_large()) {
        large.push_back(i);
        return true;
      }
      if (known == substituted_.end()) {
        budget_ -= formulas_.node(condition).atoms / 8;
        known =
            substituted_.emplace(key, header.substitute(formulas_, condition, {}, &from.known, arrival.better_known))
                .first;
      }
      condition = known->second;
    }
    if (add(earlier, condition, i)) return true;
    result.clash.add(i);
    return false;
  };
  for (uint32_t i = 0; i < goal.conditions.size(); ++i) {
    if (!carry_back(i, false)) return result;
  }
  add(earlier, taken, kOwn);
  // Most ways fail on the small conditions, so the large ones wait.
  if (Reasons clash; !large.empty() && !load(earlier, clash)) {
    blame(clash);
    return result;
  }
  if (!std::ranges::all_of(large, [&](uint32_t i) { return carry_back(i, true); })) return result;
  const Result found = visit(depth + 1);
  result.answer = found.answer;
  blame(found.clash);
  return result;
}

// Makes a packet of the solution, as ordinary as the goal allows.
ReachSearch::Result ReachSearch::enter(const Goal& goal) {
  const auto lean_toward_ordinary = [&] {
    const Cube& chosen = solver_.chosen();
    solver_.lean_toward(draw_packet(chosen, vantage_, *random_).value_or(chosen.value));
  };
  Result result;
  Reasons clash;
  lean_toward_ordinary();
  result.answer = solver_.add(valid_input_, clash) ? solver_.solve(clash) : Answer::kNo;
  if (result.answer == Answer::kYes && solver_.last_solve_chose()) {
    lean_toward_ordinary();
    result.answer = solver_.solve(clash);
  }
  solver_.take_back(goal.conditions.size());
  result.clash.add(clash, goal.conditions.size());
  packet_ = {};
  std::copy_n(solver_.solution().begin(), vantage_.tunnels ? kInputWords : kWireWords, packet_.words.begin());
  make_valid(packet_);
  return result;
}

}  // namespace flowproof
