#include "probe/path_recorder.h"

#include <ranges>

#include "base/random.h"
#include "probe/subtraction.h"

namespace flowproof {

void PathRecorder::start_present_run(const BasicRun<SymbolicHeader>& run) {
  path_.clear();
  near_miss.clear();
  tie.reset();
  hit = false;
  present_ = true;
  supposing_ = question_.present;
  run_ = &run;
  reached_ = kTrue;
  imaginings_ = segment_ = shared_lookups_ = outputs_counted_ = 0;
  history_ = outputs_ = 0;
}

void PathRecorder::start_absent_run(const BasicRun<SymbolicHeader>& run) {
  history_ = scramble(history_) + fingerprint_of_results();
  present_ = false;
  supposing_ = question_.otherwise();
  run_ = &run;
  imaginings_ = outputs_counted_ = 0;
  outputs_ = 0;
  checkpoint(0);
  // If the rule is the only difference, the runs are one until it takes the packet.
  shared_lookups_ = question_.absent ? 0 : lookups_until_hit_;
}

bool PathRecorder::decide(Literal condition) {
  const bool holds = circuit_.value(condition);
  if (condition > kTrue && shared_lookups_ == 0) path_.push_back(literal_if(condition, holds));
  return holds;
}

uint64_t PathRecorder::fingerprint_of_results() {
  if (!outputs_matter_) return 0;
  for (; outputs_counted_ < run_->emissions.size(); ++outputs_counted_) {
    const auto& emission = run_->emissions[outputs_counted_];
    const size_t message = emission.controller == nullptr ? 0 : reinterpret_cast<uintptr_t>(emission.controller);
    outputs_ =
        scramble(scramble(scramble(outputs_ + fingerprint(emission.header)) + message) + emission.undefined_group) +
        (uint64_t{emission.max_length} << 16 | emission.port);
  }
  uint64_t hash = outputs_;
  for (const Selection& choice : run_->choices) {
    for (const uint32_t index : choice) hash = scramble(hash) + index;
    hash = ~hash;
  }
  for (const auto& commit : run_->commits) hash = scramble(hash) + fingerprint(commit.header);
  const bool shunned = question_.shuns && std::ranges::any_of(run_->steps, [&](const Step& step) {
                         return step.rule != nullptr && step.rule != question_.rule && question_.shuns(step.rule);
                       });
  for (const bool fact :
       {run_->commits_any, run_->learns, run_->reads_learned, run_->metered, run_->switch_specific, shunned}) {
    hash = scramble(hash) + static_cast<uint64_t>(fact);
  }
  return hash;
}

void PathRecorder::checkpoint(uint64_t state) {
  if (shared_lookups_ > 0) return;
  last_state_ = scramble(scramble(scramble(state) + history_) + fingerprint_of_results()) + imaginings_;
  lookups_at_checkpoint_ = run_->steps.size();
  if (segment_ == path_.size() && reached_ == kTrue) return;
  const auto [entry, is_new] = states_.try_emplace(last_state_);
  if (is_new) entry->second = circuit_.variable(false);
  std::vector<Literal> clause{negated(reached_), entry->second};
  uint64_t transition = scramble(reached_) + entry->second;
  for (; segment_ < path_.size(); ++segment_) {
    clause.push_back(negated(path_[segment_]));
    transition = scramble(transition) + path_[segment_];
  }
  if (transitions_.insert(transition).second) circuit_.require_any(clause);
  reached_ = entry->second;
}

void PathRecorder::rule_out_path(std::vector<Literal> escapes) {
  escapes.push_back(negated(reached_));
  for (size_t i = segment_; i < path_.size(); ++i) escapes.push_back(negated(path_[i]));
  circuit_.require_any(escapes);
}

uint64_t PathRecorder::read(const SymbolicHeader& header, Slice slice) {
  uint64_t value = 0;
  for (unsigned i = 0; i < slice.width; ++i) value |= static_cast<uint64_t>(circuit_.value(header.at(slice)[i])) << i;
  test(header, term(slice, value));
  return value;
}

void PathRecorder::decrement(SymbolicHeader& header, Slice slice) {
  Literal borrow = kTrue;
  for (Literal& bit : header.change(slice)) {
    const Literal next = circuit_.both(borrow, negated(bit));
    bit = circuit_.differ(bit, borrow);
    borrow = next;
  }
}

void PathRecorder::imagine(SymbolicHeader& header, Slice slice) {
  if (imaginings_ == imagined_.size()) imagined_.emplace_back();
  std::vector<Literal>& variables = imagined_[imaginings_++];
  while (variables.size() < slice.width) variables.push_back(circuit_.variable(false));
  std::copy_n(variables.begin(), slice.width, header.change(slice).begin());
}

PathRecorder::Candidates& PathRecorder::candidates(TableId table, const SymbolicHeader& header) {
  const Classifier& classifier = pipeline_.table(table);
  const auto here = [&](const Rule* rule) { return rule->table == table; };
  const bool supposed = std::ranges::any_of(supposing_.without, here) || std::ranges::any_of(supposing_.with, here);
  const flowproof::Header& matched = classifier.matched_bits();
  uint64_t words = supposed ? low_bits(kWords) : 0;
  for (size_t word = 0; word < kWords; ++word) words |= static_cast<uint64_t>(matched.words[word] != 0) << word;
  const uint64_t world = supposed ? 1 + static_cast<uint64_t>(present_) : 0;
  const auto [entry, is_new] = candidates_.try_emplace(scramble(header.fingerprint(words)) + (world << 8 | table));
  if (!is_new) return entry->second;

  Cube known;
  for (uint32_t word = 0; word < kWords; ++word) {
    for (uint64_t rest = matched.words[word]; rest != 0; rest &= rest - 1) {
      const int bit = std::countr_zero(rest);
      const Literal literal = header.bit((word * 64) + bit);
      if (literal <= kTrue) known.narrow(Term{word, uint64_t{literal} << bit, uint64_t{1} << bit});
    }
  }
  std::vector<const Rule*> rules = classifier.overlapping(known);
  std::erase_if(rules, [&](const Rule* rule) { return std::ranges::count(supposing_.without, rule) != 0; });
  for (const Rule* rule : supposing_.with) {
    if (here(rule)) rules.insert(std::ranges::upper_bound(rules, rule, comes_before), rule);
  }
  Candidates& found = entry->second;
  int floor = 0;
  for (const Rule* rule : rules) {
    if (rule->priority < floor) break;
    const Literal condition = matches(circuit_, header, rule->match);
    if (condition == kFalse) continue;
    (rule->actions->conjunctive ? found.clauses : found.plain).push_back({rule, condition, condition});
    if (condition == kTrue && !rule->actions->conjunctive) floor = rule->priority;
  }
  for (auto begin = found.plain.begin(), end = begin; begin != found.plain.end(); begin = end) {
    while (end != found.plain.end() && end->rule->priority == begin->rule->priority) ++end;
    allow_ties({begin, end});
  }
  return found;
}

void PathRecorder::allow_ties(std::span<Candidate> equals) {
  constexpr size_t kFew = 64;
  std::stable_partition(equals.begin(), equals.end(), [](const Candidate& one) { return one.rule->is_approximate(); });
  for (size_t i = 0; i + 1 < equals.size(); ++i) {
    const Rule& rule = *equals[i].rule;
    if (rule.is_approximate() || (equals.size() > kFew && ambiguous_with(pipeline_, rule).empty())) continue;
    std::vector<Literal> rivals;
    for (const Candidate& later : equals.subspan(i + 1)) {
      if (!later.rule->actions->same_as(*rule.actions) && later.rule->match.overlaps(rule.match)) {
        rivals.push_back(later.matches);
      }
    }
    if (rivals.empty()) continue;
    const auto [yields, is_new] = yields_.try_emplace(&rule);
    if (is_new) yields->second = circuit_.variable(false);
    equals[i].claims =
        circuit_.both(equals[i].matches, negated(circuit_.both(yields->second, circuit_.any_of(rivals))));
  }
}

const Rule* PathRecorder::winner_of(const Candidates& candidates) {
  const auto& plain = candidates.plain;
  const auto winner = std::ranges::find_if(plain, [&](const Candidate& one) { return circuit_.value(one.claims); });
  if (winner == plain.end()) return nullptr;
  for (const Candidate& other : plain) {
    if (tie || other.rule->priority < winner->rule->priority) break;
    if (circuit_.value(other.matches) && !other.rule->actions->same_as(*winner->rule->actions)) {
      tie = {{.kind = Doubt::Kind::kAmbiguous, .rule = winner->rule, .rival = other.rule},
             circuit_.both(winner->matches, other.matches)};
    }
  }
  return winner->rule;
}

template <class Inside>
Literal PathRecorder::winners_are(const Candidates& candidates, const Inside& inside) {
  Literal result = inside(nullptr) ? kTrue : kFalse;
  // From the last rule up. Neighbours that are all inside, or all outside, make one step.
  std::vector<Literal> within;
  std::vector<Literal> without;
  const auto step = [&] {
    result = circuit_.both(circuit_.either(result, circuit_.any_of(within)), negated(circuit_.any_of(without)));
    within.clear();
    without.clear();
  };
  for (const Candidate& candidate : std::views::reverse(candidates.plain)) {
    const bool is_inside = inside(candidate.rule);
    if (is_inside && !without.empty()) step();
    (is_inside ? within : without).push_back(candidate.claims);
  }
  step();
  return result;
}

Literal PathRecorder::branch_of(Candidates& candidates, const Rule* winner) {
  const auto shunned = [&](const Rule* rule) { return question_.shuns && question_.shuns(rule); };
  const auto same_branch = [&](const Rule* rule) {
    if (rule == nullptr || winner == nullptr) return rule == winner;
    if (rule->is_approximate() || winner->is_approximate()) return rule == winner;
    if (!rule->actions->same_as(*winner->actions)) return false;
    return (rule == question_.rule) == (winner == question_.rule) && shunned(rule) == shunned(winner);
  };
  const auto [entry, is_new] = candidates.branches.try_emplace({winner, present_});
  if (is_new) entry->second = winners_are(candidates, same_branch);
  return entry->second;
}

// Gives no rule if no conjunction decides the lookup.
Lookup PathRecorder::decide_conjunctions(TableId table, const SymbolicHeader& header, const Candidates& first) {
  std::map<std::pair<uint16_t, uint32_t>, std::vector<std::vector<Literal>>, std::greater<>> conjunctions;
  for (const Candidate& member : first.clauses) {
    if (member.rule->is_approximate() && decide(member.matches)) return {.rule = member.rule};
    for (const Action& action : member.rule->actions->list) {
      const auto* clause = action.as<action::Conjunction>();
      if (clause == nullptr) continue;
      auto& clauses = conjunctions[{member.rule->priority, clause->id}];
      clauses.resize(std::max<size_t>({clauses.size(), clause->clauses, clause->clause + 1U}));
      clauses[clause->clause].push_back(member.matches);
    }
  }
  Lookup found;
  uint16_t found_at = 0;
  for (auto& [conjunction, clauses] : conjunctions) {
    const auto [priority, id] = conjunction;
    if (found.rule != nullptr && priority < found_at) break;
    std::vector<Literal> needed;
    for (std::vector<Literal>& members : clauses) needed.push_back(circuit_.any_of(members));
    for (const Candidate& plain : first.plain) {
      if (plain.rule->priority >= priority) needed.push_back(negated(plain.matches));
    }
    if (!decide(circuit_.all_of(needed))) continue;
    SymbolicHeader again = header;
    again.write(term(field::kConjunctionId, id));
    Candidates& second = candidates(table, again);
    const Rule* winner = winner_of(second);
    decide(branch_of(second, winner));
    if (winner == nullptr) continue;
    found_at = priority;
    if (found.rule == nullptr || winner == question_.rule) std::swap(found.rule, winner);
    if (winner != nullptr && !winner->actions->same_as(*found.rule->actions)) found.rival = winner;
  }
  return found;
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
  const Literal taking =
      rule.actions->conjunctive || waits ? matching : circuit_.both(matching, branch_of(candidates, &rule));
  if (taking != kFalse && !circuit_.value(taking) && near_miss.empty()) {
    near_miss = path_;
    near_miss.push_back(taking);
  }
  const bool matched = decide(matching);
  ever_matched |= matched && !waits;
  return matched;
}

Lookup PathRecorder::lookup(TableId table, const SymbolicHeader& header, bool more_lookups_follow) {
  const bool seeking = present_ && !hit;
  if (shared_lookups_ > 0) --shared_lookups_;
  const TableId goal = question_.rule->table;
  if (seeking && !more_lookups_follow && !pipeline_.graph().leads_to(table, goal)) return {.abandoned = true};

  Candidates& rules = candidates(table, header);
  const bool in_reach = seeking && table == goal && note_rule_in_reach(rules, header);
  Lookup found = rules.clauses.empty() ? Lookup{} : decide_conjunctions(table, header, rules);
  const bool by_conjunction = found.rule != nullptr;
  if (!by_conjunction) found.rule = winner_of(rules);
  hit |= in_reach && (question_.rule->actions->conjunctive || found.rule == question_.rule);
  if (seeking && hit) {
    history_ = last_state_;
    // Inside a select group there are no checkpoints, so the last one may be several lookups back.
    lookups_until_hit_ = lookups_at_checkpoint_ + 1;
  }
  if (by_conjunction) return found;

  if (present_ && !hit && !more_lookups_follow && !may_lead_to_rule(found.rule)) {
    if (!rules.dead_end) rules.dead_end = winners_are(rules, [&](const Rule* rule) { return !may_lead_to_rule(rule); });
    decide(*rules.dead_end);
    return {.abandoned = true};
  }
  decide(branch_of(rules, found.rule));
  return found;
}

}  // namespace flowproof
