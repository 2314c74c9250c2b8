#include "probe/guards.h"

#include "probe/subtraction.h"

namespace flowproof {
namespace {

bool is_clause_of(const Rule* rule, uint32_t id, uint16_t priority) {
  return rule != nullptr && rule->actions->conjunctive && rule->priority == priority &&
         std::ranges::any_of(rule->actions->list, [&](const Action& action) {
           const auto* clause = action.as<action::Conjunction>();
           return clause != nullptr && clause->id == id;
         });
}

Header unknown_bits(const Cube& cube) {
  Header unknown;
  for (size_t word = 0; word < kWords; ++word) unknown.words[word] = ~cube.mask.words[word];
  unknown.fill(field::kConjunctionId, false);
  return unknown;
}

}  // namespace

// One rule's contest in one node.
class Guards::Lookup {
 public:
  Lookup(Guards& guards, NodeId id, const Rule* rule, const Rule* absent, bool alike_will_do)
      : guards_(guards),
        formulas_(guards.formulas_),
        node_(guards.graph_.node(id)),
        rule_(rule),
        absent_(absent),
        alike_will_do_(alike_will_do),
        region_(LookupGraph::looked_up(node_)) {
    if (rule != nullptr) {
      own_match_ = formulas_.matches(rule->match.keep(unknown_bits(region_)));
      region_.narrow(rule->match);
    }
    region_.narrow(term(field::kConjunctionId, 0));
    unknown_ = unknown_bits(region_);
  }

  Literal matches() const { return own_match_; }

  Literal wins() {
    const int priority = rule_ == nullptr ? -1 : rule_->priority;
    if (rule_ == nullptr || !waits_for_conjunction(*rule_)) {
      return formulas_.all_of({own_match_, no_plain_rule_above(priority, priority, alike_will_do_),
                               no_conjunction_above(priority, priority)});
    }
    const auto id = static_cast<uint32_t>(rule_->match.value(field::kConjunctionId));
    LiteralList ways;
    for (const Conjunction& own : guards_.conjunctions(node_)) {
      if (own.id != id) continue;
      std::vector<Match> above;
      for (const Rule* other : own.waiting) {
        if (!may_match(other) || other == rule_ || other->priority < priority) continue;
        if (other->priority > priority && !other->is_approximate()) {
          above.push_back(other->match.keep(unknown_));
        } else if (other->is_approximate() || !other->actions->same_as(*rule_->actions)) {
          doubtful_.push_back(formulas_.matches(other->match.keep(unknown_)));
        }
      }
      note_tied_conjunctions(own);
      ways.push_back(formulas_.all_of({complete(own), negated(formulas_.matches_any(above)),
                                       no_conjunction_above(own.priority, -1),
                                       no_plain_rule_above(std::min(own.priority - 1, priority), priority, false)}));
    }
    return formulas_.both(own_match_, formulas_.any_of(std::move(ways)));
  }

  Literal completes_a_conjunction() {
    LiteralList ways;
    for (const Conjunction& one : guards_.conjunctions(node_)) {
      if (!is_clause_of(rule_, one.id, one.priority)) continue;
      ways.push_back(formulas_.both(seen(one.complete), negated(seen(guards_.completes(one, rule_)))));
    }
    return formulas_.both(own_match_, formulas_.any_of(std::move(ways)));
  }

 private:
  bool may_match(const Rule* other) const {
    return other != absent_ && region_.overlaps(without_conjunction_id(other->match));
  }
  // As the table sees it: with the bits that are known there, and the port that a resubmit gave it.
  Literal seen(Literal condition) {
    Rewrite disguise;
    if (node_.place.as_port != port::kInPort) disguise.write(term(field::kInPort, node_.place.as_port));
    return disguise.substitute(formulas_, condition, {}, &node_.known, words_of(node_.known.mask));
  }
  Literal complete(const Conjunction& one) {
    return seen(is_clause_of(absent_, one.id, one.priority) ? guards_.completes(one, absent_) : one.complete);
  }
  // A rule that waits for it, of more than this priority, matches.
  Literal is_taken(const Conjunction& one, int above) {
    std::vector<Match> takers;
    for (const Rule* other : one.waiting) {
      if (other->priority > above && may_match(other) && !other->is_approximate()) {
        takers.push_back(other->match.keep(unknown_));
      }
    }
    return formulas_.matches_any(takers);
  }

  // Also rules out, where all is to be certain, the ties that were noted and those at priority `tied`.
  Literal no_plain_rule_above(int priority, int tied, bool alike_will_do) {
    std::vector<const Rule*> rivals;
    const int floor = std::max(0, std::min(priority + 1, tied));
    guards_.graph_.pipeline().table(node_.place.table).overlapping(region_, floor, [&](const Rule* other) {
      if (other != rule_ && other != absent_ && !other->actions->conjunctive) rivals.push_back(other);
    });
    std::ranges::sort(rivals, comes_before);
    std::vector<Match> above;
    std::vector<Match> uncertain;
    for (const Rule* other : rivals) {
      const bool alike = rule_ != nullptr && other->actions->same_as(*rule_->actions) && !other->is_approximate();
      if (alike && (other->priority <= priority || (alike_will_do && !rule_->is_approximate()))) continue;
      (other->priority > priority && !other->is_approximate() ? above : uncertain)
          .push_back(other->match.keep(unknown_));
    }
    doubtful_.push_back(formulas_.matches_any(uncertain));
    const Literal in_doubt = formulas_.both(formulas_.matches(term(assumption::kCertain, 1)),
                                            formulas_.any_of(std::exchange(doubtful_, {})));
    return formulas_.both(negated(formulas_.matches_any(above)), negated(in_doubt));
  }

  // No conjunction above `priority` gives the packet to a rule above `taker_above`.
  Literal no_conjunction_above(int priority, int taker_above) {
    if (node_.clauses.empty()) return kTrue;
    const Conjunctions& all = guards_.conjunctions(node_);
    LiteralList effective;
    LiteralList idle;
    for (const Conjunction& one : all) {
      if (one.priority <= priority) break;
      const Literal taken = is_taken(one, taker_above);
      if (taken != kFalse) effective.push_back(formulas_.both(complete(one), taken));
      // A complete conjunction that no rule takes leaves the packet to the plain rules, and hides those below it.
      const bool may_idle = !one.always_taken || std::ranges::count(one.waiting, absent_) != 0;
      if (may_idle && one.priority > all.back().priority && (rule_ == nullptr || !waits_for_conjunction(*rule_))) {
        idle.push_back(formulas_.both(complete(one), negated(taken)));
      }
    }
    return formulas_.either(negated(formulas_.any_of(std::move(effective))), formulas_.any_of(std::move(idle)));
  }

  void note_tied_conjunctions(const Conjunction& own) {
    for (const Conjunction& one : guards_.conjunctions(node_)) {
      if (one.priority != own.priority || &one == &own) continue;
      const auto is_alike = [&](const Rule* other) { return other->actions->same_as(*rule_->actions); };
      if (!std::ranges::all_of(one.waiting, is_alike)) doubtful_.push_back(formulas_.both(complete(one), differs(one)));
    }
  }
  // The best rule that waits for it has other actions.
  Literal differs(const Conjunction& one) {
    LiteralList ways;
    for (const Rule* other : one.waiting) {
      if (!may_match(other) || other->actions->same_as(*rule_->actions)) continue;
      ways.push_back(
          formulas_.both(formulas_.matches(other->match.keep(unknown_)), negated(is_taken(one, other->priority))));
    }
    return formulas_.any_of(std::move(ways));
  }

  Guards& guards_;
  Formulas& formulas_;
  const LookupGraph::Node& node_;
  const Rule* rule_;
  const Rule* absent_;
  bool alike_will_do_;
  Cube region_;
  Header unknown_;
  Literal own_match_ = kTrue;
  LiteralList doubtful_;
};

Literal Guards::of(NodeId id, uint32_t edge, const Rule* absent) {
  if (id == LookupGraph::kEntry) return kTrue;
  const LookupGraph::Node& node = graph_.node(id);
  if (absent != nullptr && absent->table != node.place.table) absent = nullptr;
  if (absent != nullptr && std::exchange(absent_, absent) != absent) by_edge_if_absent_ = {};
  auto& known = absent == nullptr ? by_edge_ : by_edge_if_absent_;
  const auto [entry, is_new] = known.try_emplace(uint64_t{id} << 32 | edge);
  if (!is_new) return entry->second;
  const LookupGraph::Edge& taken = node.edges[edge];
  std::vector<const Rule*> rules = taken.others;
  rules.push_back(taken.rule);
  if (absent != nullptr) std::erase(rules, absent);
  if (rules.size() > 1 && node.clauses.empty()) return entry->second = any_wins(node, taken, std::move(rules), absent);
  LiteralList ways;
  for (const Rule* rule : rules) ways.push_back(Lookup(*this, id, rule, absent, true).wins());
  return entry->second = formulas_.any_of(std::move(ways));
}

// Goes up through the priorities, at each of which some rules take packets for the edge, and others take them away.
Literal Guards::any_wins(const LookupGraph::Node& node, const LookupGraph::Edge& edge, std::vector<const Rule*> rules,
                         const Rule* absent) {
  Cube region = LookupGraph::looked_up(node);
  const Match common = edge.common_match();
  if (common.mask(field::kConjunctionId) != 0) return kFalse;
  const Literal shared = formulas_.matches(common.keep(unknown_bits(region)));
  region.narrow(common);
  region.narrow(term(field::kConjunctionId, 0));
  const Header unknown = unknown_bits(region);
  const Literal certain = formulas_.matches(term(assumption::kCertain, 1));
  std::ranges::sort(rules);
  Literal wins = rules[0] == nullptr ? kTrue : kFalse;
  std::vector<const Rule*> all = graph_.pipeline().table(node.place.table).overlapping(region);
  std::erase(all, absent);
  while (!all.empty()) {
    std::vector<Match> ours;
    std::vector<Match> theirs;
    std::vector<Match> vague;
    std::vector<const Rule*> level;
    for (const int priority = all.back()->priority; !all.empty() && all.back()->priority == priority; all.pop_back()) {
      const Rule* rule = all.back();
      const bool is_ours = std::ranges::binary_search(rules, rule);
      (is_ours ? ours : (rule->is_approximate() ? vague : theirs)).push_back(rule->match.keep(unknown));
      if (is_ours) level.push_back(rule);
    }
    if (wins == kFalse && ours.empty()) continue;
    const Literal in_doubt = formulas_.both(certain, formulas_.matches_any(vague));
    wins = formulas_.all_of({wins, negated(formulas_.matches_any(theirs)), negated(in_doubt)});
    LiteralList ties{in_doubt};
    for (const Rule* rule : level) {
      for (const Rule* rival : ambiguous_with(graph_.pipeline(), *rule)) {
        if (rival == absent || !region.overlaps(rival->match)) continue;
        ties.push_back(formulas_.both(certain, formulas_.matches(Match(rule->match).set(rival->match).keep(unknown))));
      }
    }
    wins =
        formulas_.either(wins, formulas_.both(formulas_.matches_any(ours), negated(formulas_.any_of(std::move(ties)))));
  }
  return formulas_.both(shared, wins);
}

Literal Guards::decides(NodeId id, const Rule& rule) {
  Lookup lookup(*this, id, &rule, nullptr, false);
  return rule.actions->conjunctive ? lookup.completes_a_conjunction() : lookup.wins();
}

Literal Guards::matches(NodeId id, const Rule& rule) { return Lookup(*this, id, &rule, nullptr, false).matches(); }

// Highest priority first.
const Guards::Conjunctions& Guards::conjunctions(const LookupGraph::Node& node) {
  const auto [entry, is_new] = conjunctions_.try_emplace({node.place.table, node.metadata});
  if (!is_new) return entry->second;
  Cube slice;
  if (node.metadata) slice.narrow(term(field::kMetadata, *node.metadata));
  std::map<std::pair<uint16_t, uint32_t>, Conjunction, std::greater<>> found;
  std::map<uint32_t, std::vector<const Rule*>> waiting;
  for (const Rule* rule : graph_.pipeline().table(node.place.table).overlapping(slice)) {
    if (waits_for_conjunction(*rule)) waiting[rule->match.value(field::kConjunctionId)].push_back(rule);
    for (const Action& action : rule->actions->list) {
      const auto* clause = action.as<action::Conjunction>();
      if (clause == nullptr) continue;
      auto& clauses = found[{rule->priority, clause->id}].clauses;
      clauses.resize(std::max<size_t>({clauses.size(), clause->clauses, clause->clause + 1U}));
      clauses[clause->clause].push_back(rule);
    }
  }
  for (auto& [key, one] : found) {
    std::tie(one.priority, one.id) = key;
    one.waiting = waiting[one.id];
    one.complete = completes(one, nullptr);
    one.always_taken = std::ranges::any_of(one.waiting, [&whole = one](const Rule* taker) {
      const Match match = without_conjunction_id(taker->match);
      const auto is_covered = [&](const std::vector<const Rule*>& clause) {
        return std::ranges::all_of(clause, [&](const Rule* member) { return match.covers(member->match); });
      };
      return taker->priority >= whole.priority && !taker->is_approximate() &&
             std::ranges::any_of(whole.clauses, is_covered);
    });
    if (one.complete != kFalse) entry->second.push_back(std::move(one));
  }
  return entry->second;
}

Literal Guards::completes(const Conjunction& conjunction, const Rule* absent) {
  auto& [last_conjunction, last_absent, last] = complete_if_absent_;
  if (absent != nullptr && last_conjunction == &conjunction && last_absent == absent) return last;
  LiteralList clauses;
  for (const std::vector<const Rule*>& members : conjunction.clauses) {
    std::vector<Match> matches;
    for (const Rule* member : members) {
      if (member != absent) matches.push_back(member->match);
    }
    clauses.push_back(formulas_.matches_any(matches));
  }
  const Literal complete = formulas_.all_of(std::move(clauses));
  if (absent != nullptr) complete_if_absent_ = {&conjunction, absent, complete};
  return complete;
}

}  // namespace flowproof
