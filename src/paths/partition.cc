#include "paths/partition.h"

#include <optional>

namespace flowproof {
namespace {

using Parts = std::map<uint64_t, HeaderSet>;

// The other keys are hashes of actions.
constexpr uint64_t kMiss = 0;
constexpr uint64_t kDoubtful = 1;

uint64_t key_of(const Rule& rule) { return rule.is_approximate() ? kDoubtful : rule.actions->hash; }

Match without_conjunction(const Match& match) {
  if (match.mask(field::kConjunctionId) == 0) return match;
  Header kept;
  kept.words.fill(~uint64_t{0});
  kept.fill(field::kConjunctionId, false);
  return match.keep(kept);
}

bool have_one_mask(std::span<const Match* const> matches) {
  const auto shape = [](const Term& term) { return std::pair(term.word, term.mask); };
  return std::ranges::all_of(matches, [&](const Match* one) {
    return std::ranges::equal(one->terms(), matches[0]->terms(), {}, shape, shape);
  });
}

// Hands out the headers, one priority at a time.
class Sweep {
 public:
  explicit Sweep(HeaderSet scope) : left_(std::move(scope)) {}

  bool is_done() const { return left_.empty(); }

  void take_rules(RuleSpan level) {
    std::map<uint64_t, std::vector<const Match*>> by_key;
    std::vector<const Match*> all;
    for (const Rule* rule : level) {
      if (rule->actions->conjunctive && !rule->is_approximate()) continue;
      by_key[key_of(*rule)].push_back(&rule->match);
      all.push_back(&rule->match);
    }
    Parts claims;
    for (auto& [key, matches] : by_key) claims[key] = HeaderSet::any_of(std::move(matches));
    // Different matches on the same bits cannot overlap.
    if (claims.size() < 2 || claims.contains(kDoubtful) || !have_one_mask(all)) return take(claims);
    for (const auto& [key, claim] : claims) parts_[key] |= claim & left_;
    left_ -= HeaderSet::any_of(std::move(all));
  }

  // Headers that are claimed twice have no defined fate.
  void take(const Parts& claims) {
    HeaderSet once;
    HeaderSet twice;
    for (const auto& [key, claim] : claims) {
      twice |= once & claim;
      once |= claim;
    }
    for (const auto& [key, claim] : claims) parts_[key] |= (claim & left_) - twice;
    parts_[kDoubtful] |= twice & left_;
    left_ -= once;
  }

  Parts finish() {
    parts_[kMiss] = left_;
    std::erase_if(parts_, [](const auto& part) { return part.second.empty(); });
    return std::move(parts_);
  }

 private:
  HeaderSet left_;
  Parts parts_;
};

// What a table finds when it is consulted again, with the id of a conjunction that is complete.
struct SecondLook {
  const Classifier& table;
  const Parts& parts;

  const Parts::value_type& part_of(const Header& header) const {
    const Rule* best = nullptr;
    table.matching(header, 0, [&](const Rule* rule) {
      if (!rule->actions->conjunctive && (best == nullptr || rule->priority > best->priority)) best = rule;
    });
    const auto holds = [&](const auto& part) { return part.second.contains(header); };
    const auto likely = parts.find(best == nullptr ? kMiss : key_of(*best));
    return likely != parts.end() && holds(*likely) ? *likely : *std::ranges::find_if(parts, holds);
  }
};

Parts claims_of_conjunctions(RuleSpan level, const HeaderSet& scope, const SecondLook& again) {
  std::map<uint32_t, std::vector<std::vector<const Match*>>> conjunctions;
  for (const Rule* rule : level) {
    for (const Action& action : rule->actions->list) {
      const auto* clause = action.as<action::Conjunction>();
      if (clause == nullptr) continue;
      auto& clauses = conjunctions[clause->id];
      clauses.resize(std::max<size_t>({clauses.size(), clause->clauses, clause->clause + 1U}));
      clauses[clause->clause].push_back(&rule->match);
    }
  }
  const Match at_first{term(field::kConjunctionId, 0)};
  std::map<uint64_t, std::vector<HeaderSet>> shares;
  for (const auto& [id, clauses] : conjunctions) {
    const Match with_id{term(field::kConjunctionId, id)};
    HeaderSet left = scope & HeaderSet(with_id);
    for (const auto& matches : clauses) left &= HeaderSet::any_of(matches).given(at_first);
    while (!left.empty()) {
      Header sample;
      left.adjust(sample);
      const auto& [key, part] = again.part_of(sample);
      const HeaderSet share = left & part;
      if (key != kMiss) shares[key].push_back(share.given(with_id));
      left -= share;
    }
  }
  Parts claims;
  for (auto& [key, sets] : shares) claims[key] = HeaderSet::joined(std::move(sets));
  return claims;
}

Parts divide(RuleSpan rules, const HeaderSet& scope, const SecondLook* again) {
  Sweep sweep(scope);
  while (!rules.empty() && !sweep.is_done()) {
    const auto lower = std::ranges::find_if(rules, [&](const Rule* one) { return one->priority < rules[0]->priority; });
    const RuleSpan level(rules.begin(), lower);
    sweep.take_rules(level);
    if (again != nullptr) sweep.take(claims_of_conjunctions(level, scope, *again));
    rules = rules.subspan(level.size());
  }
  return sweep.finish();
}

std::vector<const Rule*> rules_within(const Pipeline& pipeline, TableId table, const Match& scope) {
  std::vector<const Rule*> rules;
  pipeline.table(table).overlapping(Cube(scope), 0, [&](const Rule* rule) { rules.push_back(rule); });
  std::ranges::sort(rules, std::greater(), &Rule::priority);
  return rules;
}

Parts divide(const Pipeline& pipeline, TableId table, RuleSpan rules, const HeaderSet& scope) {
  const Parts plain = divide(rules, scope, nullptr);
  const SecondLook again{pipeline.table(table), plain};
  return pipeline.has_conjunctions(table) ? divide(rules, scope, &again) : plain;
}

}  // namespace

Partition::Partition(const Pipeline& pipeline, TableId table, const Match& scope) {
  const Match open = without_conjunction(scope);
  parts_ = divide(pipeline, table, rules_within(pipeline, table, open), HeaderSet(open));
}

const HeaderSet& Partition::part_of(const Header& header, const Lookup& found) const {
  const uint64_t key = found.rule == nullptr ? kMiss : (found.rival != nullptr ? kDoubtful : key_of(*found.rule));
  const auto expected = parts_.find(key);
  if (expected != parts_.end() && expected->second.contains(header)) return expected->second;
  // Among conjunctions of rules that the model cannot read whole, the interpreter doubts more than we do.
  for (const auto& [other, part] : parts_) {
    if (part.contains(header)) return part;
  }
  throw std::logic_error("a header lies outside its table's partition");
}

HeaderSet Partition::update(const Pipeline& pipeline, const Rule& changed) {
  const Match open = without_conjunction(changed.match);
  const HeaderSet scope(open);
  HeaderSet moved;
  const Parts fresh = divide(pipeline, changed.table, rules_within(pipeline, changed.table, open), scope);
  Parts gains;
  for (const auto& [key, part] : fresh) moved |= gains[key] = part - parts_[key];

  // Few parts lose anything. A sample finds each, where asking them all would take longer.
  for (HeaderSet left = moved; !left.empty();) {
    Header sample;
    left.adjust(sample);
    const auto loser = std::ranges::find_if(parts_, [&](const auto& part) { return part.second.contains(sample); });
    const HeaderSet lost = loser->second & left;
    left -= lost;
    loser->second -= lost;
    if (loser->second.empty()) parts_.erase(loser);
  }
  for (const auto& [key, gain] : gains) parts_[key] |= gain;
  return moved;
}

}  // namespace flowproof
