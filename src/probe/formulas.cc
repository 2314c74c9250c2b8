#include "probe/formulas.h"

#include "base/random.h"

namespace flowproof {

Cube KnownBits::header_cube() const {
  Cube cube;
  std::copy_n(value.begin(), kWords, cube.value.words.begin());
  std::copy_n(mask.begin(), kWords, cube.mask.words.begin());
  return cube;
}

Literal Formulas::atom(const Term& term) {
  const uint64_t hash = scramble(scramble(term.mask + term.word) ^ term.value) + term.word;
  const auto [entry, is_new] = by_hash_.try_emplace(hash, static_cast<uint32_t>(nodes_.size()));
  // On a collision we just lose the sharing.
  if (!is_new && nodes_[entry->second].term == term) return 2 * entry->second;
  nodes_.push_back({.term = term, .words = word_bit(term.word), .reads_answers = term.word >= kStateWords});
  return static_cast<Literal>(2 * (nodes_.size() - 1));
}

Literal Formulas::matches(const Term& term) {
  LiteralList fields;
  for_each_field(term, [&](const Term& field) { fields.push_back(atom(field)); });
  return fields.size() == 1 ? fields[0] : all_of(std::move(fields));
}

Literal Formulas::matches(const Match& match) {
  LiteralList fields;
  for (const Term& term : match.terms())
    for_each_field(term, [&](const Term& field) { fields.push_back(atom(field)); });
  return all_of(std::move(fields));
}

Literal Formulas::matches_any(std::span<const Match> alternatives) {
  if (alternatives.size() <= 1) return alternatives.empty() ? kFalse : matches(alternatives[0]);
  std::vector<Atoms> lists(alternatives.size());
  for (size_t i = 0; i < lists.size(); ++i) {
    for (const Term& term : alternatives[i].terms())
      for_each_field(term, [&](const Term& field) { lists[i].push_back(atom(field)); });
  }
  return any_list(lists);
}

// Takes out the atom that most lists share, again and again; what shares nothing is sorted by value.
Literal Formulas::any_list(std::span<Atoms> lists) {
  if (std::ranges::any_of(lists, &Atoms::empty)) return kTrue;
  if (lists.size() == 1) return all_of({lists[0].begin(), lists[0].end()});
  boost::container::small_vector<Literal, 64> all;
  for (const Atoms& list : lists) all.insert(all.end(), list.begin(), list.end());
  std::ranges::sort(all);
  const auto commonness = [&](Literal one) { return std::pair(std::ranges::equal_range(all, one).size(), ~one); };
  for (Atoms& list : lists) std::iter_swap(std::ranges::max_element(list, {}, commonness), list.end() - 1);
  std::ranges::stable_sort(lists, {}, [&](const Atoms& list) {
    const Term& term = node(list.back()).term;
    return std::tuple(term.word, term.mask, term.value);
  });
  std::vector<std::pair<Term, Literal>> groups;
  for (auto begin = lists.begin(), end = begin; begin != lists.end(); begin = end) {
    const Literal shared = begin->back();
    for (; end != lists.end() && end->back() == shared; ++end) end->pop_back();
    const Literal rest = any_list({begin, end});
    LiteralList parts{shared};
    for_each_conjunct(rest, [&](Literal part) { parts.push_back(part); });
    const Literal whole = all_of(std::move(parts));
    groups.emplace_back(node(shared).term, whole);
  }
  return any_by_prefix(groups);
}

// Each alternative implies its term. Many values of one field hide behind the bits that they have in common.
Literal Formulas::any_by_prefix(std::span<const std::pair<Term, Literal>> alternatives) {
  constexpr size_t kFew = 8;
  LiteralList parts;
  for (auto begin = alternatives.begin(), end = begin; begin != alternatives.end(); begin = end) {
    const Term first = begin->first;
    while (end != alternatives.end() && end->first.word == first.word && end->first.mask == first.mask) ++end;
    if (end - begin <= static_cast<ptrdiff_t>(kFew)) {
      for (auto one = begin; one != end; ++one) parts.push_back(one->second);
      continue;
    }
    const uint64_t bit = std::bit_floor(first.value ^ (end - 1)->first.value);
    const uint64_t prefix = first.mask & ~(bit - 1);
    const auto middle = std::partition_point(begin, end, [&](const auto& one) { return (one.first.value & bit) == 0; });
    for (const auto half : {std::span(begin, middle), std::span(middle, end)}) {
      parts.push_back(both(atom({first.word, half[0].first.value & prefix, prefix}), any_by_prefix(half)));
    }
  }
  return any_of(std::move(parts));
}

Literal Formulas::all_of(LiteralList literals) {
  // Atoms first: they are the quickest to find false.
  const auto rank = [&](Literal one) { return uint64_t{!node(one).is_atom()} << 32 | one; };
  std::ranges::sort(literals, {}, rank);
  Node made{.first = static_cast<uint32_t>(operands_.size())};
  uint64_t hash = 0;
  for (const Literal literal : literals) {
    const Literal last = made.count == 0 ? kTrue : literals[made.count - 1];
    if (literal == kFalse || literal == negated(last)) return kFalse;
    if (literal == kTrue || literal == last) continue;
    literals[made.count++] = literal;
    made.atoms = std::min(made.atoms + node(literal).atoms, UINT16_MAX);
    made.words |= node(literal).words;
    made.reads_answers |= node(literal).reads_answers;
    hash = scramble(hash + literal);
  }
  if (made.count <= 1) return made.count == 0 ? kTrue : literals[0];
  const auto [entry, is_new] = by_hash_.try_emplace(hash, static_cast<uint32_t>(nodes_.size()));
  if (!is_new && nodes_[entry->second].count == made.count &&
      std::equal(literals.begin(), literals.begin() + made.count, operands_.begin() + nodes_[entry->second].first)) {
    return 2 * entry->second;
  }
  operands_.insert(operands_.end(), literals.begin(), literals.begin() + made.count);
  nodes_.push_back(made);
  return static_cast<Literal>(2 * (nodes_.size() - 1));
}

Literal Formulas::any_of(LiteralList literals) {
  for (Literal& literal : literals) literal = negated(literal);
  return negated(all_of(std::move(literals)));
}

std::optional<bool> Formulas::value_given(Literal literal, const KnownBits& known) const {
  if (literal <= kTrue) return literal == kTrue;
  const Node& whole = node(literal);
  const bool positive = (literal & 1) == 0;
  bool settled = true;
  if (whole.is_atom()) {
    if (whole.reads_answers) return std::nullopt;
    if (known.contradicts(whole.term)) return !positive;
    settled = known.unknown_part(whole.term).mask == 0;
  }
  for (uint32_t i = 0; i < whole.count; ++i) {
    const std::optional<bool> part = value_given(operand(whole, i), known);
    if (part == false) return !positive;
    settled &= part.has_value();
  }
  return settled ? std::optional(positive) : std::nullopt;
}

}  // namespace flowproof
