#include "probe/subtraction.h"

namespace flowproof {
namespace {

enum class Role : uint8_t { kAbove, kOther, kAlike };

struct Entry {
  const Rule* rule;
  Role role;
};

// Looks for a part of a cube where the first entry that matches has the role kOther.
class Subtraction {
 public:
  Subtraction(bool miss_counts, size_t& budget) : miss_counts(miss_counts), budget_(budget) {}

  Cube cube;
  bool miss_counts;             // as an entry of that role, after all the others
  std::vector<Entry> blockers;  // the entries that were found in the way
  bool met_miss = false;

  // Null if the budget ran out.
  std::optional<bool> search(const Cube& region, std::span<const Rule> walls, std::span<const Entry> entries) {
    cube = region;
    blockers.clear();
    met_miss = false;
    stack_.clear();
    for (const Rule& wall : walls) stack_.push_back({&wall, Role::kAbove});
    stack_.insert(stack_.end(), entries.begin(), entries.end());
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
    if (other == entries.end() && (covered || !miss_counts)) {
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

bool in_table_order(const Entry& a, const Entry& b) {
  if (a.rule->priority != b.rule->priority) return a.rule->priority > b.rule->priority;
  // Among equals, the ones that could make a difference go first.
  return a.role != b.role ? a.role < b.role : comes_before(a.rule, b.rule);
}

// A wide rule overlaps thousands of others, and a few of them nearly always settle the matter. So we subtract only
// the rules that we know of, look up a header of what is left, and learn the rules that were in its way.
class Viewer {
 public:
  Viewer(const Pipeline& pipeline, const Rule& rule, const Cube& region, const Header& sample, size_t budget)
      : pipeline_(pipeline),
        table_(pipeline.table(rule.table)),
        rule_(rule),
        region_(region),
        sample_(sample),
        budget_(budget) {}

  TableView view() {
    // Without the rule, a conjunction or a learned rule below it might take over.
    const bool plain = !pipeline_.has_conjunctions(rule_.table) && pipeline_.graph().learned_in(rule_.table) == nullptr;
    const bool drops = rule_.actions->list.empty() && pipeline_.miss == Miss::kDrop;
    header_ = sample_;
    region_.write_to(header_);
    has_won_ = learn_matching() != Role::kAbove;
    Subtraction differing(!drops, budget_);
    if (plain && search(differing, false).value_or(false)) return visible(differing);

    Subtraction winning(true, budget_);
    const std::optional<bool> wins = has_won_ && plain ? true : search(winning, true);
    if (!wins) return {};
    if (!*wins) return {.kind = TableView::Kind::kShadowed, .because = rules_of(winning.blockers, Role::kAbove)};
    if (!plain) return visible(winning);

    // That nothing below differs can be known only from all that is below.
    if (!knows_all_) learn_overlapping(rule_.priority);
    const std::optional<bool> differs = search(differing, false);
    if (!differs) return {};
    if (*differs) return visible(differing);
    return {.kind = TableView::Kind::kRedundant,
            .region = region_,
            .because = rules_of(differing.blockers, Role::kAlike),
            .like_a_miss = differing.met_miss};
  }

  TableView where_it_wins(std::span<const Match> excluded) {
    for (const Match& match : excluded) {
      if (region_.overlaps(match)) walls_.push_back({.match = match});
    }
    floor_ = rule_.priority;
    Subtraction winning(true, budget_);
    const std::optional<bool> wins = search(winning, true);
    if (!wins) return {};
    return *wins ? visible(winning) : TableView{.kind = TableView::Kind::kShadowed};
  }

 private:
  TableView visible(const Subtraction& found) const {
    return {.kind = TableView::Kind::kVisible, .header = header_, .region = found.cube};
  }

  std::optional<bool> search(Subtraction& subtraction, bool only_above) {
    constexpr int kPatience = 16;
    while (true) {
      const auto end =
          only_above ? std::ranges::find_if(known_, [&](const Entry& entry) { return entry.role != Role::kAbove; })
                     : known_.end();
      const std::optional<bool> found = subtraction.search(region_, walls_, {known_.begin(), end});
      if (!found.value_or(false)) return found;
      header_ = sample_;
      subtraction.cube.write_to(header_);
      const std::optional<Role> first = learn_matching();
      has_won_ |= first != Role::kAbove;
      if (only_above ? first != Role::kAbove : (first ? first == Role::kOther : subtraction.miss_counts)) return true;
      if (++lookups_ == kPatience) learn_overlapping(UINT16_MAX);
    }
  }

  // Returns the role of the first rule that matches `header_`.
  std::optional<Role> learn_matching() {
    std::optional<Entry> first;
    table_.matching(header_, floor_, [&](const Rule* other) {
      const std::optional<Role> role = role_of(*other, rule_);
      if (!role) return;
      const Entry entry{other, *role};
      if (!first || in_table_order(entry, *first)) first = entry;
      const auto [at, end] = std::ranges::equal_range(known_, entry, in_table_order);
      if (std::ranges::find(at, end, other, &Entry::rule) == end) known_.insert(at, entry);
      // Nothing under a rule that covers the region matters.
      if (!other->is_approximate() && region_.inside(other->match)) floor_ = other->priority;
    });
    return first ? std::optional(first->role) : std::nullopt;
  }

  void learn_overlapping(int ceiling) {
    std::erase_if(known_, [&](const Entry& entry) { return entry.rule->priority <= ceiling; });
    const auto visit = [&](const Rule* other) {
      if (const std::optional<Role> role = role_of(*other, rule_)) known_.push_back({other, *role});
    };
    table_.overlapping(region_, floor_, visit, ceiling);
    std::ranges::sort(known_, in_table_order);
    knows_all_ = true;
  }

  const Pipeline& pipeline_;
  const Classifier& table_;
  const Rule& rule_;
  const Cube& region_;
  const Header& sample_;
  size_t budget_;
  std::vector<Rule> walls_;
  std::vector<Entry> known_;
  Header header_;
  int floor_ = 0;
  int lookups_ = 0;
  bool has_won_ = false;
  bool knows_all_ = false;  // below the rule, at least
};

}  // namespace

TableView view_in_table(const Pipeline& pipeline, const Rule& rule, const Cube& region, const Header& sample,
                        size_t budget) {
  return Viewer(pipeline, rule, region, sample, budget).view();
}

TableView where_it_wins(const Pipeline& pipeline, const Rule& rule, const Cube& region, std::span<const Match> excluded,
                        const Header& sample, size_t budget) {
  return Viewer(pipeline, rule, region, sample, budget).where_it_wins(excluded);
}

std::vector<const Rule*> ambiguous_with(const Pipeline& pipeline, const Rule& rule) {
  std::vector<const Rule*> rivals;
  // Rules that wait for different conjunctions, or for none, never meet in one lookup.
  const auto waits = [](const Rule& one) { return one.match.value(field::kConjunctionId) != 0; };
  if (rule.actions->conjunctive) return rivals;
  pipeline.table(rule.table)
      .overlapping(
          Cube(rule.match), rule.priority,
          [&](const Rule* other) {
            if (!other->actions->conjunctive && !other->actions->same_as(*rule.actions) &&
                waits(*other) == waits(rule) && !other->is_approximate() && !rule.is_approximate()) {
              rivals.push_back(other);
            }
          },
          rule.priority);
  std::ranges::sort(rivals, comes_before);
  return rivals;
}

}  // namespace flowproof
