#include "probe/rewrite.h"

#include "base/random.h"

namespace flowproof {
namespace {

using Piece = Rewrite::Piece;

uint64_t place(const Piece& piece) {
  return uint64_t{piece.to} << 32 | uint64_t{piece.from} << 16 | uint64_t{piece.turn} << 8 | piece.minus;
}

uint64_t hash_of(const Piece& piece, uint64_t mask) {
  constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;
  return scramble(scramble(mask + (place(piece) * kOdd)) ^ (piece.value & mask));
}

uint32_t renamed_word(uint32_t word, BlockMap blocks) {
  if (word < kStateWords || blocks.empty()) return word;
  return (blocks[(word / kStateWords) - 1] * kStateWords) + (word % kStateWords);
}

uint64_t less(uint64_t value, uint64_t mask, unsigned amount) {
  return (value - (uint64_t{amount} << std::countr_zero(mask))) & mask;
}

Literal simplified(Formulas& formulas, const Term& term, const KnownBits* known) {
  if (known == nullptr || term.word >= kStateWords) return formulas.matches(term);
  return known->contradicts(term) ? kFalse : formulas.matches(known->unknown_part(term));
}

// That the bits `mask` of a whole piece that is no constant have this value.
Literal source_is(Formulas& formulas, const Piece& piece, uint64_t value, uint64_t mask, const KnownBits* known) {
  const auto source_has = [&](uint64_t bits, uint64_t within) {
    return simplified(formulas, {piece.from, std::rotr(bits & within, piece.turn), std::rotr(within, piece.turn)},
                      known);
  };
  if (piece.minus == 0) return source_has(value, mask);
  LiteralList values;
  const uint64_t free = piece.mask & ~mask;
  for (uint64_t rest = free;; rest = (rest - 1) & free) {
    values.push_back(source_has(less((value & mask) | rest, piece.mask, 256 - piece.minus), piece.mask));
    if (rest == 0) return formulas.any_of(std::move(values));
  }
}

Literal sources_agree(Formulas& formulas, const Piece& a, const Piece& b, uint64_t mask) {
  LiteralList bits;
  for (; mask != 0; mask &= mask - 1) {
    const uint64_t bit = mask & -mask;
    const Literal ours = source_is(formulas, a, bit, bit, nullptr);
    const Literal theirs = source_is(formulas, b, bit, bit, nullptr);
    bits.push_back(formulas.either(ours, negated(theirs)));
    bits.push_back(formulas.either(negated(ours), theirs));
  }
  return formulas.all_of(std::move(bits));
}

}  // namespace

template <class Visit>
bool Rewrite::read(uint32_t word, uint64_t mask, const Visit& visit) const {
  bool whole = true;
  if (word < kStateWords && (words_ & word_bit(word)) != 0) {
    for (const Piece& piece : pieces_) {
      if (piece.to != word || (piece.mask & mask) == 0) continue;
      whole &= piece.minus == 0 || (piece.mask & ~mask) == 0;
      visit(piece, piece.mask & mask);
      mask &= ~piece.mask;
    }
  }
  const auto place = static_cast<uint16_t>(word);
  if (mask != 0) visit(Piece{.mask = mask, .to = place, .from = place}, mask);
  return whole;
}

Rewrite::Rewrite(const KnownBits& known, const StateMask& wanted) {
  for (uint16_t word = 0; word < kStateWords; ++word) {
    const uint64_t mask = known.mask[word] & wanted[word];
    if (mask != 0) pieces_.push_back({.mask = mask, .value = known.value[word] & mask, .to = word});
  }
  tidy();
}

// Gives each state one spelling.
void Rewrite::tidy() {
  std::ranges::sort(pieces_, {}, [](const Piece& piece) { return place(piece); });
  size_t count = 0;
  words_ = 0;
  for (const Piece& piece : pieces_) {
    if (piece.mask == 0 || (piece.from == piece.to && piece.turn == 0 && piece.minus == 0)) continue;
    words_ |= word_bit(piece.to);
    if (count > 0 && piece.minus == 0 && place(pieces_[count - 1]) == place(piece)) {
      pieces_[count - 1].mask |= piece.mask;
      pieces_[count - 1].value |= piece.value;
    } else {
      pieces_[count++] = piece;
    }
  }
  pieces_.resize(count);
}

void Rewrite::replace(Pieces pieces) {
  for (Piece& old : pieces_) {
    const uint64_t before = old.mask;
    for (const Piece& piece : pieces) old.mask &= piece.to == old.to ? ~piece.mask : ~uint64_t{0};
    old.value &= old.mask;
    is_exact_ &= old.minus == 0 || old.mask == before || old.mask == 0;
  }
  pieces_.insert(pieces_.end(), pieces.begin(), pieces.end());
  tidy();
}

void Rewrite::add_copy(const Piece& piece, const Rewrite& source) {
  is_exact_ &= source.read(piece.from, piece.source_mask(), [&](Piece part, uint64_t mask) {
    part.to = piece.to;
    part.mask = std::rotl(mask, piece.turn);
    is_exact_ &= piece.minus == 0 || part.mask == piece.mask;
    if (part.is_constant()) {
      part.value = less(std::rotl(part.value & mask, piece.turn), part.mask, piece.minus);
    } else {
      part.turn = (part.turn + piece.turn) % 64;
      part.minus += piece.minus;
    }
    pieces_.push_back(part);
  });
}

void Rewrite::write(const Term& term) {
  replace({{.mask = term.mask, .value = term.value, .to = static_cast<uint16_t>(term.word)}});
}

void Rewrite::fill(Slice slice, bool bit) {
  Pieces pieces;
  for_each_piece(slice, [&](Slice part, unsigned) {
    pieces.push_back({.mask = part.mask(), .value = bit ? part.mask() : 0, .to = static_cast<uint16_t>(part.word())});
  });
  replace(std::move(pieces));
}

void Rewrite::copy(Slice to, const Rewrite& from, Slice source) {
  Rewrite copied;
  for_each_piece(to, [&](Slice part, unsigned first) {
    for_each_piece(source.part(first, part.width), [&](Slice bits, unsigned inner) {
      const Slice target = part.part(inner, bits.width);
      copied.add_copy({.mask = target.mask(),
                       .to = static_cast<uint16_t>(target.word()),
                       .from = static_cast<uint16_t>(bits.word()),
                       .turn = static_cast<uint8_t>((target.shift() - bits.shift()) % 64)},
                      from);
    });
  });
  is_exact_ &= copied.is_exact_;
  replace(std::move(copied.pieces_));
}

void Rewrite::decrement(Slice byte) {
  const auto word = static_cast<uint16_t>(byte.word());
  Rewrite lowered;
  lowered.add_copy({.mask = byte.mask(), .to = word, .from = word, .minus = 1}, *this);
  is_exact_ &= lowered.is_exact_;
  replace(std::move(lowered.pieces_));
}

void Rewrite::answer(Slice slice, unsigned block) {
  Pieces pieces;
  for_each_piece(slice, [&](Slice part, unsigned) {
    pieces.push_back({.mask = part.mask(),
                      .to = static_cast<uint16_t>(part.word()),
                      .from = static_cast<uint16_t>((block * kStateWords) + part.word())});
  });
  replace(std::move(pieces));
}

Rewrite Rewrite::after(const Rewrite& earlier, BlockMap blocks, const StateMask& wanted) const {
  Rewrite result;
  result.is_exact_ = is_exact_ && earlier.is_exact_;
  // A TTL is kept whole, though only a part of it is wanted.
  const auto kept_of = [&](const Piece& piece) {
    const uint64_t mask = piece.mask & wanted[piece.to];
    return piece.minus != 0 && mask != 0 ? piece.mask : mask;
  };
  for (Piece piece : earlier.pieces_) {
    const uint64_t before = piece.mask = kept_of(piece);
    if ((words_ & word_bit(piece.to)) != 0) {
      for (const Piece& later : pieces_) piece.mask &= later.to == piece.to ? ~later.mask : ~uint64_t{0};
    }
    if (piece.mask == 0) continue;
    piece.value &= piece.mask;
    result.is_exact_ &= piece.minus == 0 || piece.mask == before;
    result.pieces_.push_back(piece);
  }
  for (Piece piece : pieces_) {
    piece.mask = kept_of(piece);
    if (piece.mask == 0) continue;
    piece.value &= piece.mask;
    if (piece.is_constant()) {
      result.pieces_.push_back(piece);
    } else {
      piece.from = static_cast<uint16_t>(renamed_word(piece.from, blocks));
      result.add_copy(piece, earlier);
    }
  }
  result.tidy();
  return result;
}

Rewrite Rewrite::renamed(BlockMap blocks) const {
  Rewrite result = *this;
  for (Piece& piece : result.pieces_) {
    if (!piece.is_constant()) piece.from = static_cast<uint16_t>(renamed_word(piece.from, blocks));
  }
  return result;
}

void Rewrite::carry_forward(const KnownBits& before, KnownBits& then) const {
  then = before;
  for (const Piece& piece : pieces_) {
    Term known{piece.to, piece.value, piece.is_constant() ? piece.mask : 0};
    if (piece.from < kStateWords && piece.minus == 0) {
      known.mask = std::rotl(before.mask[piece.from], piece.turn) & piece.mask;
      known.value = std::rotl(before.value[piece.from], piece.turn) & known.mask;
    }
    then.mask[piece.to] &= ~piece.mask;
    then.value[piece.to] &= ~piece.mask;
    then.set(known);
  }
}

void Rewrite::carry_back(const StateMask& wanted, StateMask& sources) const {
  StateMask kept = wanted;
  for (const Piece& piece : pieces_) {
    const uint64_t mask = wanted[piece.to] & piece.mask;
    kept[piece.to] &= ~piece.mask;
    if (piece.from >= kStateWords || mask == 0) continue;
    sources[piece.from] |= std::rotr(piece.minus == 0 ? mask : piece.mask, piece.turn);
  }
  for (size_t word = 0; word < kStateWords; ++word) sources[word] |= kept[word];
}

Literal Rewrite::substitute(Formulas& formulas, Literal literal, BlockMap blocks, const KnownBits* known,
                            uint64_t known_words) const {
  const Formulas::Node& old = formulas.node(literal);
  if ((old.words & (words_ | known_words)) == 0 && (blocks.empty() || !old.reads_answers)) return literal;
  const Formulas::Node node = old;
  const Literal sign = literal & 1;
  LiteralList parts;
  bool changed = false;
  bool possible = true;
  if (node.is_atom()) {
    const Term& term = node.term;
    const bool is_known = known != nullptr && !node.reads_answers && (known->mask[term.word] & term.mask) != 0;
    changed = is_known;
    read(renamed_word(term.word, blocks), term.mask, [&](const Piece& piece, uint64_t mask) {
      changed |= mask != term.mask || piece.from != term.word || piece.turn != 0 || piece.minus != 0;
      if (piece.is_constant()) {
        possible &= ((piece.value ^ term.value) & mask) == 0;
      } else if (possible && changed) {
        parts.push_back(source_is(formulas, piece, term.value, mask, known));
      }
    });
  }
  for (uint32_t i = 0; i < node.count && possible; ++i) {
    const Literal operand = formulas.operand(node, i);
    parts.push_back(substitute(formulas, operand, blocks, known, known_words));
    changed |= parts.back() != operand;
    possible = parts.back() != kFalse;
  }
  if (!possible) return kFalse ^ sign;
  if (!changed) return literal;
  return (parts.size() == 1 ? parts[0] : formulas.all_of(std::move(parts))) ^ sign;
}

Literal Rewrite::same_as(Formulas& formulas, const Rewrite& other, const StateMask& bits, bool thorough) const {
  LiteralList parts;
  bool possible = true;
  const auto compare = [&](const Piece& a, const Piece& b, uint64_t mask) {
    if (a.is_constant() && b.is_constant()) {
      possible &= ((a.value ^ b.value) & mask) == 0;
    } else if (a.is_constant() || b.is_constant()) {
      parts.push_back(source_is(formulas, a.is_constant() ? b : a, a.value | b.value, mask, nullptr));
    } else if (a.from == b.from && a.turn == b.turn) {
      possible &= a.minus == b.minus;
    } else if (thorough && a.minus == 0 && b.minus == 0) {
      parts.push_back(sources_agree(formulas, a, b, mask));
    } else {
      possible = false;
    }
  };
  for (uint64_t rest = words_ | other.words_; rest != 0 && possible; rest &= rest - 1) {
    const uint32_t word = std::countr_zero(rest);
    read(word, bits[word], [&](const Piece& ours, uint64_t mask) {
      other.read(word, mask, [&](const Piece& theirs, uint64_t shared) { compare(ours, theirs, shared); });
    });
  }
  return possible ? formulas.all_of(std::move(parts)) : kFalse;
}

uint64_t Rewrite::evaluate(Slice slice, std::span<const uint64_t> first) const {
  uint64_t word = 0;
  read(slice.word(), slice.mask(), [&](const Piece& piece, uint64_t mask) {
    const uint64_t source = piece.is_constant() ? piece.value : std::rotl(first[piece.from], piece.turn);
    word |= less(source & piece.mask, piece.mask, piece.minus) & mask;
  });
  return word >> slice.shift();
}

uint64_t Rewrite::words_copied() const {
  uint64_t words = 0;
  for (const Piece& piece : pieces_) words |= piece.from < kStateWords ? word_bit(piece.from) : 0;
  return words;
}

void Rewrite::add_bits_copied(StateMask& bits) const {
  for (const Piece& piece : pieces_) {
    if (piece.from < kStateWords) bits[piece.from] |= piece.source_mask();
  }
}

void Rewrite::add_bits_written(StateMask& bits) const {
  for (const Piece& piece : pieces_) bits[piece.to] |= piece.mask;
}

StateMask Rewrite::bits_unlike(const Rewrite& other) const {
  StateMask bits{};
  add_bits_written(bits);
  other.add_bits_written(bits);
  auto theirs = other.pieces_.begin();
  for (const Piece& ours : pieces_) {
    while (theirs != other.pieces_.end() && place(*theirs) < place(ours)) ++theirs;
    if (theirs == other.pieces_.end() || place(*theirs) != place(ours)) continue;
    bits[ours.to] &= ~(ours.mask & theirs->mask & ~(ours.value ^ theirs->value));
  }
  return bits;
}

void Rewrite::explain_false(Formulas& formulas, Literal literal, StateMask& bits) const {
  if (literal <= kTrue) return;
  const Formulas::Node node = formulas.node(literal);
  const bool is_negated = (literal & 1) != 0;
  if (node.is_atom()) {
    uint64_t wrong = 0;
    read(node.term.word, node.term.mask, [&](const Piece& piece, uint64_t mask) {
      if (piece.is_constant()) wrong |= (piece.value ^ node.term.value) & mask;
    });
    if (!node.reads_answers)
      bits[node.term.word] |= wrong == 0 ? node.term.mask : ((wrong & bits[node.term.word]) == 0 ? wrong & -wrong : 0);
    return;
  }
  for (uint32_t i = 0; i < node.count; ++i) {
    const Literal operand = formulas.operand(node, i) ^ (literal & 1);
    if (substitute(formulas, operand) != kFalse) {
      if (!is_negated) continue;
      break;
    }
    explain_false(formulas, operand, bits);
    if (!is_negated || i + 1 == node.count) return;
  }
  // No part is false alone: two of them contradict each other.
  formulas.for_each_atom(literal, [&](const Term& term) { bits[term.word % kStateWords] |= term.mask; });
}

uint64_t Rewrite::hash() const {
  uint64_t hash = 0;
  for (const Piece& piece : pieces_) hash += hash_of(piece, piece.mask);
  return hash;
}

uint64_t Rewrite::hash(std::span<const Term> bits) const {
  uint64_t hash = 0;
  auto wanted = bits.begin();
  for (const Piece& piece : pieces_) {
    while (wanted != bits.end() && wanted->word < piece.to) ++wanted;
    if (wanted == bits.end()) break;
    if (wanted->word == piece.to && (wanted->mask & piece.mask) != 0) hash += hash_of(piece, wanted->mask & piece.mask);
  }
  return hash;
}

uint64_t Rewrite::hash(const StateMask& bits) const {
  uint64_t hash = 0;
  for (const Piece& piece : pieces_) {
    if ((piece.mask & bits[piece.to]) != 0) hash += hash_of(piece, piece.mask & bits[piece.to]);
  }
  return hash;
}

}  // namespace flowproof
