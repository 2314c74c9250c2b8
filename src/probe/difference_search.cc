#include "probe/difference_search.h"

namespace flowproof {
namespace {

constexpr unsigned kMaxRefusals = 12;
constexpr uint32_t kMaxRecirculations = 5;

StateMask part_of(const StateMask& bits, bool tunnel) {
  StateMask part{};
  for (size_t word = 0; word < kStateWords; ++word) {
    if ((word >= kWireWords && word < kInputWords) == tunnel) part[word] = bits[word];
  }
  return part;
}

}  // namespace

// Goes through alternatives until one succeeds, or it turns out that no packet comes this far.
class DifferenceSearch::Cases {
 public:
  explicit Cases(DifferenceSearch& search) : search_(search), mark_(search.solver_.size()) {}

  Result result;
  bool needed_condition = false;  // the last attempt failed on account of its own

  // Returns whether the next alternative is worth a try.
  template <class GoOn>
  bool attempt(Literal condition, const GoOn& go_on) {
    if (condition == kFalse) return true;
    WordSolver& solver = search_.solver_;
    Result one;
    one.answer = solver.add(condition, one.clash) ? solver.solve(one.clash) : Answer::kNo;
    if (one.answer == Answer::kYes) one = go_on();
    solver.take_back(mark_);
    if (one.no_such_packet && one.clash.all_before(mark_)) {
      result = std::move(one);
      return false;
    }
    if (one.answer != Answer::kNo) result.answer = one.answer;
    result.clash.add(one.clash, mark_);
    result.tables |= one.tables;
    for (size_t word = 0; word < kStateWords; ++word) result.read[word] |= one.read[word];
    needed_condition = !one.clash.all_before(mark_);
    result.needs_start |= one.needs_start;
    if (one.answer == Answer::kYes) return false;
    if (search_.budget_ > 0 && search_.refusals_ < kMaxRefusals) return true;
    result.answer = Answer::kUnknown;
    return false;
  }

 private:
  DifferenceSearch& search_;
  uint32_t mark_;
};

DifferenceSearch::DifferenceSearch(const LookupGraph& graph, Formulas& formulas, Guards& guards, ReachSearch& reach,
                                   int64_t& budget)
    : graph_(graph), formulas_(formulas), guards_(guards), reach_(reach), budget_(budget), solver_(formulas, budget) {}

DifferenceSearch::Found DifferenceSearch::search(const Query& query, Random& random) {
  const Rule& rule = *query.rule;
  const LookupGraph::Node& node = graph_.node(query.node);
  query_ = &query;
  random_ = &random;
  found_ = {};
  refusals_ = steps_ = 0;
  ++queries_;
  if (blocks_.size() > kMaxBlocks / 3) {
    blocks_.clear();
    dead_ends_.clear();
    scopes_.clear();
  }

  Reasons none;
  solver_.take_back(0);
  for (const Literal assumed : query.assumptions) solver_.add(assumed, none);
  const Copy start{.node = query.node, .header = Rewrite(node.known, node.live)};
  std::array movers{Mover{.side = 0, .copy = start}, Mover{.side = 1, .copy = start, .absent = &rule}};
  if (!rule.actions->conjunctive) {
    movers[0].only_edge =
        std::ranges::find_if(node.edges, [&](const auto& edge) { return edge.has(&rule); }) - node.edges.begin();
  }
  Cases cases(*this);
  const Literal decides = guards_.decides(query.node, rule);
  cases.attempt(start.header.substitute(formulas_, decides), [&] { return look_up({}, movers); });
  found_.answer = found_.is_partial && cases.result.answer == Answer::kNo ? Answer::kUnknown : cases.result.answer;
  found_.assumptions_used = cases.result.clash;
  return std::move(found_);
}

uint64_t DifferenceSearch::hash_of(const State& state, const StateMask* bits) {
  uint64_t hash = 0;
  for (const Side& side : state.sides) {
    uint64_t own = 0;
    for (const Copy& copy : side.copies)
      own += scramble((bits == nullptr ? copy.header.hash() : copy.header.hash(*bits)) +
                      scramble(uint64_t{copy.recirculations} << 32 | copy.node));
    for (const Effect& effect : side.effects)
      own += scramble(scramble(effect.header.hash() + effect.kind) + effect.when);
    hash += scramble(own);
  }
  return hash;
}

DifferenceSearch::Result DifferenceSearch::explore(State state) {
  constexpr unsigned kMaxDepth = 4500;
  budget_ -= 8;
  // In a flood the other way to tell, by the way there, is long too.
  const unsigned most_steps = graph_.node(query_->node).is_in_row ? 160 : 24;
  if (query_->is_a_glance && ++steps_ > most_steps) refusals_ = kMaxRefusals;
  if (depth_ > kMaxDepth || refusals_ >= kMaxRefusals) return {.answer = Answer::kUnknown};
  Reasons cancelled;
  const Literal would_cancel = cancel(state, cancelled);
  ++depth_;
  std::optional<Result> result;
  if (would_cancel != kFalse) result = cancel_if_surely_same(state, would_cancel);
  if (!result) result = compare_effects(state);
  if (!result && state.sides[0].copies.empty() && state.sides[1].copies.empty()) result.emplace();
  if (!result) result = advance(std::move(state));
  --depth_;
  if (!result->no_such_packet) result->clash.add(cancelled);
  return std::move(*result);
}

// Returns a condition under which two more copies would cancel.
Literal DifferenceSearch::cancel(State& state, Reasons& why) {
  Literal would_cancel = kFalse;
  const auto cancel_pairs = [](auto& ours, auto& theirs, const auto& are_same) {
    for (size_t i = ours.size(); i-- > 0 && !theirs.empty();) {
      const auto twin = std::ranges::find_if(theirs, [&](const auto& other) { return are_same(ours[i], other); });
      if (twin == theirs.end()) continue;
      theirs.erase(twin);
      ours.erase(ours.begin() + static_cast<ptrdiff_t>(i));
    }
  };
  auto& [with, without] = state.sides;
  cancel_pairs(with.copies, without.copies, [&](const Copy& a, const Copy& b) {
    if (a.node != b.node) return false;
    // With any answers from the tracker, a packet could go round for ever; the datapath drops it after a few turns.
    if (std::min(a.recirculations, b.recirculations) > kMaxRecirculations) return true;
    const Literal same =
        a.header == b.header ? kTrue : a.header.same_as(formulas_, b.header, graph_.node(a.node).live, false);
    if (solver_.implies(same, why)) return true;
    if (!solver_.implies(negated(same))) would_cancel = same;
    return false;
  });
  cancel_pairs(with.effects, without.effects, [](const Effect& a, const Effect& b) {
    return a.kind == b.kind && a.when == b.when && a.header == b.header;
  });
  return would_cancel;
}

// One run may have written what the other had anyway. It pays to ask: the copies could go a long way side by side.
std::optional<DifferenceSearch::Result> DifferenceSearch::cancel_if_surely_same(const State& state, Literal same) {
  if (formulas_.node(same).reads_answers || may_differ_.contains({query_->node, same})) return std::nullopt;
  const uint32_t mark = solver_.size();
  std::vector<Literal> conditions(query_->assumptions.begin(), query_->assumptions.end());
  conditions.push_back(negated(same));
  Reasons clash;
  if (reach_.search(query_->node, conditions, *random_, clash) != Answer::kNo) {
    may_differ_.insert({query_->node, same});
    return std::nullopt;
  }
  Cases cases(*this);
  cases.attempt(same, [&] { return explore(state); });
  cases.result.clash.add(clash, std::min<uint32_t>(mark, query_->assumptions.size()));
  cases.result.needs_start = true;
  return std::move(cases.result);
}

Literal DifferenceSearch::same(const Effect& a, const Effect& b) {
  if (a.kind != b.kind) return kFalse;
  const Literal on_wire = a.header.same_as(formulas_, b.header, part_of(*a.compared, false), true);
  if (on_wire == kFalse) return kFalse;
  const Literal in_tunnel = a.header.same_as(formulas_, b.header, part_of(*a.compared, true), true);
  return formulas_.both(on_wire, formulas_.either(in_tunnel, formulas_.matches(term(assumption::kNoTunnel, 1))));
}

// An effect can be judged once the other side has no copy left that might match it.
std::optional<DifferenceSearch::Result> DifferenceSearch::compare_effects(State& state) {
  size_t side = 0;
  while (side < 2 && (state.sides[side].effects.empty() || !state.sides[1 - side].copies.empty())) ++side;
  if (side == 2) return std::nullopt;
  std::vector<Effect>& ours = state.sides[side].effects;
  const Effect effect = std::move(ours.back());
  ours.pop_back();

  const std::vector<Effect>& theirs = state.sides[1 - side].effects;
  LiteralList twins;
  for (const Effect& other : theirs) twins.push_back(formulas_.both(other.when, same(effect, other)));
  Cases cases(*this);
  bool goes_on = cases.attempt(formulas_.both(effect.when, negated(formulas_.any_of(twins))), [&] {
    found_.only_traces_differ = !effect.is_seen;
    return found_difference();
  });
  for (size_t i = 0; i < twins.size() && goes_on; ++i) {
    goes_on = cases.attempt(formulas_.both(effect.when, twins[i]), [&] {
      State rest = state;
      rest.sides[1 - side].effects.erase(rest.sides[1 - side].effects.begin() + static_cast<ptrdiff_t>(i));
      return explore(std::move(rest));
    });
  }
  if (goes_on) cases.attempt(negated(effect.when), [&] { return explore(std::move(state)); });
  return std::move(cases.result);
}

DifferenceSearch::Result DifferenceSearch::found_difference() {
  if (query_->is_a_glance) {
    refusals_ = kMaxRefusals;
    return {.answer = Answer::kUnknown};
  }
  std::vector<Literal> conditions(solver_.size());
  for (uint32_t i = 0; i < conditions.size(); ++i) conditions[i] = solver_.at(i);
  Result result{.needs_start = true};
  result.answer =
      reach_.search(query_->node, conditions, *random_, result.clash, query_->is_hasty ? &found_.is_partial : nullptr);
  result.no_such_packet = result.answer == Answer::kNo;
  if (result.answer == Answer::kYes && query_->accepts && !query_->accepts(reach_.packet())) {
    result.answer = Answer::kUnknown;
  }
  refusals_ += static_cast<unsigned>(result.answer == Answer::kUnknown);
  if (result.answer == Answer::kYes) found_.uncertainty = reach_.uncertainty();
  return result;
}

DifferenceSearch::Result DifferenceSearch::advance(State state) {
  auto& [with, without] = state.sides;
  const auto is_done = [](const Side& side) { return side.copies.empty() && side.effects.empty(); };
  if ((is_done(with) || is_done(without)) && with.copies.size() + without.copies.size() > 1) {
    // Any one of them makes the difference if it leaves.
    Cases cases(*this);
    for (Copy& copy : is_done(with) ? without.copies : with.copies) {
      State alone;
      alone.sides[0].copies.push_back(std::move(copy));
      if (!cases.attempt(kTrue, [&] { return explore(std::move(alone)); })) break;
    }
    return std::move(cases.result);
  }

  // What the two copies have in common counts only if it is read before they part or cancel.
  const bool is_pair = with.copies.size() == 1 && without.copies.size() == 1;
  const bool is_single = with.copies.size() + without.copies.size() == 1;
  const bool has_common = is_pair || is_single;
  const StateMask unlike = is_pair ? with.copies[0].header.bits_unlike(without.copies[0].header) : StateMask{};
  const Rewrite common = has_common ? (with.copies.empty() ? without : with).copies[0].header : Rewrite();
  uint64_t key = hash_of(state, has_common ? &unlike : nullptr);
  for (const uint64_t bits : unlike) key = bits == 0 ? key + 1 : scramble(key + bits);
  Result result;
  if (reach_.is_known_dead_end(query_->node, solver_, result.clash)) {
    result.needs_start = result.no_such_packet = true;
    return result;
  }
  const TableId own_table = query_->rule->table;
  const auto applies = [&](uint32_t note) {
    const Scope& scope = scopes_[note];
    if (common.hash(scope.read) != scope.common) return false;
    if (scope.query != 0) return scope.query == queries_;
    return !scope.tables.test(own_table) && (!scope.needs_start || scope.start == query_->node);
  };
  if (const auto known = dead_ends_.find(key); known != dead_ends_.end()) {
    if (const DeadEnds::Entry* entry = known->second.find(solver_, result.clash, applies)) {
      result.tables = scopes_[entry->note].tables;
      result.read = unlike;
      for (const Term& bits : scopes_[entry->note].read) result.read[bits.word] |= bits.mask;
      if (!has_common) result.read.fill(~uint64_t{0});
      result.needs_start = scopes_[entry->note].needs_start;
      return result;
    }
  }
  // A loop, of which the switch would drop the packet and its copies.
  const uint64_t whole = key + common.hash();
  constexpr uint32_t kMaxLaps = 64;
  const bool has_gone_round = (with.copies.empty() ? without : with).copies[0].laps > kMaxLaps;
  if (has_gone_round || std::ranges::count(open_states_, whole) != 0) return {.answer = Answer::kUnknown};

  // The copy that is furthest behind goes next, so that it may catch up; with none to meet, the newest.
  const auto behind = [&](const Copy& copy) { return std::pair(copy.laps, graph_.node(copy.node).rank); };
  boost::container::small_vector<Mover, 2> movers;
  const auto move = [&](size_t side, const auto& copy) {
    movers.push_back({.side = side, .copy = std::move(*copy), .absent = query_->rule, .follows = !movers.empty()});
    state.sides[side].copies.erase(copy);
  };
  if (with.copies.empty() || without.copies.empty()) {
    const size_t side = with.copies.empty() ? 1 : 0;
    move(side, state.sides[side].copies.begin());
    movers[0].is_alone = true;
  } else {
    const auto ours = std::ranges::min_element(with.copies, {}, behind);
    const auto theirs = std::ranges::min_element(without.copies, {}, behind);
    const bool together =
        ours->node == theirs->node &&
        solver_.implies(ours->header.same_as(formulas_, theirs->header, graph_.node(ours->node).read, false),
                        result.clash);
    const bool ours_first = behind(*ours) <= behind(*theirs);
    if (together || ours_first) move(0, ours);
    if (together || !ours_first) move(1, theirs);
    for (Mover& mover : movers) mover.is_one_of_a_pair = together && is_pair;
  }
  open_states_.push_back(whole);
  const Reasons why_together = result.clash;
  result = look_up(state, {movers.data(), movers.size()});
  open_states_.pop_back();
  if (result.answer != Answer::kNo || result.no_such_packet) return result;
  result.clash.add(why_together);
  result.tables.set(graph_.node(movers[0].copy.node).place.table);
  std::vector<Term> read;
  for (uint32_t word = 0; word < kStateWords && has_common; ++word) {
    if ((result.read[word] & ~unlike[word]) != 0) read.push_back({word, 0, result.read[word] & ~unlike[word]});
  }
  const uint64_t of_common = common.hash(read);
  const bool is_own = result.tables.test(own_table) || (result.needs_start && found_.is_partial);
  dead_ends_[key].add(solver_, result.clash, scopes_.size());
  scopes_.push_back(
      {result.tables, std::move(read), of_common, result.needs_start, query_->node, is_own ? queries_ : 0});
  return result;
}

DifferenceSearch::Result DifferenceSearch::look_up(const State& state, std::span<const Mover> movers) {
  const Mover& mover = movers[0];
  if (mover.only_edge) return take_edge(state, movers, *mover.only_edge);
  const Rewrite& header = mover.copy.header;
  const LookupGraph::Node& node = graph_.node(mover.copy.node);
  const uint64_t looked_up = header.hash(node.read);
  Cases cases(*this);
  ValueIndex::Items some;
  const auto has_value = [&](Slice slice) {
    return header.substitute(formulas_, formulas_.matches(term(slice, header.evaluate(slice, solver_.solution()))));
  };
  const auto value_of = [&](Slice slice) {
    const bool is_fixed = solver_.implies(has_value(slice));
    return is_fixed ? std::optional(header.evaluate(slice, solver_.solution())) : std::nullopt;
  };
  const std::optional<Slice> narrowed = node.edge_index.empty() ? std::nullopt : node.edge_index.narrow(value_of, some);
  if (narrowed) {
    solver_.implies(has_value(*narrowed), cases.result.clash);
    cases.result.read[narrowed->word()] |= narrowed->mask();
  }
  LiteralList needed;
  LiteralList refuted;
  for (size_t i = 0; i < (narrowed ? some.size() : node.edges.size()); ++i) {
    const uint32_t edge = narrowed ? some[i] : i;
    --budget_;
    const auto take = [&] {
      if (depth_ == 0 && mover.side == 1) note_stand_ins(node.edges[edge]);
      return take_edge(state, movers, edge);
    };
    const Literal guard = guards_.of(mover.copy.node, edge, mover.absent);
    const auto [known, is_new] = substituted_.try_emplace(looked_up + guard);
    if (is_new) known->second = header.substitute(formulas_, guard);
    const Literal condition = known->second;
    if (condition == kFalse) {
      refuted.push_back(guard);
    } else if (cases.attempt(condition, take)) {
      if (cases.needed_condition) needed.push_back(guard);
    } else {
      return std::move(cases.result);
    }
  }
  // Conditions on the start mean the same only if the header has its bits from the same places.
  StateMask& read = cases.result.read;
  constexpr size_t kFewRules = 32;
  if (node.rule_count > kFewRules) {
    for (size_t word = 0; word < kStateWords; ++word) read[word] |= node.read[word];
  } else {
    for (const Literal guard : needed)
      formulas_.for_each_atom(guard, [&](const Term& bits) { read[bits.word] |= bits.mask; });
    for (const Literal guard : refuted) header.explain_false(formulas_, guard, read);
  }
  return std::move(cases.result);
}

void DifferenceSearch::note_stand_ins(const LookupGraph::Edge& edge) {
  const Rule& own = *query_->rule;
  edge.for_each_rule([&](const Rule* rule) {
    const bool may_follow = own.actions->conjunctive || waits_for_conjunction(own) || rule->priority <= own.priority;
    if (rule != &own && may_follow && without_conjunction_id(own.match).overlaps(rule->match))
      found_.stand_ins.push_back(rule);
  });
}

DifferenceSearch::Result DifferenceSearch::take_edge(const State& state, std::span<const Mover> movers, uint32_t edge) {
  const Mover& mover = movers[0];
  const LookupGraph::Node& node = graph_.node(mover.copy.node);
  const LookupGraph::Edge& taken = node.edges[edge];
  const NodeId* targets = LookupGraph::targets(node, taken);
  Cases cases(*this);
  for (const Branch& branch : *taken.branches) {
    const NodeId* own_targets = std::exchange(targets, targets + branch.onward.size());
    if (!branch.onward.empty() && *own_targets == kNoNode) continue;
    for (uint64_t rest = branch.words_read; rest != 0; rest &= rest - 1)
      cases.result.read[std::countr_zero(rest)] = ~uint64_t{0};
    boost::container::small_vector<uint16_t, 4> block_list;
    for (const auto& [topic, about, header] : branch.asked) {
      const uint64_t question =
          topic + header.after(mover.copy.header, {block_list.data(), block_list.size()}, *about).hash();
      block_list.push_back(blocks_.try_emplace(question, ReachSearch::kOwnBlocks + 1 + blocks_.size()).first->second);
      if (block_list.back() >= kMaxBlocks) {
        refusals_ = kMaxRefusals;
        return {.answer = Answer::kUnknown};
      }
    }
    const BlockMap blocks(block_list.data(), block_list.size());
    const auto go_on = [&]() -> Result {
      State next = state;
      Result result;
      if (!branch.doubt.empty()) {
        result = found_difference();
      } else if (!take_branch(next, mover, branch, own_targets, blocks)) {
        result.answer = Answer::kUnknown;
      } else if (movers.size() == 1) {
        result = explore(std::move(next));
      } else {
        result = movers[1].follows ? take_edge(next, movers.subspan(1), edge) : look_up(next, movers.subspan(1));
      }
      // What only one copy writes is then compared with what the other had.
      const bool writes_alike = mover.is_one_of_a_pair && taken.branches->size() == 1 && branch.onward.size() == 1;
      for (const Branch::Onward& onward : branch.onward) {
        onward.header.add_bits_copied(result.read);
        if (!writes_alike && !mover.is_alone) onward.header.add_bits_written(result.read);
      }
      if (result.answer == Answer::kYes) found_.uncertainty.note(taken, branch);
      return result;
    };
    if (!cases.attempt(mover.copy.header.substitute(formulas_, branch.condition, blocks), go_on)) break;
  }
  return std::move(cases.result);
}

// Returns false if a header cannot be expressed.
bool DifferenceSearch::take_branch(State& state, const Mover& mover, const Branch& branch, const NodeId* targets,
                                   BlockMap blocks) {
  const auto& [from, laps, recirculations, header] = mover.copy;
  auto& [copies, effects] = state.sides[mover.side];
  bool is_exact = true;
  for (size_t i = 0; i < branch.onward.size(); ++i) {
    const LookupGraph::Node& target = graph_.node(targets[i]);
    const bool goes_back = target.rank >> 56 < graph_.node(from).rank >> 56;
    const auto at = copies.begin() + static_cast<ptrdiff_t>(i);
    is_exact &= copies
                    .insert(at, {targets[i], laps + goes_back, recirculations + branch.onward[i].is_tracked,
                                 branch.onward[i].header.after(header, blocks, target.live)})
                    ->header.is_exact();
  }
  for (const Effect& effect : branch.effects) {
    const Literal when = header.substitute(formulas_, effect.when, blocks);
    if (when == kFalse) continue;
    effects.push_back(
        {effect.kind, effect.compared, when, effect.header.after(header, blocks, *effect.compared), effect.is_seen});
    is_exact &= effects.back().header.is_exact();
  }
  return is_exact;
}

}  // namespace flowproof
