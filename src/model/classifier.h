// The rules of one table, indexed to answer "which rules overlap this set of headers?", a packet being a set of one.
//
// It is a tree that splits on one bit at a time, three ways: the rules that want 0, those that want 1, and those that
// do not care. No rule is stored twice, so memory is linear and a change touches one leaf. Leaves are scanned with
// vector instructions. Answers are exact; only speed depends on how well the rules split. Queries may run in parallel.
#pragma once

#include <array>
#include <bit>
#include <memory>
#include <vector>

#include "model/leaf_scan.h"
#include "model/rule.h"

namespace flowproof {

class Classifier {
 public:
  // Replaces the contents. Of rules that are the same entry the last stays; the others are returned.
  std::vector<const Rule*> load(std::vector<const Rule*> rules, unsigned threads = 1);
  // The caller keeps the rule alive until it is erased.
  void insert(const Rule* rule);
  void erase(const Rule* rule);
  // The rule that is the same entry as `like`, or null.
  const Rule* find(const Rule& like) const;

  size_t size() const { return size_; }
  // Every bit that some rule has matched on.
  const Header& matched_bits() const { return matched_bits_; }

  // Calls visit(rule) for each rule of priority `floor` to `ceiling` that overlaps the cube, in no particular order.
  // The visitor may raise `floor` as it goes.
  template <class Visit>
  void overlapping(const Cube& cube, const int& floor, const Visit& visit, int ceiling = UINT16_MAX) const {
    if (root_) descend(*root_, {cube.value, cube.mask, floor, ceiling}, visit);
  }
  template <class Visit>
  void matching(const Header& header, const int& floor, const Visit& visit) const {
    if (root_) descend(*root_, {header, kEveryBit, floor, UINT16_MAX}, visit);
  }
  // Highest priority first; equal priorities in an order that depends on the rules alone.
  std::vector<const Rule*> overlapping(const Cube& cube, int floor = 0) const;
  std::vector<const Rule*> all() const { return overlapping(Cube()); }

 private:
  static constexpr uint16_t kLeaf = 0xffff;
  static constexpr uint16_t kNoBit = 0xfffe;  // equal matches, shared out among children only to keep leaves small
  static constexpr size_t kDontCare = 2;
  static constexpr Header kEveryBit = [] {
    Header bits;
    bits.words.fill(~uint64_t{0});
    return bits;
  }();

  struct Node {
    uint16_t bit = kLeaf;
    uint16_t top_priority = 0;              // never too low
    uint16_t bottom_priority = UINT16_MAX;  // never too high
    // Bits of one word that all rules below agree on: most subtrees are ruled out by these alone.
    Term shared;
    std::array<std::unique_ptr<Node>, 3> children;
    std::vector<const Rule*> rules;
    std::vector<LeafColumn> columns;
    std::array<uint16_t, kLeafRules> priorities{};

    void admit(uint16_t priority) {
      top_priority = std::max(top_priority, priority);
      bottom_priority = std::min(bottom_priority, priority);
    }
  };
  struct Query {
    const Header& value;
    const Header& mask;
    const int& floor;
    int ceiling;
  };
  class Builder;

  template <class Visit>
  static void descend(const Node& node, const Query& query, const Visit& visit) {
    const auto& [value, mask, floor, ceiling] = query;
    const Term& shared = node.shared;
    if (node.top_priority < floor || node.bottom_priority > ceiling ||
        ((value.words[shared.word] ^ shared.value) & shared.mask & mask.words[shared.word]) != 0) {
      return;
    }
    if (node.bit == kLeaf) {
      uint32_t hits = scan_leaf(node.columns, node.rules.size(), value.words.data(), mask.words.data());
      for (; hits != 0; hits &= hits - 1) {
        const size_t row = std::countr_zero(hits);
        if (node.priorities[row] >= floor && node.priorities[row] <= ceiling) visit(node.rules[row]);
      }
      return;
    }
    size_t ruled_out = node.children.size();
    if (node.bit != kNoBit && (mask.words[node.bit / 64] >> (node.bit % 64) & 1) != 0) {
      ruled_out = ~value.words[node.bit / 64] >> (node.bit % 64) & 1;
    }
    for (size_t side = 0; side < node.children.size(); ++side) {
      if (side != ruled_out && node.children[side]) descend(*node.children[side], query, visit);
    }
  }
  static size_t side_of(const Rule& rule, uint16_t bit);
  static bool erase(std::unique_ptr<Node>& node, const Rule* rule);
  static const Rule* find(const Node* node, const Rule& like);

  std::unique_ptr<Node> root_;
  Header matched_bits_;
  size_t size_ = 0;
  size_t inserts_since_load_ = 0;
};

// The order of `Classifier::overlapping`.
bool comes_before(const Rule* a, const Rule* b);

}  // namespace flowproof
