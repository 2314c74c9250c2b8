// The header of a whole set of packets on their way through a switch. Each bit is a constant, or as it was when the
// packets entered the network, or a formula over what they entered with.
//
// Equal words are stored once, so a header is a row of small numbers: cheap to copy, to compare and to remember by.
#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <optional>

#include "base/random.h"
#include "paths/traced_header.h"

namespace flowproof::flocking {

// The words of some headers, and what has been worked out about them. It must outlive those headers.
class WordPool {
 public:
  WordPool() { id_of({.fixed = ~uint64_t{0}}); }

  size_t size() const { return words_.size() + edits_.size() + conditions_.size(); }
  // They are large, and mostly wanted again only in the same table.
  void forget_substitutions() { substitutions_ = {}; }
  size_t substitutions() const { return substitutions_.size(); }

 private:
  friend class SetHeader;
  using Id = uint32_t;  // 0 is all zeros

  struct Word {
    uint64_t value = 0;  // of the fixed bits
    uint64_t fixed = 0;
    uint64_t derived = 0;
    std::vector<HeaderSet> formulas;  // of the derived bits, lowest first

    bool operator==(const Word&) const = default;
  };
  using Bits = std::array<HeaderSet, 64>;

  Id id_of(Word word);
  Id id_of(unsigned index, const Bits& bits);
  HeaderSet bit(Id id, unsigned offset) const;
  Bits bits(Id id, unsigned index) const;

  std::deque<Word> words_;
  boost::unordered_flat_map<uint64_t, Id> by_hash_;
  boost::unordered_flat_map<uint64_t, Id> edits_;
  boost::unordered_flat_map<uint64_t, HeaderSet> conditions_;
  HeaderSet::Memory substitutions_;
};

class SetHeader {
 public:
  explicit SetHeader(WordPool& pool) : pool_(&pool) {}  // all zeros
  // As packets come to a switch. Without `in_port`, they come by any of `entry_ports`.
  SetHeader(WordPool& pool, const Rewrite& so_far, std::optional<Port> in_port, const HeaderSet& entry_ports);
  // The header of each part, for the packets of its set. The sets must be disjoint.
  static SetHeader patchwork(std::span<const std::pair<const SetHeader*, HeaderSet>> parts);

  bool operator==(const SetHeader&) const = default;
  // These two look at the words that hold any of `bits`.
  uint64_t hash(const Header& bits) const;
  bool same_in(const SetHeader& other, const Header& bits) const;
  Rewrite rewrite() const;
  // A header that has this slice, and zeros elsewhere.
  SetHeader only(Slice slice) const;

  void write(const Term& term);
  void fill(Slice slice, bool bit);
  void copy(Slice to, const SetHeader& from, Slice source);
  void decrement(Slice slice);

  // For a slice that lies in one word; null unless all packets have the same value there.
  std::optional<uint64_t> constant(Slice slice) const;
  // These bits of the one packet that entered as `input`.
  Header of_packet(const Header& input, const Header& bits) const;
  uint64_t of_packet(const Header& input, Slice slice) const;

  // These give sets of entering headers: those that now match, or are in a set that reads only `bits`.
  HeaderSet where(const Term& term) const;
  HeaderSet where(std::span<const Match> matches) const;
  HeaderSet where(const HeaderSet& set, const Header& bits) const;
  // For a slice that lies in one word.
  HeaderSet where_equal(const SetHeader& other, Slice slice) const;

 private:
  const WordPool::Word& word(unsigned index) const { return pool_->words_[words_[index]]; }
  uint64_t word_of_packet(const Header& input, unsigned index, uint64_t mask) const;
  // Changes the bits of one word. `key` stands for the change.
  template <class Change>
  void edit(unsigned index, uint64_t key, const Change& change);

  WordPool* pool_;
  std::array<WordPool::Id, kWords> words_{};
};

// For keys that stand for several numbers.
template <class... Values>
uint64_t key_for(Values... values) {
  uint64_t key = 0;
  ((key = scramble(key + 0x9e3779b97f4a7c15) ^ static_cast<uint64_t>(values)), ...);
  return scramble(key);
}

}  // namespace flowproof::flocking
