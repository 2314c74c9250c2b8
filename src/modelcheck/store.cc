#include "modelcheck/store.h"

#include "base/error.h"
#include "base/random.h"

namespace flowproof::check {

size_t KeyTable::position(uint64_t key) const {
  const uint64_t hash = scramble(key);
  const size_t mask = index_.size() - 1;
  for (size_t at = hash & mask;; at = (at + 1) & mask) {
    const Id entry = index_[at];
    if (entry == kAbsent || ((entry & low_bits(kTagBits)) == tag_of(hash) && keys_[entry >> kTagBits] == key))
      return at;
  }
}

void KeyTable::prefetch(uint64_t key) const { __builtin_prefetch(&index_[scramble(key) & (index_.size() - 1)]); }

std::pair<Id, bool> KeyTable::add(uint64_t key) {
  const size_t at = position(key);
  if (index_[at] != kAbsent) return {index_[at] >> kTagBits, false};
  if (keys_.size() == kAbsent >> kTagBits)
    throw Error("the search has more than 268 million states; lower --max-states or --memory-limit");
  const auto id = static_cast<Id>(keys_.size());
  index_[at] = id << kTagBits | tag_of(scramble(key));
  keys_.push_back(key);
  if (keys_.size() * 2 > index_.size()) {
    // The old index goes first, so that the two never take memory together.
    const size_t larger = index_.size() * 2;
    index_ = std::vector<Id>();
    index_.assign(larger, kAbsent);
    Id number = 0;
    for (const uint64_t known : keys_) {
      size_t free = scramble(known) & (larger - 1);
      while (index_[free] != kAbsent) free = (free + 1) & (larger - 1);
      index_[free] = number++ << kTagBits | tag_of(scramble(known));
    }
  }
  return {id, true};
}

void Store::unpack(Id id, Tree& tree, State& state) const {
  tree.resize(2 * width_);
  for (size_t node = 1; node < width_; ++node) {
    const uint64_t children = node == 1 ? roots_[id] : pairs_[tree[node]];
    tree[2 * node] = static_cast<Id>(children >> 32);
    tree[(2 * node) + 1] = static_cast<Id>(children);
  }
  state.assign(tree.begin() + static_cast<ptrdiff_t>(width_), tree.end());
}

bool Store::sketch(const State& state, const Tree& like, Tree& tree) const {
  tree.resize(2 * width_);
  std::ranges::copy(state, &tree[width_]);
  for (size_t node = width_ - 1; node > 1; --node) {
    const Id left = tree[2 * node];
    const Id right = tree[(2 * node) + 1];
    if (!like.empty() && left == like[2 * node] && right == like[(2 * node) + 1]) {
      tree[node] = like[node];
    } else if (left == KeyTable::kAbsent || right == KeyTable::kAbsent) {
      tree[node] = KeyTable::kAbsent;
    } else {
      tree[node] = pairs_.find(pair_of(left, right));
    }
  }
  return tree[2] != KeyTable::kAbsent && tree[3] != KeyTable::kAbsent;
}

uint64_t Store::complete(Tree& tree) {
  for (size_t node = width_ - 1; node > 1; --node) {
    if (tree[node] == KeyTable::kAbsent) tree[node] = pairs_.add(pair_of(tree[2 * node], tree[(2 * node) + 1])).first;
  }
  return key_of(tree);
}

bool Store::add(uint64_t key, Id parent) {
  const bool is_new = roots_.add(key).second;
  if (is_new) parents_.push_back(parent);
  return is_new;
}

}  // namespace flowproof::check
