#include "model/classifier.h"

#include <limits>
#include <mutex>

#include "base/parallel.h"

namespace flowproof {

bool comes_before(const Rule* a, const Rule* b) {
  if (a->priority != b->priority) return a->priority > b->priority;
  if (a->line != b->line) return a->line < b->line;
  return std::ranges::lexicographical_compare(a->match.terms(), b->match.terms());
}

namespace {

// The bits that `a` and `b` both fix, to the same value.
Term agreement(const Term& a, const Term& b) {
  const uint64_t mask = a.mask & b.mask & ~(a.value ^ b.value);
  return {.word = a.word, .value = a.value & mask, .mask = mask};
}

// Counts, for each of a word's 64 bits, how many of the added words have it: eight counters to a machine word.
class BitCounts {
 public:
  static constexpr size_t kCapacity = 255;
  void add(uint64_t bits) {
    for (unsigned lane = 0; lane < 8; ++lane) lanes_[lane] += (bits >> lane) & 0x0101010101010101;
  }
  unsigned of(unsigned bit) const { return (lanes_[bit % 8] >> (bit / 8 * 8)) & 0xff; }

 private:
  std::array<uint64_t, 8> lanes_{};
};

// The bit that leaves a query the fewest rules to look at, judging by every `stride`th rule.
std::optional<uint16_t> best_split(RuleSpan rules, size_t stride) {
  struct Tally {
    uint32_t word;
    BitCounts zeros, ones;
  };
  boost::container::small_vector<Tally, 8> tallies;
  unsigned sampled = 0;
  for (size_t i = 0; i < rules.size(); i += stride, ++sampled) {
    for (const Term& term : rules[i]->match.terms()) {
      auto tally = std::ranges::find(tallies, term.word, &Tally::word);
      if (tally == tallies.end()) tally = tallies.insert(tally, {.word = term.word});
      tally->zeros.add(term.mask & ~term.value);
      tally->ones.add(term.value);
    }
  }
  std::optional<uint16_t> best;
  unsigned best_score = 0;
  for (const Tally& tally : tallies) {
    // From the top, so that of equally good bits we take the one that short prefixes fix too.
    for (unsigned bit = 64; bit-- > 0;) {
      const unsigned zeros = tally.zeros.of(bit);
      const unsigned ones = tally.ones.of(bit);
      const unsigned fixed = zeros + ones;
      // Pairs that the bit proves disjoint count most; parting those that fix it from the rest helps a little.
      const unsigned score = (8 * zeros * ones) + (fixed * (sampled - fixed));
      if (score > best_score) {
        best_score = score;
        best = (tally.word * 64) + bit;
      }
    }
  }
  return best;
}

// A bit on which some two of the rules differ.
std::optional<uint16_t> any_split(RuleSpan rules) {
  for (const Rule* rule : rules) {
    if (!(rule->match == rules[0]->match)) return best_split(std::array{rules[0], rule}, 1);
  }
  return std::nullopt;
}

}  // namespace

class Classifier::Builder {
 public:
  // Duplicates are dropped from the tree, and gathered here.
  std::vector<const Rule*> replaced;

  std::unique_ptr<Node> build(std::vector<const Rule*> rules, unsigned threads) {
    if (rules.empty()) return nullptr;
    auto node = std::make_unique<Node>();
    std::optional<uint16_t> bit;
    if (rules.size() > kLeafRules) {
      bit = best_split(rules, (rules.size() / kSample) + 1);
      if (!bit) bit = any_split(rules);
    }
    if (!bit) drop_duplicates(rules);
    if (rules.size() <= kLeafRules) {
      node->rules = std::move(rules);
      fill_leaf(*node);
    } else {
      node->bit = bit.value_or(kNoBit);
      split(*node, rules, threads);
    }
    return node;
  }

  static void fill_leaf(Node& leaf) {
    boost::container::small_vector<Term, 8> common;  // for each word that any rule uses
    leaf.top_priority = 0;
    leaf.bottom_priority = UINT16_MAX;
    std::ranges::transform(leaf.rules, leaf.priorities.begin(), &Rule::priority);
    for (const Rule* rule : leaf.rules) {
      leaf.admit(rule->priority);
      for (const Term& term : rule->match.terms()) {
        if (std::ranges::find(common, term.word, &Term::word) == common.end()) common.push_back(term);
      }
    }
    leaf.columns.assign(common.size(), {});
    leaf.shared = {};
    for (size_t i = 0; i < common.size(); ++i) {
      LeafColumn& column = leaf.columns[i];
      column.word = common[i].word;
      for (size_t row = 0; row < leaf.rules.size(); ++row) {
        const Term term = leaf.rules[row]->match.in_word(column.word);
        column.values[row] = term.value;
        column.masks[row] = term.mask;
        common[i] = agreement(common[i], term);
      }
      if (worth(common[i]) > worth(leaf.shared)) leaf.shared = common[i];
    }
  }

 private:
  static constexpr size_t kSample = 96;
  static constexpr size_t kWorthAThread = 512;
  static_assert(kSample <= BitCounts::kCapacity);

  // Nearly every rule fixes the Ethernet type, and to the same value, so those bits rule out little.
  static int worth(const Term& term) {
    return std::popcount(term.word == field::kEthType.word() ? term.mask & ~field::kEthType.mask() : term.mask);
  }

  void split(Node& node, RuleSpan rules, unsigned threads) {
    std::array<std::vector<const Rule*>, 3> parts;
    for (size_t i = 0; i < rules.size(); ++i) {
      parts[node.bit == kNoBit ? i % parts.size() : side_of(*rules[i], node.bit)].push_back(rules[i]);
    }
    parallel_for(parts.size(), rules.size() > kWorthAThread ? threads : 1,
                 [&](size_t side) { node.children[side] = build(std::move(parts[side]), threads); });
    std::optional<Term> shared;
    for (const auto& child : node.children) {
      if (!child) continue;
      node.admit(child->top_priority);
      node.admit(child->bottom_priority);
      if (!shared) shared = child->shared;
      shared = shared->word == child->shared.word ? agreement(*shared, child->shared) : Term{};
    }
    node.shared = shared.value_or(Term{});
  }

  // Equal matches always fall on the same side, so duplicates meet here, still in the order given.
  void drop_duplicates(std::vector<const Rule*>& rules) {
    std::ranges::stable_sort(rules, std::greater(), &Rule::priority);
    std::vector<const Rule*> kept;
    kept.reserve(rules.size());
    for (size_t i = 0; i < rules.size(); ++i) {
      bool outlived = false;
      for (size_t later = i + 1; !outlived && later < rules.size() && rules[later]->priority == rules[i]->priority;
           ++later) {
        outlived = rules[later]->same_entry(*rules[i]);
      }
      if (outlived) {
        const std::scoped_lock lock(mutex_);
        replaced.push_back(rules[i]);
      } else {
        kept.push_back(rules[i]);
      }
    }
    rules = std::move(kept);
  }

  std::mutex mutex_;
};

size_t Classifier::side_of(const Rule& rule, uint16_t bit) {
  const Term term = rule.match.in_word(bit / 64U);
  return (term.mask >> (bit % 64) & 1) == 0 ? kDontCare : term.value >> (bit % 64) & 1;
}

std::vector<const Rule*> Classifier::load(std::vector<const Rule*> rules, unsigned threads) {
  for (const Rule* rule : rules) {
    for (const Term& term : rule->match.terms()) matched_bits_.words[term.word] |= term.mask;
  }
  Builder builder;
  size_ = rules.size();
  root_ = builder.build(std::move(rules), threads);
  size_ -= builder.replaced.size();
  inserts_since_load_ = 0;
  return std::move(builder.replaced);
}

void Classifier::insert(const Rule* rule) {
  // Splits chosen for the first rules may suit later ones badly. Starting afresh whenever most rules are new keeps
  // the tree good at a constant amortised cost.
  if (++inserts_since_load_ > std::max(size_ * 2 / 3, 4 * kLeafRules)) {
    std::vector<const Rule*> rules = all();
    rules.push_back(rule);
    load(std::move(rules));
    return;
  }
  ++size_;
  for (const Term& term : rule->match.terms()) matched_bits_.words[term.word] |= term.mask;
  std::unique_ptr<Node>* slot = &root_;
  while (*slot && (*slot)->bit != kLeaf) {
    Node& node = **slot;
    node.admit(rule->priority);
    node.shared = agreement(node.shared, rule->match.in_word(node.shared.word));
    slot = &node.children[node.bit == kNoBit ? size_ % node.children.size() : side_of(*rule, node.bit)];
  }
  std::vector<const Rule*> rules;
  if (*slot) rules = std::move((*slot)->rules);
  rules.push_back(rule);
  Builder builder;
  *slot = builder.build(std::move(rules), 1);
  size_ -= builder.replaced.size();
}

void Classifier::erase(const Rule* rule) {
  if (erase(root_, rule)) --size_;
}

bool Classifier::erase(std::unique_ptr<Node>& node, const Rule* rule) {
  if (!node) return false;
  bool erased = false;
  if (node->bit == kLeaf) {
    erased = std::erase(node->rules, rule) != 0;
    if (erased) Builder::fill_leaf(*node);
  } else if (node->bit == kNoBit) {
    erased = std::ranges::any_of(node->children, [&](auto& child) { return erase(child, rule); });
  } else {
    erased = erase(node->children[side_of(*rule, node->bit)], rule);
  }
  if (node->rules.empty() && !node->children[0] && !node->children[1] && !node->children[2]) node.reset();
  return erased;
}

const Rule* Classifier::find(const Rule& like) const { return find(root_.get(), like); }

const Rule* Classifier::find(const Node* node, const Rule& like) {
  while (node != nullptr && node->bit < kNoBit) node = node->children[side_of(like, node->bit)].get();
  if (node == nullptr || node->top_priority < like.priority) return nullptr;
  for (const Rule* rule : node->rules) {
    if (rule->same_entry(like)) return rule;
  }
  for (const auto& child : node->children) {
    if (const Rule* rule = find(child.get(), like)) return rule;
  }
  return nullptr;
}

std::vector<const Rule*> Classifier::overlapping(const Cube& cube, int floor) const {
  std::vector<const Rule*> rules;
  overlapping(cube, floor, [&](const Rule* rule) { rules.push_back(rule); });
  std::ranges::sort(rules, comes_before);
  return rules;
}

}  // namespace flowproof
