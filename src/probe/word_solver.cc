#include "probe/word_solver.h"

#include "base/random.h"
#include "probe/hard_conditions.h"

namespace flowproof {

WordSolver::WordSolver(Formulas& formulas, int64_t& budget)
    : formulas_(formulas),
      budget_(budget),
      solution_(size_t{kMaxBlocks} * kStateWords),
      fixed_(solution_.size()),
      last_fixer_(solution_.size(), kNone) {}

bool WordSolver::add(Literal literal, Reasons& clash) {
  bool possible = true;
  formulas_.for_each_conjunct(literal, [&](Literal part) { possible = possible && add_part(part, clash); });
  return possible;
}

bool WordSolver::add_part(Literal literal, Reasons& clash) {
  if (is_open(literal)) return true;
  const uint32_t position = size();
  Condition& condition = conditions_.emplace_back(Condition{.literal = literal});
  const Formulas::Node& node = formulas_.node(literal);
  const bool is_negated = (literal & 1) != 0;
  const bool fixes = node.is_atom() && (!is_negated || std::has_single_bit(node.term.mask));
  const auto open = [&] {
    open_.push_back({literal, position, node.words});
    facts_[literal].open_at = position;
    return true;
  };
  if (!fixes && still_holds(literal)) return open();
  if (is_refuted(literal)) {
    explain_refuted(literal, clash);
    clash.add(position);
    return false;
  }
  if (!fixes) {
    unchecked_words_ |= node.words;
    return open();
  }
  const auto [word, value, mask] = node.term;
  condition = {literal, word, std::exchange(last_fixer_[word], position), mask & ~fixed_[word]};
  fixed_[word] |= mask;
  change(word, (solution_[word] & ~mask) | ((is_negated ? ~value : value) & mask));
  return true;
}

void WordSolver::change(uint32_t word, uint64_t value) {
  if (std::exchange(solution_[word], value) == value) return;
  unchecked_words_ |= word_bit(word);
  changed_at_[word % kStateWords] = ++time_;
}

// The same as holds(), from memory if none of its words has changed since.
bool WordSolver::still_holds(Literal literal) const {
  const Formulas::Node& node = formulas_.node(literal);
  if (facts_.size() <= literal) facts_.resize(4 * formulas_.size());
  if (node.is_atom()) return holds(literal);
  Facts& facts = facts_[literal];
  bool is_stale = false;
  for (uint64_t rest = node.words; rest != 0; rest &= rest - 1)
    is_stale |= changed_at_[std::countr_zero(rest)] >= facts.seen_at;
  if (is_stale) {
    facts.seen_at = time_ + 1;
    facts.holds = holds(literal);
  }
  return facts.holds;
}

void WordSolver::take_back(uint32_t size) {
  for (; conditions_.size() > size; conditions_.pop_back()) {
    const Condition& last = conditions_.back();
    if (last.word == kNone) continue;
    fixed_[last.word] &= ~last.fixed;
    last_fixer_[last.word] = last.previous;
  }
  for (; !open_.empty() && open_.back().position >= size; open_.pop_back()) {
    facts_[open_.back().literal].open_at = kNone;
  }
}

void WordSolver::lean_toward(const Header& header) {
  for (uint32_t word = 0; word < kWords; ++word) {
    change(word, (solution_[word] & fixed_[word]) | (header.words[word] & ~fixed_[word]));
  }
}

bool WordSolver::holds(Literal literal) const {
  if (literal <= kTrue) return literal == kTrue;
  const Formulas::Node& node = formulas_.node(literal);
  bool all = (solution_[node.term.word] & node.term.mask) == node.term.value;
  for (uint32_t i = 0; i < node.count && all; ++i) all = holds(formulas_.operand(node, i));
  return all != ((literal & 1) != 0);
}

bool WordSolver::is_refuted(Literal literal) const {
  if (literal <= kTrue) return literal == kFalse;
  if (is_open(negated(literal))) return true;
  const Formulas::Node& node = formulas_.node(literal);
  const bool is_negated = (literal & 1) != 0;
  if (node.is_atom()) {
    const auto [word, value, mask] = node.term;
    const uint64_t wrong = (solution_[word] ^ value) & mask & fixed_[word];
    return is_negated ? wrong == 0 && (mask & ~fixed_[word]) == 0 : wrong != 0;
  }
  for (uint32_t i = 0; i < node.count; ++i) {
    if (is_refuted(formulas_.operand(node, i) ^ (literal & 1)) != is_negated) return !is_negated;
  }
  return is_negated;
}

void WordSolver::explain_bits(uint32_t word, uint64_t bits, bool one_is_enough, Reasons& why) const {
  uint32_t earliest = kNone;
  for (uint32_t at = last_fixer_[word]; at != kNone; at = conditions_[at].previous) {
    if ((conditions_[at].fixed & bits) == 0) continue;
    earliest = at;
    if (!one_is_enough) why.add(at);
  }
  if (earliest != kNone) why.add(earliest);
}

void WordSolver::explain_refuted(Literal literal, Reasons& why) const {
  if (literal <= kTrue) return;
  if (is_open(negated(literal))) return why.add(facts_[negated(literal)].open_at);
  const Formulas::Node& node = formulas_.node(literal);
  const bool is_negated = (literal & 1) != 0;
  if (node.is_atom()) {
    const auto [word, value, mask] = node.term;
    explain_bits(word, is_negated ? mask : (solution_[word] ^ value) & mask, !is_negated, why);
  }
  for (uint32_t i = 0; i < node.count; ++i) {
    const Literal operand = formulas_.operand(node, i);
    if (is_negated) {
      explain_refuted(negated(operand), why);
    } else if (is_refuted(operand)) {
      return explain_refuted(operand, why);
    }
  }
}

bool WordSolver::implies(Literal literal, Reasons& why) const {
  if (!is_refuted(negated(literal))) return false;
  explain_refuted(negated(literal), why);
  return true;
}

bool WordSolver::implies(Literal literal) const {
  return is_open(literal) || (still_holds(literal) && is_refuted(negated(literal)));
}

std::optional<uint64_t> WordSolver::fixed_value(Slice slice) const {
  if ((fixed_[slice.word()] & slice.mask()) != slice.mask()) return std::nullopt;
  return (solution_[slice.word()] & slice.mask()) >> slice.shift();
}

Answer WordSolver::solve(Reasons& clash) {
  if (unchecked_words_ == 0 && budget_-- > 0) return found(0);
  constexpr int kPatience = 300;
  rounds_left_ = kPatience;
  Answer answer = search(clash, 0);
  if (answer != Answer::kUnknown || budget_ <= 0) return answer;
  std::vector<Literal> all(size());
  for (uint32_t i = 0; i < size(); ++i) all[i] = at(i);
  std::vector<Term> bits;
  answer = solve_by_bits(formulas_, all, solution_, budget_, bits, clash);
  if (answer != Answer::kYes) return answer;
  for (const auto& [word, value, mask] : bits) change(word, (solution_[word] & ~mask) | value);
  rounds_left_ = 1;
  return search(clash, 0);
}

// How many of a disjunction's alternatives are not refuted, counting no further than `enough`.
uint32_t WordSolver::ways_left(Literal literal, uint32_t enough) const {
  const Formulas::Node& node = formulas_.node(literal);
  uint32_t ways = 0;
  for (uint32_t i = 0; i < node.count && ways < enough; ++i) {
    ways += static_cast<uint32_t>(!is_refuted(negated(formulas_.operand(node, i))));
  }
  return ways;
}

// "Not this value" is nearly always met by the next one, and then needs no decision that could be to blame later.
bool WordSolver::dodge(const Term& unwanted) {
  constexpr int kTries = 12;
  uint64_t& value = solution_[unwanted.word];
  const uint64_t before = value;
  const uint64_t free = unwanted.mask & ~fixed_[unwanted.word];
  const auto is_met = [&](const Open& open) {
    if (open.words != word_bit(unwanted.word)) return true;
    const Formulas::Node& node = formulas_.node(open.literal);
    return !node.is_atom() || node.term.word != unwanted.word || (node.term.mask & free) == 0 || holds(open.literal);
  };
  uint64_t flips = 0;
  for (int i = 0; i < kTries && (flips = (flips - free) & free) != 0; ++i) {
    value = before ^ flips;
    if (std::ranges::all_of(open_, is_met)) {
      change(unwanted.word, std::exchange(value, before));
      return true;
    }
    if (i >= kTries / 2) flips = scramble(flips) & free;
  }
  value = before;
  return false;
}

Answer WordSolver::search(Reasons& clash, unsigned depth) {
  for (bool again = true; again;) {
    budget_ -= 1 + static_cast<int64_t>(open_.size() / 32);
    if (budget_ <= 0 || --rounds_left_ < 0) return Answer::kUnknown;
    // The one with the fewest ways left is decided first.
    size_t best = open_.size();
    uint32_t fewest = UINT32_MAX;
    bool dodged = false;
    for (size_t i = open_.size(); i-- > 0;) {
      const Open& open = open_[i];
      if ((open.words & unchecked_words_) == 0 || open.is_decided || still_holds(open.literal)) continue;
      const Formulas::Node& node = formulas_.node(open.literal);
      if (node.is_atom() && dodge(node.term)) {
        dodged = true;
        continue;
      }
      constexpr uint32_t kManyWays = 4;
      const uint32_t ways =
          node.is_atom() ? (is_refuted(open.literal) ? 0 : kManyWays + 1) : ways_left(open.literal, kManyWays);
      if (ways == 0) {
        explain_refuted(open.literal, clash);
        clash.add(open.position);
        return Answer::kNo;
      }
      if (ways < fewest) std::tie(best, fewest) = std::pair(i, ways);
    }
    if (best < open_.size()) return decide(best, clash, depth);
    again = dodged;
  }
  return found(depth);
}

Answer WordSolver::found(unsigned depth) {
  unchecked_words_ = 0;
  chose_ = depth > 0;
  for (size_t word = 0; word < kInputWords; ++word) {
    chosen_.mask.words[word] = fixed_[word];
    chosen_.value.words[word] = solution_[word] & fixed_[word];
  }
  return Answer::kYes;
}

Answer WordSolver::decide(size_t index, Reasons& clash, unsigned depth) {
  const Open broken = open_[index];
  const Formulas::Node node = formulas_.node(broken.literal);
  Reasons all_fail;
  all_fail.add(broken.position);
  LiteralList ways;
  for (uint32_t i = 0; i < node.count; ++i) ways.push_back(negated(formulas_.operand(node, i)));
  if (node.is_atom()) {
    const auto [word, value, mask] = node.term;
    explain_bits(word, mask, false, all_fail);
    // Differ first in the lowest bit, or else in the next, and so on: no value is tried twice.
    const uint64_t free = mask & ~fixed_[word];
    for (uint64_t rest = free; rest != 0; rest &= rest - 1) {
      const uint64_t bit = rest & -rest;
      const uint64_t upto = free & (bit | (bit - 1));
      ways.push_back(formulas_.matches(Term{word, (value ^ bit) & upto, upto}));
    }
  }
  const uint32_t mark = size();
  Answer answer = Answer::kNo;
  open_[index].is_decided = true;
  for (const Literal way : ways) {
    Reasons failure;
    answer = add(way, failure) ? search(failure, depth + 1) : Answer::kNo;
    take_back(mark);
    if (answer != Answer::kNo) break;
    if (failure.all_before(mark)) {
      all_fail = failure;
      break;
    }
    all_fail.add(failure, mark);
  }
  open_[index].is_decided = false;
  if (answer == Answer::kNo) clash.add(all_fail);
  return answer;
}

}  // namespace flowproof
