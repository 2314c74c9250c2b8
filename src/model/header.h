#pragma once

#include <array>
#include <compare>

#include "model/field.h"

namespace flowproof {

// Some bits of one word and their values: a piece of a match, or of a write. `value` is zero outside `mask`.
struct Term {
  uint32_t word = 0;
  uint64_t value = 0;
  uint64_t mask = 0;

  auto operator<=>(const Term&) const = default;
};

// For a slice that lies in one word.
constexpr Term term(Slice slice, uint64_t value, uint64_t mask = ~uint64_t{0}) {
  const uint64_t bits = (mask << slice.shift()) & slice.mask();
  return {.word = slice.word(), .value = (value << slice.shift()) & bits, .mask = bits};
}

// One packet, as the pipeline sees it. Also serves as a set of header bits.
struct Header {
  std::array<uint64_t, kWords> words{};

  // These two take a slice that lies in one word.
  uint64_t get(Slice slice) const { return (words[slice.word()] & slice.mask()) >> slice.shift(); }
  void set(Slice slice, uint64_t value) { write(term(slice, value)); }

  bool has(const Term& term) const { return (words[term.word] & term.mask) == term.value; }
  void write(const Term& term) { words[term.word] = (words[term.word] & ~term.mask) | term.value; }
  void fill(Slice slice, bool bit) {
    for_each_piece(slice, [&](Slice piece, unsigned) { set(piece, bit ? ~uint64_t{0} : 0); });
  }
  bool is_zero(Slice slice) const {
    uint64_t bits = 0;
    for_each_piece(slice, [&](Slice piece, unsigned) { bits |= get(piece); });
    return bits == 0;
  }
  // `from` is another header.
  void copy(Slice to, const Header& from, Slice source) {
    for_each_piece(to, [&](Slice piece, unsigned first) {
      for_each_piece(source.part(first, piece.width),
                     [&](Slice bits, unsigned inner) { set(piece.part(inner, bits.width), from.get(bits)); });
    });
  }

  auto operator<=>(const Header&) const = default;
};

}  // namespace flowproof
