// Conditions on a header whose atoms are whole field matches. Equal conditions are the same literal.
//
// A Term's word may lie past the header. Words 0 to 63 are the packet's state: its header, then its stack. Each
// further block of 64 holds one answer that is not the packet's to choose, such as the connection tracker's.
#pragma once

#include "model/match.h"
#include "probe/circuit.h"

namespace flowproof {

constexpr uint32_t kStateWords = 64;
constexpr uint32_t kMaxBlocks = 1000;
constexpr uint64_t word_bit(uint32_t word) { return uint64_t{1} << (word % kStateWords); }

// For each word, the lowest bit of each of its fields. A proof can then keep one field of a match and forget the rest.
inline constexpr std::array<uint64_t, kStateWords> kFieldStarts = [] {
  using namespace field;
  std::array<uint64_t, kStateWords> starts{};
  for (const Slice slice : {kEthType, kVlanTci, kIpProto, kIpTos, kIpSrc, kSrcPort, kTcpFlags, kFragment, kIpTtl,
                            kInnerVlanTci, kMplsPayload, kCtMark, kCtProto, kCtZone, kCtDstPort, kCtSrcPort}) {
    starts[slice.word()] |= uint64_t{1} << slice.shift();
  }
  for (unsigned index = 0; index < 16; ++index) starts[reg(index).word()] |= uint64_t{1} << reg(index).shift();
  return starts;
}();

template <class Visit>
void for_each_field(const Term& term, const Visit& visit) {
  for (uint64_t rest = term.mask; rest != 0;) {
    const uint64_t later = kFieldStarts[term.word % kStateWords] & ~low_bits(std::countr_zero(rest) + 1);
    const uint64_t mask = rest & low_bits(std::countr_zero(later));
    visit(Term{term.word, term.value & mask, mask});
    rest &= ~mask;
  }
}

// Bits of the state whose values are certain.
struct KnownBits {
  std::array<uint64_t, kStateWords> value{};
  std::array<uint64_t, kStateWords> mask{};

  void set(const Term& term) {
    value[term.word] = (value[term.word] & ~term.mask) | term.value;
    mask[term.word] |= term.mask;
  }
  void set(const Match& match) {
    for (const Term& term : match.terms()) set(term);
  }
  bool contradicts(const Term& term) const {
    return ((value[term.word] ^ term.value) & term.mask & mask[term.word]) != 0;
  }
  Term unknown_part(const Term& term) const {
    return {term.word, term.value & ~mask[term.word], term.mask & ~mask[term.word]};
  }
  Cube header_cube() const;
};

using LiteralList = boost::container::small_vector<Literal, 16>;

class Formulas {
 public:
  // A match on some bits of one field, or else the conjunction of its operands.
  struct Node {
    Term term;
    uint64_t words = 0;  // word_bit() of every word that it reads
    uint32_t first = 0;
    uint32_t count = 0;
    uint16_t atoms = 1;          // as a tree; it stops counting at the most that it holds
    bool reads_answers = false;  // words past the state

    bool is_atom() const { return count == 0; }
    bool is_large() const { return atoms > 24; }
  };

  Formulas() : nodes_(1) {}

  // Making a formula invalidates references to nodes.
  const Node& node(Literal literal) const { return nodes_[literal / 2]; }
  Literal operand(const Node& of, uint32_t index) const { return operands_[of.first + index]; }
  size_t size() const { return nodes_.size(); }

  Literal matches(const Term& term);
  Literal matches(const Match& match);
  // Shaped as a decision tree, so that a long list is quick to evaluate.
  Literal matches_any(std::span<const Match> alternatives);
  Literal all_of(LiteralList literals);
  Literal any_of(LiteralList literals);
  Literal both(Literal a, Literal b) { return all_of({a, b}); }
  Literal either(Literal a, Literal b) { return any_of({a, b}); }

  // Calls visit(part) for the parts of a conjunction, at any depth; for anything else, once.
  template <class Visit>
  void for_each_conjunct(Literal literal, const Visit& visit) const {
    if (literal == kTrue) return;
    if ((literal & 1) != 0 || node(literal).is_atom()) return visit(literal);
    for (uint32_t i = 0; i < node(literal).count; ++i) for_each_conjunct(operand(node(literal), i), visit);
  }
  template <class Visit>
  void for_each_atom(Literal literal, const Visit& visit) const {
    if (literal > kTrue && node(literal).is_atom()) visit(node(literal).term);
    for (uint32_t i = 0; i < node(literal).count; ++i) for_each_atom(operand(node(literal), i), visit);
  }
  // Null if the known bits do not settle it.
  std::optional<bool> value_given(Literal literal, const KnownBits& known) const;

 private:
  using Atoms = boost::container::small_vector<Literal, 8>;

  Literal atom(const Term& term);
  Literal any_list(std::span<Atoms> lists);
  Literal any_by_prefix(std::span<const std::pair<Term, Literal>> alternatives);

  std::vector<Node> nodes_;
  std::vector<Literal> operands_;
  boost::unordered_flat_map<uint64_t, uint32_t> by_hash_;
};

}  // namespace flowproof
