// A header whose bits are formulas over the bits of an unknown packet.
#pragma once

#include "model/match.h"
#include "probe/circuit.h"
#include "probe/vantage.h"

namespace flowproof {

struct SymbolicHeader {
  std::array<Literal, kWords * 64> bits{};

  std::span<Literal> at(Slice slice) { return std::span(bits).subspan(slice.offset, slice.width); }
  std::span<const Literal> at(Slice slice) const { return std::span(bits).subspan(slice.offset, slice.width); }

  void write(const Term& term) {
    for (uint64_t rest = term.mask; rest != 0; rest &= rest - 1) {
      const int bit = std::countr_zero(rest);
      bits[(term.word * 64) + bit] = static_cast<Literal>(term.value >> bit & 1);
    }
  }
  void fill(Slice slice, bool bit) { std::ranges::fill(at(slice), bit ? kTrue : kFalse); }
  void copy(Slice to, const SymbolicHeader& from, Slice source) { std::ranges::copy(from.at(source), at(to).begin()); }
};

Literal matches(Circuit& circuit, const SymbolicHeader& header, const Term& term);
Literal matches(Circuit& circuit, const SymbolicHeader& header, const Match& match);
Literal matches_any(Circuit& circuit, const SymbolicHeader& header, std::span<const Match> alternatives);

// Under the circuit's current assignment. Words that are zero in `wanted` stay zero.
Header evaluate(const Circuit& circuit, const SymbolicHeader& header, const Header& wanted);

// Any valid packet of `cube` that can enter from the vantage; the circuit is given the requirements for that.
SymbolicHeader unknown_packet(Circuit& circuit, const Cube& cube, const Vantage& vantage, const Header& preferred);

}  // namespace flowproof
