// Sets of headers, as binary decision diagrams with one variable for each header bit.
//
// BuDDy has one manager for the whole process, so sets must be used by one thread at a time. An operation that would
// pass the limit on nodes throws TooComplex, and leaves every existing set as it was.
#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <functional>
#include <utility>
#include <vector>

#include "base/error.h"
#include "model/match.h"

namespace flowproof {

class TooComplex : public Error {
 public:
  using Error::Error;
};

class HeaderSet;
using BitFormula = std::pair<uint16_t, HeaderSet>;  // a header bit, and the packets for which it is 1

class HeaderSet {
 public:
  HeaderSet() = default;  // empty
  explicit HeaderSet(const Match& match);
  HeaderSet(const HeaderSet& other) : HeaderSet(other.root_) {}
  HeaderSet(HeaderSet&& other) noexcept : root_(std::exchange(other.root_, 0)) {}
  HeaderSet& operator=(HeaderSet other) noexcept {
    std::swap(root_, other.root_);
    return *this;
  }
  ~HeaderSet();

  static HeaderSet all() { return HeaderSet(1); }
  static HeaderSet with_bit(unsigned offset);
  static HeaderSet any_of(std::span<const Match> matches);
  // Far quicker than joining them one by one.
  static HeaderSet any_of(std::vector<const Match*> matches);
  static HeaderSet joined(std::vector<HeaderSet> sets);
  // Leaves out the bit patterns that no frame has, as far as rules could tell them from real ones.
  static const HeaderSet& real_packets();

  bool empty() const { return root_ == 0; }
  bool is_all() const { return root_ == 1; }
  bool operator==(const HeaderSet&) const = default;
  HeaderSet operator&(const HeaderSet& other) const;
  HeaderSet operator|(const HeaderSet& other) const;
  HeaderSet operator-(const HeaderSet& other) const;
  HeaderSet operator^(const HeaderSet& other) const;
  HeaderSet operator~() const { return all() - *this; }
  HeaderSet& operator&=(const HeaderSet& other) { return *this = *this & other; }
  HeaderSet& operator|=(const HeaderSet& other) { return *this = *this | other; }
  HeaderSet& operator-=(const HeaderSet& other) { return *this = *this - other; }

  // The headers that are in the set once these bits have been written to them.
  HeaderSet given(const Match& constants) const;
  HeaderSet given(std::span<const BitFormula> formulas) const;
  // Both at once. Calls that share a `memory` share their work; the formulas must live as long as it does.
  using Formula = std::function<HeaderSet(unsigned bit)>;
  using Memory = boost::unordered_flat_map<uint64_t, std::pair<HeaderSet, HeaderSet>>;
  HeaderSet given(const Cube& constants, const Header& derived, const Formula& formula, Memory& memory) const;
  bool depends_on_port() const;
  // All headers with an input port that some member has.
  HeaderSet ports() const;
  // The lowest ports of a set that speaks of nothing else.
  std::vector<Port> list_ports(size_t limit = SIZE_MAX) const;
  // The same set for headers whose input port is one of `ports`. It says no more about the port than that takes.
  HeaderSet among_ports(const HeaderSet& ports) const;

  bool contains(const Header& header) const;
  // Changes `header` as little as it takes, bit by bit, to make it a member. The set must not be empty.
  void adjust(Header& header) const;
  // A member that is a real packet, and an ordinary one if possible.
  Header example() const;
  // The same real packets, in fewer words.
  HeaderSet simplified() const;
  // Disjoint matches within the set; all of it, if there are fewer than `limit`.
  std::vector<Match> matches(size_t limit) const;

  // The diagram itself. Nodes 0 and 1 are "no" and "yes". The four bits of a nibble are always tested in a row.
  struct Node {
    unsigned bit = 0;
    int low = 0;
    int high = 0;
  };
  int root() const { return root_; }
  static Node node(int id);

 private:
  explicit HeaderSet(int root);
  class Trie;
  class Substitution;

  int root_ = 0;
};

// Bounds the diagram nodes that may exist while it lives.
class NodeLimit {
 public:
  explicit NodeLimit(int nodes);
  NodeLimit(const NodeLimit&) = delete;
  NodeLimit& operator=(const NodeLimit&) = delete;
  ~NodeLimit();
};

}  // namespace flowproof
