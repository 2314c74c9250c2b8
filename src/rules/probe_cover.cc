#include "rules/probe_cover.h"

#include <numeric>

namespace flowproof {
namespace {

// Those that take it, and the clauses of the conjunctions that it completes. Each comes once.
std::vector<const Rule*> rules_on_the_way(const Pipeline& pipeline, const Header& packet) {
  Run run;
  std::vector<Header> looked_up;
  interpret(pipeline, packet, {}, run, &looked_up);
  std::vector<const Rule*> rules;
  const auto add = [&](const Rule* rule) {
    if (std::ranges::find(rules, rule) == rules.end()) rules.push_back(rule);
  };
  for (size_t i = 0; i < run.steps.size(); ++i) {
    const Rule* rule = run.steps[i].rule;
    if (rule == nullptr) continue;
    add(rule);
    if (rule->match.value(field::kConjunctionId) == 0) continue;
    pipeline.table(rule->table).matching(looked_up[i], 0, [&](const Rule* clause) {
      if (clause->actions->conjunctive) add(clause);
    });
  }
  return rules;
}

bool serves_as_probe(const ProbeSet& probes, const Rule* rule, const Header& packet, size_t vantage) {
  const ProbeSet::Entry* entry = probes.find(rule);
  const std::vector<Vantage>& vantages = probes.prober().vantages();
  // A rule that expires has its probes counted, and timed, one by one.
  if (entry == nullptr || entry->verdict != Verdict::kProvable || entry->vantage >= vantages.size() || rule->expires())
    return false;
  // How sound it is as a probe, and whether the rule is then seen at work; null if it is none.
  const auto worth = [&](const Header& tried, size_t from) -> std::optional<std::pair<int, bool>> {
    Probe probe{.packet = tried, .vantage = from};
    const Trial trial = try_probe(probes.prober().pipeline(), probes.question_for(rule), vantages[from], probe);
    if (!trial.good) return std::nullopt;
    return std::pair(trial.merit & Trial::kSound, !may_be_silent(outcomes_of(probe.present, vantages[from])));
  };
  const auto shared = worth(packet, vantage);
  if (!shared || *shared == std::pair(Trial::kSound, true)) return shared.has_value();
  // A packet that is dropped further on would not show that this rule has come to drop it.
  const auto own = worth(entry->packet(), entry->vantage);
  return own && shared->first >= own->first && (shared->second || !own->second);
}

}  // namespace

std::vector<const Rule*> rules_shown_by(const ProbeSet& probes, const Header& packet, size_t vantage,
                                        const std::function<bool(const Rule*)>& wants) {
  std::vector<const Rule*> rules = rules_on_the_way(probes.prober().pipeline(), packet);
  std::erase_if(rules,
                [&](const Rule* rule) { return !wants(rule) || !serves_as_probe(probes, rule, packet, vantage); });
  return rules;
}

std::vector<size_t> choose_cover(const ProbeSet& probes, std::span<const RuleProbe> own,
                                 const std::function<bool(const Rule*, const Header&)>& suits) {
  std::vector<size_t> sent_for(own.size());
  std::iota(sent_for.begin(), sent_for.end(), 0);
  if (!may_share_probes(probes)) return sent_for;

  boost::unordered_flat_map<const Rule*, size_t> index_of;
  for (size_t i = 0; i < own.size(); ++i) index_of[own[i].rule] = i;
  std::vector<std::vector<size_t>> ways(own.size());
  std::vector<size_t> passes(own.size());
  for (size_t i = 0; i < own.size(); ++i) {
    for (const Rule* rule : rules_on_the_way(probes.prober().pipeline(), own[i].packet)) {
      if (const auto found = index_of.find(rule); found != index_of.end()) ways[i].push_back(found->second);
    }
    for (const size_t met : ways[i]) ++passes[met];
  }

  // A rule that few packets pass needs its own anyway, and that proves the busy rules on its way for nothing.
  std::vector<size_t> order = sent_for;
  std::ranges::stable_sort(order, {}, [&](size_t i) { return std::pair(passes[i], SIZE_MAX - ways[i].size()); });
  // Some rules are passed by every packet and shown by few.
  constexpr unsigned kMostTries = 32;
  std::vector<unsigned> tries(own.size());
  std::vector<bool> is_served(own.size());
  for (const size_t i : order) {
    if (is_served[i]) continue;
    is_served[i] = true;
    for (const size_t met : ways[i]) {
      const Rule* rule = own[met].rule;
      if (is_served[met] || (suits && !suits(rule, own[i].packet)) || ++tries[met] > kMostTries) continue;
      is_served[met] = serves_as_probe(probes, rule, own[i].packet, own[i].vantage);
      if (is_served[met]) sent_for[met] = i;
    }
  }
  return sent_for;
}

}  // namespace flowproof
