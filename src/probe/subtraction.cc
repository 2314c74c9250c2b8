#include "probe/subtraction.h"

namespace flowproof {
namespace {

enum class Role : uint8_t { kAbove, kAlike, kOther };

struct Entry {
  const Rule* rule;
  Role role;
};

// Looks for a part of a cube where the first entry that matches has the role kOther.
class Subtraction {
 public:
  Subtraction(const Cube& region, bool miss_counts, size_t& budget)
      : cube(region), miss_counts_(miss_counts), budget_(budget) {}

  Cube cube;
  std::vector<Entry> blockers;  // the entries that were found in the way
  bool met_miss = false;

  // Null if the budget ran out.
  std::optional<bool> search(std::vector<Entry> entries) {
    stack_ = std::move(entries);
    const bool found = descend(0, stack_.size());
    return found || budget_ > 0 ? std::optional(found) : std::nullopt;
  }

 private:
  unsigned free_bits(const Match& match) const {
    unsigned count = 0;
    for (const Term& term : match.terms()) count += std::popcount(term.mask & ~cube.mask.words[term.word]);
    return count;
  }

  bool descend(size_t begin, size_t end) {
    budget_ -= std::min(budget_, end - begin + 1);
    if (budget_ == 0) return false;
    const size_t first = stack_.size();
    bool covered = false;
    for (size_t i = begin; i < end && !covered; ++i) {
      const Entry entry = stack_[i];
      if (!cube.overlaps(entry.rule->match)) continue;
      stack_.push_back(entry);
      covered = cube.inside(entry.rule->match);
    }
    const bool found = decide(first, covered);
    stack_.resize(first);
    return found;
  }

  // The entries from `first` on are those that overlap the cube; if `covered`, the last one covers it.
  bool decide(size_t first, bool covered) {
    const std::span<const Entry> entries = std::span(stack_).subspan(first);
    const auto other = std::ranges::find(entries, Role::kOther, &Entry::role);
    if (other == entries.end() && (covered || !miss_counts_)) {
      const bool one_suffices = covered && entries.back().role == Role::kAbove;
      blockers.insert(blockers.end(), one_suffices ? entries.end() - 1 : entries.begin(), entries.end());
      met_miss |= !covered;
      return false;
    }
    if (other == entries.begin()) {
      if (!entries.empty()) cube.narrow(other->rule->match);
      return true;
    }
    // The blocker that leaves the fewest ways around it.
    const Entry blocker = *std::ranges::min_element(entries.begin(), other, {},
                                                    [&](const Entry& entry) { return free_bits(entry.rule->match); });
    return go_around(blocker, first);
  }

  bool go_around(const Entry& blocker, size_t first) {
    const size_t end = stack_.size();
    boost::container::small_vector<std::pair<uint32_t, uint64_t>, 4> fixed;
    for (const Term& term : blocker.rule->match.terms()) {
      const uint64_t free = term.mask & ~cube.mask.words[term.word];
      fixed.emplace_back(term.word, free);
      for (uint64_t rest = free; rest != 0 && budget_ > 0;) {
        const uint64_t bit = std::bit_floor(rest);
        rest ^= bit;
        cube.narrow(Term{term.word, ~term.value & bit, bit});
        if (descend(first, end)) return true;
        cube.narrow(Term{term.word, term.value & bit, bit});
      }
    }
    for (const auto& [word, bits] : fixed) {
      cube.mask.words[word] &= ~bits;
      cube.value.words[word] &= ~bits;
    }
    blockers.push_back(blocker);
    return false;
  }

  bool miss_counts_;
  size_t& budget_;
  std::vector<Entry> stack_;
};

std::vector<const Rule*> rules_of(const std::vector<Entry>& entries, Role role) {
  std::vector<const Rule*> rules;
  for (const Entry& entry : entries) {
    if (entry.role == role) rules.push_back(entry.rule);
  }
  std::ranges::sort(rules, comes_before);
  rules.erase(std::unique(rules.begin(), rules.end()), rules.end());
  return rules;
}

// Null for a rule that cannot be relied on to keep a packet from `rule`, and does not take one after it.
std::optional<Role> role_of(const Rule& other, const Rule& rule) {
  if (&other == &rule || other.actions->conjunctive) return std::nullopt;
  const bool alike = other.actions->same_as(*rule.actions);
  if (other.priority > rule.priority || (other.priority == rule.priority && !alike)) {
    return other.is_approximate() ? std::nullopt : std::optional(Role::kAbove);
  }
  return alike && !other.is_approximate() ? Role::kAlike : Role::kOther;
}

}  // namespace

TableView view_in_table(const Pipeline& pipeline, const Rule& rule, const Cube& region, size_t budget) {
  // Nothing under a rule that covers the region matters. Such a rule matches any one header of it.
  const Classifier& table = pipeline.table(rule.table);
  int floor = 0;
  const Rule* lid = nullptr;
  table.matching(region.value, floor, [&](const Rule* other) {
    const std::optional<Role> role = role_of(*other, rule);
    if (!role || other->is_approximate() || !region.inside(other->match)) return;
    floor = other->priority;
    if (role == Role::kAbove && (lid == nullptr || comes_before(other, lid))) lid = other;
  });
  if (lid != nullptr) return {.kind = TableView::Kind::kShadowed, .because = {lid}};

  std::vector<Entry> entries;
  table.overlapping(region, floor, [&](const Rule* other) {
    if (const std::optional<Role> role = role_of(*other, rule)) entries.push_back({other, *role});
  });
  std::ranges::sort(entries, [](const Entry& a, const Entry& b) {
    if (a.rule->priority != b.rule->priority) return a.rule->priority > b.rule->priority;
    // Among equals, the ones that could make a difference go first.
    const auto rank = [](const Entry& entry) { return entry.role == Role::kAlike; };
    return rank(a) != rank(b) ? rank(b) : comes_before(a.rule, b.rule);
  });

  // Without the rule, a conjunction or a learned rule below it might take over.
  const bool plain = !pipeline.has_conjunctions(rule.table) && pipeline.graph().learned_in(rule.table) == nullptr;
  const bool drops = rule.actions->list.empty() && pipeline.miss == Miss::kDrop;
  Subtraction differing(region, !drops, budget);
  if (plain) {
    const std::optional<bool> found = differing.search(entries);
    if (!found) return {};
    if (*found) return {.kind = TableView::Kind::kVisible, .region = differing.cube};
  }

  std::erase_if(entries, [](const Entry& entry) { return entry.role != Role::kAbove; });
  Subtraction winning(region, true, budget);
  const std::optional<bool> wins = winning.search(std::move(entries));
  if (!wins) return {};
  if (!*wins) return {.kind = TableView::Kind::kShadowed, .because = rules_of(winning.blockers, Role::kAbove)};
  return {.kind = plain ? TableView::Kind::kRedundant : TableView::Kind::kVisible,
          .region = winning.cube,
          .because = rules_of(differing.blockers, Role::kAlike),
          .like_a_miss = differing.met_miss};
}

std::vector<const Rule*> ambiguous_with(const Pipeline& pipeline, const Rule& rule) {
  std::vector<const Rule*> rivals;
  // Rules that wait for different conjunctions, or for none, never meet in one lookup.
  const auto waits = [](const Rule& one) { return one.match.value(field::kConjunctionId) != 0; };
  if (rule.actions->conjunctive) return rivals;
  pipeline.table(rule.table).overlapping(Cube(rule.match), rule.priority, [&](const Rule* other) {
    if (other->priority == rule.priority && !other->actions->conjunctive && !other->actions->same_as(*rule.actions) &&
        waits(*other) == waits(rule) && !other->is_approximate() && !rule.is_approximate()) {
      rivals.push_back(other);
    }
  });
  std::ranges::sort(rivals, comes_before);
  return rivals;
}

}  // namespace flowproof
