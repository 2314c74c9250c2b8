#include "paths/set_header.h"

#include <bit>

namespace flowproof::flocking {
namespace {

enum class Edit : uint8_t { kWrite, kCopy, kDecrement };
enum class Condition : uint8_t { kTerm, kMatches, kEqual };

HeaderSet truth(bool value) { return value ? HeaderSet::all() : HeaderSet(); }
bool has_bit(uint64_t word, unsigned bit) { return (word >> bit & 1) != 0; }

template <class Visit>
void for_each_one(uint64_t word, const Visit& visit) {
  for (; word != 0; word &= word - 1) visit(static_cast<unsigned>(std::countr_zero(word)));
}

template <class Value, class Work>
Value remembered(boost::unordered_flat_map<uint64_t, Value>& known, uint64_t key, const Work& work) {
  if (const auto found = known.find(key); found != known.end()) return found->second;
  Value value = work();
  known.emplace(key, value);
  return value;
}

}  // namespace

WordPool::Id WordPool::id_of(Word word) {
  uint64_t hash = key_for(word.value, word.fixed, word.derived);
  for (const HeaderSet& formula : word.formulas) hash = key_for(hash, formula.root());
  for (;; ++hash) {
    const auto [found, is_new] = by_hash_.try_emplace(hash, static_cast<Id>(words_.size()));
    if (is_new) {
      words_.push_back(std::move(word));
      return found->second;
    }
    if (words_[found->second] == word) return found->second;
  }
}

WordPool::Id WordPool::id_of(unsigned index, const Bits& bits) {
  Word word;
  for (unsigned bit = 0; bit < 64; ++bit) {
    const uint64_t place = uint64_t{1} << bit;
    if (bits[bit].empty() || bits[bit].is_all()) {
      word.fixed |= place;
      word.value |= bits[bit].is_all() ? place : 0;
    } else if (bits[bit] != HeaderSet::with_bit((index * 64) + bit)) {
      word.derived |= place;
      word.formulas.push_back(bits[bit]);
    }
  }
  return id_of(std::move(word));
}

HeaderSet WordPool::bit(Id id, unsigned offset) const {
  const Word& word = words_[id];
  const unsigned bit = offset % 64;
  if (has_bit(word.fixed, bit)) return truth(has_bit(word.value, bit));
  if (has_bit(word.derived, bit)) return word.formulas[std::popcount(word.derived & low_bits(bit))];
  return HeaderSet::with_bit(offset);
}

WordPool::Bits WordPool::bits(Id id, unsigned index) const {
  Bits all;
  for (unsigned place = 0; place < 64; ++place) all[place] = bit(id, (index * 64) + place);
  return all;
}

template <class Change>
void SetHeader::edit(unsigned index, uint64_t key, const Change& change) {
  words_[index] = remembered(pool_->edits_, key_for(key, index, words_[index]), [&] {
    WordPool::Bits bits = pool_->bits(words_[index], index);
    change(bits);
    return pool_->id_of(index, bits);
  });
}

SetHeader::SetHeader(WordPool& pool, const Rewrite& so_far, std::optional<Port> in_port, const HeaderSet& entry_ports)
    : pool_(&pool) {
  const Match constants = TracedHeader({}, so_far).certain_bits({});
  auto formula = so_far.formulas.begin();
  for (unsigned index = 0; index < kInputWords; ++index) {
    const Term fixed = constants.in_word(index);
    WordPool::Word word{.value = fixed.value, .fixed = fixed.mask};
    for (; formula != so_far.formulas.end() && formula->first / 64U == index; ++formula) {
      word.derived |= uint64_t{1} << (formula->first % 64);
      word.formulas.push_back(formula->second);
    }
    words_[index] = pool.id_of(std::move(word));
  }
  if (in_port) {
    write(term(field::kInPort, *in_port));
    return;
  }
  // Every condition on the port then says no more than it takes to tell the entry ports apart.
  WordPool::Bits bits = pool.bits(words_[0], 0);
  for (unsigned bit = 0; bit < field::kInPort.width; ++bit) bits[bit] = bits[bit].among_ports(entry_ports);
  words_[0] = pool.id_of(0, bits);
}

SetHeader SetHeader::patchwork(std::span<const std::pair<const SetHeader*, HeaderSet>> parts) {
  SetHeader whole = *parts[0].first;
  WordPool& pool = *whole.pool_;
  for (unsigned index = 0; index < kWords; ++index) {
    if (std::ranges::all_of(parts, [&](const auto& part) { return part.first->words_[index] == whole.words_[index]; }))
      continue;
    WordPool::Bits bits = pool.bits(whole.words_[index], index);
    for (unsigned bit = 0; bit < 64; ++bit) {
      const auto formula = [&](const auto& part) { return pool.bit(part.first->words_[index], (index * 64) + bit); };
      if (std::ranges::all_of(parts, [&](const auto& part) { return formula(part) == bits[bit]; })) continue;
      std::vector<HeaderSet> ones;
      for (const auto& part : parts) ones.push_back(part.second & formula(part));
      bits[bit] = HeaderSet::joined(std::move(ones));
    }
    whole.words_[index] = pool.id_of(index, bits);
  }
  return whole;
}

uint64_t SetHeader::hash(const Header& bits) const {
  uint64_t hash = 0;
  for (size_t index = 0; index < kWords; ++index) {
    if (bits.words[index] != 0 && words_[index] != 0) hash += scramble(uint64_t{words_[index]} << 8 | index);
  }
  return hash;
}

bool SetHeader::same_in(const SetHeader& other, const Header& bits) const {
  for (size_t index = 0; index < kWords; ++index) {
    if (bits.words[index] != 0 && words_[index] != other.words_[index]) return false;
  }
  return true;
}

Rewrite SetHeader::rewrite() const {
  Rewrite all;
  for (unsigned index = 0; index < kWireWords; ++index) {
    const WordPool::Word& one = word(index);
    if (one.fixed != 0) all.constants.set(Term{index, one.value, one.fixed});
    auto formula = one.formulas.begin();
    for_each_one(one.derived, [&](unsigned bit) { all.formulas.emplace_back((index * 64) + bit, *formula++); });
  }
  return TracedHeader({}, all).rewrite();
}

SetHeader SetHeader::only(Slice slice) const {
  SetHeader part(*pool_);
  part.copy(slice, *this, slice);
  return part;
}

void SetHeader::write(const Term& term) {
  const WordPool::Word& before = word(term.word);
  if ((before.fixed & term.mask) == term.mask && (before.value & term.mask) == term.value) return;
  if ((before.derived & ~term.mask) == 0) {
    words_[term.word] =
        pool_->id_of({.value = (before.value & ~term.mask) | term.value, .fixed = before.fixed | term.mask});
    return;
  }
  edit(term.word, key_for(Edit::kWrite, term.value, term.mask), [&](WordPool::Bits& bits) {
    for_each_one(term.mask, [&](unsigned bit) { bits[bit] = truth(has_bit(term.value, bit)); });
  });
}

void SetHeader::fill(Slice slice, bool bit) {
  for_each_piece(slice, [&](Slice piece, unsigned) { write(term(piece, bit ? ~uint64_t{0} : 0)); });
}

void SetHeader::copy(Slice to, const SetHeader& from, Slice source) {
  for_each_piece(to, [&](Slice whole, unsigned first) {
    for_each_piece(source.part(first, whole.width), [&](Slice read, unsigned inner) {
      const Slice written = whole.part(inner, read.width);
      if (const auto value = from.constant(read)) return write(term(written, *value));
      const WordPool::Id id = from.words_[read.word()];
      edit(written.word(), key_for(Edit::kCopy, id, read.offset, read.width, written.offset),
           [&](WordPool::Bits& bits) {
             for (unsigned i = 0; i < read.width; ++i) bits[written.shift() + i] = pool_->bit(id, read.offset + i);
           });
    });
  });
}

void SetHeader::decrement(Slice slice) {
  edit(slice.word(), key_for(Edit::kDecrement, slice.mask()), [&](WordPool::Bits& bits) {
    HeaderSet borrows = HeaderSet::all();
    for_each_one(slice.mask(), [&](unsigned bit) {
      const HeaderSet before = std::exchange(bits[bit], bits[bit] ^ borrows);
      borrows -= before;
    });
  });
}

std::optional<uint64_t> SetHeader::constant(Slice slice) const {
  const WordPool::Word& one = word(slice.word());
  if ((slice.mask() & ~one.fixed) != 0) return std::nullopt;
  return (one.value & slice.mask()) >> slice.shift();
}

uint64_t SetHeader::word_of_packet(const Header& input, unsigned index, uint64_t mask) const {
  const WordPool::Word& one = word(index);
  uint64_t value = one.value | (input.words[index] & ~one.fixed & ~one.derived);
  for_each_one(one.derived & mask, [&](unsigned bit) {
    value |= static_cast<uint64_t>(one.formulas[std::popcount(one.derived & low_bits(bit))].contains(input)) << bit;
  });
  return value & mask;
}

Header SetHeader::of_packet(const Header& input, const Header& bits) const {
  Header packet;
  for (unsigned index = 0; index < kWords; ++index) {
    if (bits.words[index] != 0) packet.words[index] = word_of_packet(input, index, bits.words[index]);
  }
  return packet;
}

uint64_t SetHeader::of_packet(const Header& input, Slice slice) const {
  return word_of_packet(input, slice.word(), slice.mask()) >> slice.shift();
}

HeaderSet SetHeader::where(const Term& term) const {
  const WordPool::Word& one = word(term.word);
  if (((one.value ^ term.value) & term.mask & one.fixed) != 0) return {};
  if ((term.mask & ~one.fixed) == 0) return HeaderSet::all();
  const WordPool::Id id = words_[term.word];
  return remembered(pool_->conditions_, key_for(Condition::kTerm, term.word, id, term.value, term.mask), [&] {
    const uint64_t plain = term.mask & ~one.fixed & ~one.derived;
    HeaderSet derived = HeaderSet::all();
    for_each_one(term.mask & one.derived, [&](unsigned bit) {
      const HeaderSet ones = pool_->bit(id, (term.word * 64) + bit);
      derived = has_bit(term.value, bit) ? derived & ones : derived - ones;
    });
    return plain == 0 ? derived : derived & HeaderSet(Match{Term{term.word, term.value & plain, plain}});
  });
}

HeaderSet SetHeader::where(std::span<const Match> matches) const {
  uint64_t key = key_for(Condition::kMatches);
  for (const Match& match : matches) {
    key = scramble(key + 1);
    for (const auto& [index, value, mask] : match.terms()) key = key_for(key, index, words_[index], value, mask);
  }
  return remembered(pool_->conditions_, key, [&] {
    std::vector<HeaderSet> each;
    for (const Match& match : matches) {
      HeaderSet& all = each.emplace_back(HeaderSet::all());
      for (const Term& term : match.terms()) all &= where(term);
    }
    return HeaderSet::joined(std::move(each));
  });
}

HeaderSet SetHeader::where(const HeaderSet& set, const Header& bits) const {
  Cube constants;
  Header derived;
  for (unsigned index = 0; index < kWords; ++index) {
    if (bits.words[index] == 0) continue;
    const WordPool::Word& one = word(index);
    constants.narrow(Term{index, one.value & bits.words[index], one.fixed & bits.words[index]});
    derived.words[index] = one.derived & bits.words[index];
  }
  return set.given(
      constants, derived, [&](unsigned bit) { return pool_->bit(words_[bit / 64], bit); }, pool_->substitutions_);
}

HeaderSet SetHeader::where_equal(const SetHeader& other, Slice slice) const {
  const WordPool::Id ours = words_[slice.word()];
  const WordPool::Id theirs = other.words_[slice.word()];
  if (ours == theirs) return HeaderSet::all();
  if (const auto value = other.constant(slice)) return where(term(slice, *value));
  if (const auto value = constant(slice)) return other.where(term(slice, *value));
  return remembered(pool_->conditions_, key_for(Condition::kEqual, ours, theirs, slice.offset, slice.width), [&] {
    HeaderSet equal = HeaderSet::all();
    for (unsigned bit = slice.offset; bit < slice.offset + slice.width; ++bit)
      equal -= pool_->bit(ours, bit) ^ pool_->bit(theirs, bit);
    return equal;
  });
}

}  // namespace flowproof::flocking
