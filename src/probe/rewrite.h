// A packet's state in terms of an earlier one: each bit is as it was, a constant, or a copy of another bit.
#pragma once

#include "probe/formulas.h"

namespace flowproof {

using StateMask = std::array<uint64_t, kStateWords>;
inline uint64_t words_of(const StateMask& bits) {
  uint64_t words = 0;
  for (uint32_t word = 0; word < kStateWords; ++word) words |= uint64_t{bits[word] != 0} << word;
  return words;
}

// For each block of answers, counted from 1, the block that stands for it. Empty: each stands for itself.
using BlockMap = std::span<const uint16_t>;

class Rewrite {
 public:
  struct Piece {
    static constexpr uint16_t kConstant = 0xffff;
    uint64_t mask = 0;
    uint64_t value = 0;
    uint16_t to = 0;
    uint16_t from = kConstant;
    uint8_t turn = 0;   // how far the source is rotated to the left
    uint8_t minus = 0;  // taken off a TTL, which then is the whole piece

    bool is_constant() const { return from == kConstant; }
    uint64_t source_mask() const { return std::rotr(mask, turn); }
    bool operator==(const Piece&) const = default;
  };

  Rewrite() = default;
  // Makes the known bits that are `wanted` constants.
  Rewrite(const KnownBits& known, const StateMask& wanted);

  // As for a Header.
  void write(const Term& term);
  void fill(Slice slice, bool bit);
  void copy(Slice to, const Rewrite& from, Slice source);
  void decrement(Slice byte);
  // The slice gets the bits that have its place in a block of answers.
  void answer(Slice slice, unsigned block);

  // This, applied to what `earlier` made. Bits that are not `wanted` are left as in the first state.
  Rewrite after(const Rewrite& earlier, BlockMap blocks, const StateMask& wanted) const;
  Rewrite renamed(BlockMap blocks) const;
  void carry_forward(const KnownBits& before, KnownBits& then) const;
  // Adds the bits that the `wanted` ones come from.
  void carry_back(const StateMask& wanted, StateMask& sources) const;

  // A condition on the new state, as one on the earlier state, of which some bits may be `known`.
  // Words outside `known_words` are taken to be simplified by those already.
  Literal substitute(Formulas& formulas, Literal literal, BlockMap blocks = {}, const KnownBits* known = nullptr,
                     uint64_t known_words = 0) const;
  // A condition under which the two agree on these bits. It is exact, but for two different TTLs that were both
  // decremented, and, unless `thorough`, for bits that come from different places.
  Literal same_as(Formulas& formulas, const Rewrite& other, const StateMask& bits, bool thorough) const;
  // `first` has the words of the earlier state and of the answers.
  uint64_t evaluate(Slice slice, std::span<const uint64_t> first) const;

  // False once a part of a decremented TTL was moved or overwritten, which pieces cannot express.
  bool is_exact() const { return is_exact_; }
  uint64_t words() const { return words_; }
  uint64_t words_copied() const;
  void add_bits_copied(StateMask& bits) const;
  void add_bits_written(StateMask& bits) const;
  StateMask bits_unlike(const Rewrite& other) const;
  // For a condition that substitute() finds false: adds a few bits that are enough for that.
  void explain_false(Formulas& formulas, Literal literal, StateMask& bits) const;
  uint64_t hash() const;
  uint64_t hash(std::span<const Term> bits) const;
  uint64_t hash(const StateMask& bits) const;
  bool operator==(const Rewrite& other) const { return pieces_ == other.pieces_; }

 private:
  using Pieces = boost::container::small_vector<Piece, 8>;

  // Calls visit(piece) for pieces that make up these bits. Returns false if it had to cut a decremented one.
  template <class Visit>
  bool read(uint32_t word, uint64_t mask, const Visit& visit) const;
  void add_copy(const Piece& piece, const Rewrite& source);
  void replace(Pieces pieces);
  void tidy();

  Pieces pieces_;
  uint64_t words_ = 0;
  bool is_exact_ = true;
};

}  // namespace flowproof
