#include "probe/path_recorder.h"

#include <ranges>

#include "base/random.h"

namespace flowproof {

void PathRecorder::start_present_run() {
  path.clear();
  near_miss.clear();
  hit = false;
  present_ = true;
  supposing_ = question_.present;
  imaginings_ = 0;
}

void PathRecorder::start_absent_run() {
  present_ = false;
  supposing_ = question_.otherwise();
  imaginings_ = 0;
}

bool PathRecorder::decide(Literal condition) {
  const bool holds = circuit_.value(condition);
  if (condition > kTrue) path.push_back(literal_if(condition, holds));
  return holds;
}

uint64_t PathRecorder::read(const SymbolicHeader& header, Slice slice) {
  uint64_t value = 0;
  for (unsigned i = 0; i < slice.width; ++i) value |= static_cast<uint64_t>(circuit_.value(header.at(slice)[i])) << i;
  test(header, term(slice, value));
  return value;
}

void PathRecorder::decrement(SymbolicHeader& header, Slice slice) {
  Literal borrow = kTrue;
  for (Literal& bit : header.at(slice)) {
    const Literal next = circuit_.both(borrow, negated(bit));
    bit = circuit_.differ(bit, borrow);
    borrow = next;
  }
}

void PathRecorder::imagine(SymbolicHeader& header, Slice slice) {
  if (imaginings_ == imagined_.size()) imagined_.emplace_back();
  std::vector<Literal>& variables = imagined_[imaginings_++];
  while (variables.size() < slice.width) variables.push_back(circuit_.variable(false));
  std::copy_n(variables.begin(), slice.width, header.at(slice).begin());
}

size_t PathRecorder::KeyHash::operator()(const std::vector<Literal>& key) const {
  uint64_t hash = 0;
  for (const Literal literal : key) hash = (hash * 0x9e3779b1) + literal;
  return scramble(hash);
}

PathRecorder::Candidates& PathRecorder::candidates(TableId table, const SymbolicHeader& header) {
  const Classifier& classifier = pipeline_.table(table);
  const auto here = [&](const Rule* rule) { return rule->table == table; };
  const bool supposed = std::ranges::any_of(supposing_.without, here) || std::ranges::any_of(supposing_.with, here);
  std::vector<Literal> key{table, supposed ? 1U + static_cast<Literal>(present_) : 0U};
  Cube known;
  for (uint32_t word = 0; word < kWords; ++word) {
    for (uint64_t rest = classifier.matched_bits().words[word]; rest != 0; rest &= rest - 1) {
      const int bit = std::countr_zero(rest);
      const Literal literal = header.bits[(word * 64) + bit];
      key.push_back(literal);
      if (literal <= kTrue) known.narrow(Term{word, uint64_t{literal} << bit, uint64_t{1} << bit});
    }
  }
  for (const Rule* rule : supposing_.with) {
    if (here(rule)) key.push_back(matches(circuit_, header, rule->match));
  }
  const auto [entry, is_new] = candidates_.try_emplace(std::move(key));
  if (!is_new) return entry->second;

  std::vector<const Rule*> rules = classifier.overlapping(known);
  std::erase_if(rules, [&](const Rule* rule) { return std::ranges::count(supposing_.without, rule) != 0; });
  for (const Rule* rule : supposing_.with) {
    if (here(rule)) rules.insert(std::ranges::upper_bound(rules, rule, comes_before), rule);
  }
  int floor = 0;
  for (const Rule* rule : rules) {
    if (rule->priority < floor) break;
    const Literal condition = matches(circuit_, header, rule->match);
    if (condition == kFalse) continue;
    (rule->actions->conjunctive ? entry->second.clauses : entry->second.plain).emplace_back(rule, condition);
    if (condition == kTrue && !rule->actions->conjunctive) floor = rule->priority;
  }
  return entry->second;
}

template <class Inside>
Literal PathRecorder::winners_are(const Candidates& candidates, const Inside& inside) {
  Literal result = inside(nullptr) ? kTrue : kFalse;
  // From the lowest priority up. Neighbouring priorities that are all inside, or all outside, make one step.
  std::vector<Literal> within;
  std::vector<Literal> without;
  const auto step = [&] {
    result = circuit_.both(circuit_.either(result, circuit_.any_of(within)), negated(circuit_.any_of(without)));
    within.clear();
    without.clear();
  };
  const auto& plain = candidates.plain;
  for (size_t end = plain.size(), begin = end; end > 0; end = begin) {
    bool any_inside = false;
    for (; begin > 0 && plain[begin - 1].first->priority == plain[end - 1].first->priority; --begin) {
      any_inside |= inside(plain[begin - 1].first);
    }
    if (any_inside && !without.empty()) step();
    for (size_t i = begin; i < end; ++i) (inside(plain[i].first) ? within : without).push_back(plain[i].second);
  }
  step();
  return result;
}

Literal PathRecorder::branch_of(Candidates& candidates, const Rule* winner) {
  const auto shunned = [&](const Rule* rule) { return question_.shuns && question_.shuns(rule); };
  const auto same_branch = [&](const Rule* rule) {
    if (rule == nullptr || winner == nullptr) return rule == winner;
    if (!rule->actions->same_as(*winner->actions) || rule->is_approximate()) return false;
    return (rule == question_.rule) == (winner == question_.rule) && shunned(rule) == shunned(winner);
  };
  const auto [entry, is_new] = candidates.branches.try_emplace({winner, present_});
  if (is_new) entry->second = winners_are(candidates, same_branch);
  return entry->second;
}

void PathRecorder::record_winner(Candidates& candidates, const Lookup& found) {
  const Literal branch = branch_of(candidates, found.rule);
  if (circuit_.value(branch)) {
    decide(branch);
    return;
  }
  // Several rules tie. The path is then that these match, and nothing above them does.
  std::vector<Literal> conditions;
  const bool doubtful = found.rival != nullptr || found.rule->is_approximate();
  for (const auto& [rule, condition] : candidates.plain) {
    if (rule->priority < found.rule->priority) break;
    const bool involved = rule == found.rule || rule == found.rival;
    if (rule->priority > found.rule->priority || involved || !doubtful) {
      conditions.push_back(literal_if(condition, circuit_.value(condition)));
    }
  }
  decide(circuit_.all_of(conditions));
}

// Returns whether a conjunction decided the lookup.
bool PathRecorder::record_conjunctions(TableId table, const SymbolicHeader& header, const flowproof::Header& packet) {
  const Candidates& first = candidates(table, header);
  std::map<std::pair<uint16_t, uint32_t>, std::vector<std::vector<Literal>>, std::greater<>> conjunctions;
  for (const auto& [rule, condition] : first.clauses) {
    if (rule->is_approximate()) decide(condition);
    for (const Action& action : rule->actions->list) {
      const auto* clause = action.as<action::Conjunction>();
      if (clause == nullptr) continue;
      auto& clauses = conjunctions[{rule->priority, clause->id}];
      clauses.resize(std::max<size_t>({clauses.size(), clause->clauses, clause->clause + 1U}));
      clauses[clause->clause].push_back(condition);
    }
  }
  std::optional<uint16_t> decided_at;
  for (auto& [conjunction, clauses] : conjunctions) {
    const auto [priority, id] = conjunction;
    if (decided_at && priority < *decided_at) break;
    std::vector<Literal> needed;
    for (std::vector<Literal>& members : clauses) needed.push_back(circuit_.any_of(members));
    for (const auto& [rule, condition] : first.plain) {
      if (rule->priority >= priority) needed.push_back(negated(condition));
    }
    if (!decide(circuit_.all_of(needed))) continue;
    SymbolicHeader again = header;
    again.write(term(field::kConjunctionId, id));
    flowproof::Header concrete = packet;
    concrete.set(field::kConjunctionId, id);
    const Lookup second = look_up_plain(pipeline_, table, concrete, supposing_);
    record_winner(candidates(table, again), second);
    if (second.rule != nullptr) decided_at = priority;
  }
  return decided_at.has_value();
}

bool PathRecorder::may_lead_to_rule(const Rule* rule) {
  if (rule == nullptr || rule == question_.rule) return rule != nullptr;
  const auto [entry, is_new] = leads_to_rule_.try_emplace({rule->actions.get(), rule->table});
  if (is_new) entry->second = pipeline_.graph().leads_to(*rule->actions, rule->table, question_.rule->table);
  return entry->second;
}

// In the rule's own table: returns whether this packet matches it.
bool PathRecorder::note_rule_in_reach(Candidates& candidates, const SymbolicHeader& header) {
  const Rule& rule = *question_.rule;
  // A rule that waits for a conjunction matches only in a second lookup.
  flowproof::Header first_lookup;
  first_lookup.words.fill(~uint64_t{0});
  first_lookup.fill(field::kConjunctionId, false);
  const bool waits = rule.match.mask(field::kConjunctionId) != 0;
  const Literal matching = matches(circuit_, header, rule.match.keep(first_lookup).set(question_.within));
  const Literal taking = rule.actions->conjunctive || waits ? matching : circuit_.both(matching, branch_of(candidates, &rule));
  if (taking != kFalse && !circuit_.value(taking) && near_miss.empty()) {
    near_miss = path;
    near_miss.push_back(taking);
  }
  const bool matched = decide(matching);
  ever_matched |= matched && !waits;
  return matched;
}

Lookup PathRecorder::lookup(TableId table, const SymbolicHeader& header, bool more_lookups_follow) {
  const bool seeking = present_ && !hit;
  const TableId goal = question_.rule->table;
  if (seeking && !more_lookups_follow && !pipeline_.graph().leads_to(table, goal)) return {.abandoned = true};

  flowproof::Header wanted = pipeline_.table(table).matched_bits();
  for (const Rule* rule : supposing_.with) {
    for (const Term& term : rule->match.terms()) wanted.words[term.word] |= term.mask;
  }
  const flowproof::Header packet = evaluate(circuit_, header, wanted);
  const Lookup found = look_up(pipeline_, table, packet, supposing_);
  Candidates& rules = candidates(table, header);
  if (seeking && table == goal && note_rule_in_reach(rules, header)) {
    hit = question_.rule->actions->conjunctive || found.rule == question_.rule || found.rival == question_.rule;
  }
  if (!rules.clauses.empty() && record_conjunctions(table, header, packet)) return found;

  if (present_ && !hit && !more_lookups_follow) {
    if (!rules.dead_end) rules.dead_end = winners_are(rules, [&](const Rule* rule) { return !may_lead_to_rule(rule); });
    if (circuit_.value(*rules.dead_end)) {
      decide(*rules.dead_end);
      return {.abandoned = true};
    }
  }
  record_winner(rules, look_up_plain(pipeline_, table, packet, supposing_));
  return found;
}

}  // namespace flowproof
