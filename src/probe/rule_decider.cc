#include "probe/rule_decider.h"

#include "probe/findings.h"
#include "probe/subtraction.h"

namespace flowproof {

RuleDecider::RuleDecider(const Prober& prober, const LookupGraph* graph)
    : prober_(prober), pipeline_(prober.pipeline()) {
  if (graph != nullptr) search_.emplace(*graph, prober.vantages(), prober.options().budget);
}

RuleDecider::Decided RuleDecider::decide(const Rule& rule, uint64_t stream) {
  const Question question{.rule = &rule};
  if (!search_ || !pipeline_.graph().is_reachable(rule.table)) return {prober_.decide(question, stream)};
  Random random(prober_.options().seed, stream);
  if (std::optional<Finding> finding = decide_in_table(rule, random)) return {std::move(*finding)};
  if (std::optional<Probe> probe = adapt_recent_probe(rule, random)) {
    return {{.verdict = Verdict::kProvable, .probe = std::move(probe)}};
  }
  auto [finding, likely, hint] = search_->decide(rule, random);
  if (finding) return {std::move(*finding), hint};

  // If the graph has a likely answer, the slow search only gets a moment to better it.
  SearchOptions options = prober_.options();
  if (likely) options.budget /= 256;
  Finding slow = Prober(pipeline_, prober_.vantages(), options).decide(question, stream);
  if (likely && slow.verdict == Verdict::kTimeout) slow = std::move(*likely);
  return {std::move(slow), hint};
}

std::optional<Finding> RuleDecider::decide_in_table(const Rule& rule, Random& random) {
  constexpr size_t kBudget = 20'000;
  if (rule.actions->conjunctive || waits_for_conjunction(rule)) return std::nullopt;
  const TableView view = view_in_table(pipeline_, rule, Cube(rule.match), {}, kBudget);
  if (view.kind == TableView::Kind::kShadowed) return findings::shadowed(rule, view.because);
  if (view.kind != TableView::Kind::kRedundant) return std::nullopt;
  std::optional<Finding> untaken = search_->find_untaken(rule, random);
  return untaken ? std::move(untaken) : findings::redundant(view.because, view.like_a_miss);
}

std::optional<Probe> RuleDecider::adapt_recent_probe(const Rule& rule, Random& random) {
  for (const auto& [packet, vantage] :
       recent_.guesses(rule, prober_.vantages(), search_->is_likely_to_need_tunnel(rule), random)) {
    Probe probe{.packet = packet, .vantage = vantage};
    const Trial trial = try_probe(pipeline_, {.rule = &rule}, prober_.vantages()[vantage], probe);
    if (trial.good) return probe;
  }
  return std::nullopt;
}

std::vector<const Rule*> RuleDecider::also_proved(const Rule& own, const Probe& probe,
                                                  const std::function<bool(const Rule*)>& wanted) {
  const Vantage& vantage = prober_.vantages()[probe.vantage];
  Probe again{.packet = probe.packet, .vantage = probe.vantage};
  looked_up_.clear();
  interpret(pipeline_, probe.packet, {}, again.present, &looked_up_);
  recent_.add(own, again, looked_up_);
  std::vector<const Rule*> proved = rules_passed(pipeline_, again.present, looked_up_);
  std::erase_if(proved, [&](const Rule* rule) {
    return rule == &own || !wanted(rule) || !try_absence(pipeline_, {.rule = rule}, vantage, again).good;
  });
  return proved;
}

std::vector<const Rule*> rules_passed(const Pipeline& pipeline, const Run& run, std::span<const Header> looked_up) {
  std::vector<const Rule*> rules;
  boost::unordered_flat_set<const Rule*> seen(run.steps.size() * 2);
  const auto add = [&](const Rule* rule) {
    if (seen.insert(rule).second) rules.push_back(rule);
  };
  for (size_t i = 0; i < run.steps.size(); ++i) {
    const auto& [table, rule] = run.steps[i];
    if (rule == nullptr) continue;
    add(rule);
    if (!waits_for_conjunction(*rule)) continue;
    std::vector<const Rule*> clauses;
    pipeline.table(table).matching(
        looked_up[i], 0, [&, id = rule->match.value(field::kConjunctionId)](const Rule* other) {
          const auto is_its_clause = [&](const Action& action) {
            return action.as<action::Conjunction>() != nullptr && action.as<action::Conjunction>()->id == id;
          };
          if (std::ranges::any_of(other->actions->list, is_its_clause)) clauses.push_back(other);
        });
    std::ranges::sort(clauses, comes_before);
    std::ranges::for_each(clauses, add);
  }
  return rules;
}

}  // namespace flowproof
