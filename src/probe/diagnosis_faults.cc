// From an explanation to the faults that an operator is told of: one for each cause.
#include "probe/diagnosis.h"

namespace flowproof {

std::string_view name_of(RuleFault::Kind kind) {
  static constexpr std::array<std::string_view, 3> kNames{"missing", "priority", "wrong_action"};
  return kNames[static_cast<size_t>(kind)];
}

bool Diagnosis::next_would_fit(const Hypothesis& hypothesis, const Evidence::Lookup& lookup, size_t winner) {
  Evidence::Lookup rest = lookup;
  std::erase_if(rest.contenders, [&](const auto& one) { return one.first == winner; });
  return std::ranges::find(rest.contenders, hypothesis.winner(rest), &std::pair<size_t, bool>::first)->second;
}

// For evidence that nothing explains: a rule that fails for some of its packets and not for others.
RuleFault Diagnosis::partial_fault(size_t index) {
  const Evidence& evidence = evidence_[index];
  const Hypothesis& hypothesis = explanation().hypothesis;
  // Of the rules on the path, the one that is least often on a path that works; absence is the likelier fault.
  const Evidence::Lookup* culprit = nullptr;
  std::pair<bool, ptrdiff_t> best;
  for (const Evidence::Lookup& lookup : evidence.lookups) {
    const size_t rule = lookup.contenders[0].first;
    if (rule == Evidence::kMiss) continue;
    const std::pair score(
        next_would_fit(hypothesis, lookup, rule), -std::ranges::count_if(evidence_, [&](const Evidence& other) {
          return other.lookups[0].contenders[0].second &&
                 std::ranges::any_of(other.lookups,
                                     [&](const Evidence::Lookup& one) { return one.contenders[0].first == rule; });
        }));
    if (culprit == nullptr || score >= best) std::tie(culprit, best) = std::tuple(&lookup, score);
  }
  if (culprit == nullptr) return {};
  return {.kind = best.first ? RuleFault::Kind::kMissing : RuleFault::Kind::kWrongAction,
          .rule = rules_[culprit->contenders[0].first],
          .witness = observations_[index],
          .partial = best.second < 0};
}

std::vector<RuleFault> Diagnosis::faults() {
  const auto& [causes, hypothesis] = explanation();
  std::vector<RuleFault> faults;
  std::map<size_t, size_t> by_rule;   // faults of one rule
  std::map<size_t, size_t> by_cause;  // priority faults, by the index of their cause; or by the loser, past those
  const auto once_for_rule = [&](size_t rule, RuleFault::Kind kind, size_t index) {
    const auto [known, is_new] = by_rule.emplace(rule, faults.size());
    if (is_new) faults.push_back({.kind = kind, .rule = rules_[rule], .witness = observations_[index]});
    // A packet that is sent back to its own port just vanishes. One from another port shows where they go.
    Observation& witness = faults[known->second].witness;
    if (kind == RuleFault::Kind::kWrongAction && witness.observed.empty() && !observations_[index].observed.empty())
      witness = observations_[index];
  };
  const auto inversion = [&](size_t loser, size_t winner, size_t index) {
    const auto names = [&](const Cause& cause) {
      using enum Cause::Kind;
      return ((cause.kind == kSwapped || cause.kind == kLowered) && cause.rule == loser) ||
             ((cause.kind == kSwapped || cause.kind == kRaised) && cause.rival == winner);
    };
    const auto cause = std::ranges::find_if(causes, names);
    const auto [entry, is_new] =
        by_cause.emplace(cause != causes.end() ? cause - causes.begin() : causes.size() + loser, faults.size());
    RuleFault found{.kind = RuleFault::Kind::kPriority,
                    .rule = rules_[loser],
                    .beaten_by = rules_[winner],
                    .witness = observations_[index]};
    if (is_new) return faults.push_back(std::move(found));
    // The fault is named after the pair that is furthest apart: for a swap, that is the swapped pair.
    RuleFault& known = faults[entry->second];
    if (found.rule->priority - found.beaten_by->priority > known.rule->priority - known.beaten_by->priority) {
      found.also_affects = std::move(known.also_affects);
      std::swap(found, known);
    }
    if (std::ranges::count(known.also_affects, found.rule) == 0) known.also_affects.push_back(found.rule);
    std::erase(known.also_affects, known.rule);
  };

  // A witness that its rule should have won goes before one where another rule was missing too.
  for (const bool only_winners : {true, false}) {
    for (size_t index = 0; index < evidence_.size(); ++index) {
      const Evidence::Lookup* turn = hypothesis.turning_point(evidence_[index]);
      if (observations_[index].is_as_expected() || turn == nullptr || !hypothesis.explains(evidence_[index])) continue;
      const size_t winner = hypothesis.winner(*turn);
      if (hypothesis.outputs.contains(winner)) once_for_rule(winner, RuleFault::Kind::kWrongAction, index);
      for (const auto& [rule, fits] : turn->contenders) {
        if (rule == winner || fits) break;
        hypothesis.missing[rule] ? once_for_rule(rule, RuleFault::Kind::kMissing, index)
                                 : inversion(rule, winner, index);
        if (only_winners || !hypothesis.missing[rule]) break;
      }
    }
  }
  for (RuleFault& fault : faults) {
    if (fault.kind == RuleFault::Kind::kMissing) list_alternatives(fault);
  }
  for (size_t index = 0; index < evidence_.size(); ++index) {
    if (observations_[index].is_as_expected() || hypothesis.explains(evidence_[index])) continue;
    RuleFault fault = partial_fault(index);
    const auto is_known = [&](const RuleFault& other) {
      return std::ranges::any_of(evidence_[index].lookups, [&](const Evidence::Lookup& lookup) {
        const size_t number = lookup.contenders[0].first;
        return number != Evidence::kMiss &&
               (other.rule == rules_[number] || std::ranges::count(other.also_affects, rules_[number]) != 0);
      });
    };
    if (fault.rule && std::ranges::none_of(faults, is_known)) faults.push_back(std::move(fault));
  }
  return faults;
}

void Diagnosis::list_alternatives(RuleFault& fault) {
  const Hypothesis& hypothesis = explanation().hypothesis;
  const size_t blamed = numbers_.at(fault.rule.get());
  for (const Step& step : interpret(prober_.pipeline(), fault.witness.packet).steps) {
    const auto number = numbers_.find(step.rule);
    if (number == numbers_.end() || hypothesis.missing[number->second]) continue;
    Hypothesis other = hypothesis;
    other.missing[blamed] = false;
    other.missing[number->second] = true;
    if (std::ranges::all_of(evidence_,
                            [&](const Evidence& one) { return other.explains(one) || !hypothesis.explains(one); })) {
      fault.or_else.push_back(rules_[number->second]);
    }
  }
}

}  // namespace flowproof
