#pragma once

#include <algorithm>
#include <boost/container/small_vector.hpp>
#include <initializer_list>
#include <span>

#include "model/header.h"

namespace flowproof {

// A set of headers, given by the bits that it fixes. Sparse: this is how rules are stored.
class Match {
 public:
  Match() = default;
  Match(std::initializer_list<Term> terms);

  // Fixes more bits; where they were fixed already, the new value stands.
  Match& set(const Term& term);
  Match& set(const Match& other);
  Match& set(Slice slice, uint64_t value) { return set(term(slice, value)); }

  // In word order, one to a word.
  std::span<const Term> terms() const { return {terms_.data(), terms_.size()}; }
  // For a slice that lies in one word.
  uint64_t value(Slice slice) const { return (in_word(slice.word()).value & slice.mask()) >> slice.shift(); }
  uint64_t mask(Slice slice) const { return (in_word(slice.word()).mask & slice.mask()) >> slice.shift(); }
  bool fixes(Slice slice, uint64_t to) const { return mask(slice) == low_bits(slice.width) && value(slice) == to; }
  Term in_word(unsigned word) const {
    for (const Term& term : terms_) {
      if (term.word == word) return term;
    }
    return {.word = word};
  }

  bool matches(const Header& header) const {
    return std::ranges::all_of(terms_, [&](const Term& term) { return header.has(term); });
  }
  bool overlaps(const Match& other) const;
  // Whether every header of `other` is one of ours.
  bool covers(const Match& other) const;
  // The wider match that fixes only those of our bits that are set in `bits`.
  Match keep(const Header& bits) const;
  void write_to(Header& header) const {
    for (const Term& term : terms_) header.write(term);
  }

  bool operator==(const Match& other) const { return std::ranges::equal(terms(), other.terms()); }

 private:
  boost::container::small_vector<Term, 3> terms_;
};

// The same kind of set, dense: this is how searches hold the region that they work on.
struct Cube {
  Header value;
  Header mask;

  Cube() = default;
  explicit Cube(const Match& match) { narrow(match); }

  void narrow(const Term& term) {
    value.write(term);
    mask.words[term.word] |= term.mask;
  }
  void narrow(const Match& match) {
    for (const Term& term : match.terms()) narrow(term);
  }
  bool overlaps(const Match& match) const {
    return std::ranges::all_of(match.terms(), [&](const Term& term) {
      return ((value.words[term.word] ^ term.value) & term.mask & mask.words[term.word]) == 0;
    });
  }
  bool inside(const Match& match) const {
    return std::ranges::all_of(
        match.terms(), [&](const Term& term) { return (term.mask & ~mask.words[term.word]) == 0 && value.has(term); });
  }
  void write_to(Header& header) const {
    for (size_t i = 0; i < kWords; ++i) header.words[i] = (header.words[i] & ~mask.words[i]) | value.words[i];
  }
};

// The packets that a field exists in. An action on a field does nothing to other packets.
enum class Protocol : uint8_t {
  kAny,
  kVlan,
  kMpls,
  kArp,
  kIp,
  kIpv4,
  kIpv6,
  kTcp,
  kUdp,
  kSctp,
  kAnyPorts,
  kIcmpv4,
  kIcmpv6,
  kNeighbourDiscovery,
  kNeighbourSolicit,
  kNeighbourAdvert,
};

// Those packets, as a union of matches.
std::span<const Match> packets_of(Protocol protocol);

inline bool matches_any(std::span<const Match> matches, const Header& header) {
  return std::ranges::any_of(matches, [&](const Match& match) { return match.matches(header); });
}

}  // namespace flowproof
