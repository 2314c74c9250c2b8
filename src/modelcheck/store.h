// The states seen so far, exactly and in a few dozen bytes each. A state is a binary tree of pairs of numbers, and all
// states share all pairs but the root (Laarman, van de Pol and Weber, "Parallel Recursive State Compression for Free").
#pragma once

#include "modelcheck/layout.h"

namespace flowproof::check {

// Numbers 64-bit keys in the order of their arrival.
class KeyTable {
 public:
  static constexpr Id kAbsent = UINT32_MAX;

  Id find(uint64_t key) const {
    const Id entry = index_[position(key)];
    return entry == kAbsent ? kAbsent : entry >> kTagBits;
  }
  // The key's number, and whether it is new.
  std::pair<Id, bool> add(uint64_t key);
  void prefetch(uint64_t key) const;
  uint64_t operator[](Id id) const { return keys_[id]; }
  size_t size() const { return keys_.size(); }

 private:
  // An entry of the index ends in a few bits of its key's hash, which spare most looks at the wrong key.
  static constexpr unsigned kTagBits = 4;

  static Id tag_of(uint64_t hash) { return static_cast<Id>(hash >> (64 - kTagBits)); }
  size_t position(uint64_t key) const;

  std::deque<uint64_t> keys_;
  std::vector<Id> index_ = std::vector<Id>(1024, kAbsent);
};

class Store {
 public:
  // The words of a state, from index `width`, under the pairs that join them; node i has the children 2i and 2i + 1.
  using Tree = std::vector<Id>;

  explicit Store(size_t width) : width_(width) {}

  size_t size() const { return roots_.size(); }
  void unpack(Id id, Tree& tree, State& state) const;
  // Builds the tree of a state from the pairs that are stored already, and returns whether all were. Only what differs
  // from `like`, which is an unpacked state or empty, is looked up. Several threads may call it.
  bool sketch(const State& state, const Tree& like, Tree& tree) const;
  // Stores the pairs that a sketch lacks, and gives the state's key.
  uint64_t complete(Tree& tree);
  static uint64_t key_of(const Tree& whole) { return pair_of(whole[2], whole[3]); }
  uint64_t pack(const State& state, const Tree& like) {
    return sketch(state, like, scratch_) ? key_of(scratch_) : complete(scratch_);
  }

  bool contains(uint64_t key) const { return roots_.find(key) != KeyTable::kAbsent; }
  void prefetch(uint64_t key) const { roots_.prefetch(key); }
  // States are numbered in the order of their arrival. Returns whether this one is new.
  bool add(uint64_t key, Id parent);
  Id parent(Id id) const { return parents_[id]; }

 private:
  size_t width_;
  Tree scratch_;
  KeyTable pairs_;
  KeyTable roots_;
  std::deque<Id> parents_;
};

}  // namespace flowproof::check
