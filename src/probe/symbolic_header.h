// A header whose bits are formulas over the bits of an unknown packet.
#pragma once

#include "model/match.h"
#include "probe/circuit.h"
#include "probe/vantage.h"

namespace flowproof {

class SymbolicHeader {
 public:
  Literal bit(size_t offset) const { return bits_[offset]; }
  std::span<const Literal> at(Slice slice) const { return std::span(bits_).subspan(slice.offset, slice.width); }
  std::span<Literal> change(Slice slice) {
    for_each_piece(slice, [&](Slice piece, unsigned) { unhashed_ |= uint64_t{1} << piece.word(); });
    return std::span(bits_).subspan(slice.offset, slice.width);
  }

  void write(const Term& term) {
    const std::span<Literal> word = change(field::at(term.word, 0, 64));
    for (uint64_t rest = term.mask; rest != 0; rest &= rest - 1) {
      word[std::countr_zero(rest)] = static_cast<Literal>(term.value >> std::countr_zero(rest) & 1);
    }
  }
  void fill(Slice slice, bool bit) { std::ranges::fill(change(slice), bit ? kTrue : kFalse); }
  void copy(Slice to, const SymbolicHeader& from, Slice source) {
    std::ranges::copy(from.at(source), change(to).begin());
  }

  // A 64-bit hash of the formulas in the given words, which searches take for their identity.
  uint64_t fingerprint(uint64_t words = low_bits(kWords)) const;

 private:
  static_assert(kWords <= 64);
  std::array<Literal, kWords * 64> bits_{};
  mutable std::array<uint64_t, kWords> hashes_{};
  mutable uint64_t unhashed_ = low_bits(kWords);
};

Literal matches(Circuit& circuit, const SymbolicHeader& header, const Term& term);
Literal matches(Circuit& circuit, const SymbolicHeader& header, const Match& match);
Literal matches_any(Circuit& circuit, const SymbolicHeader& header, std::span<const Match> alternatives);

// Under the circuit's current assignment. Words that are zero in `wanted` stay zero.
Header evaluate(const Circuit& circuit, const SymbolicHeader& header, const Header& wanted);

// Any valid packet of `cube` that can enter from the vantage; the circuit is given the requirements for that.
SymbolicHeader unknown_packet(Circuit& circuit, const Cube& cube, const Vantage& vantage, const Header& preferred);

}  // namespace flowproof
