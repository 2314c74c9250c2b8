#include "rules/live_diagnosis.h"

#include <fmt/core.h>

namespace flowproof {

namespace {

// The first table is left to the probes, which can tell a lost rule there from one that has fallen.
bool is_unlisted(const Pipeline& listed, const Rule& rule) {
  if (rule.table == 0 || listed.find(rule) != nullptr) return false;
  return std::ranges::none_of(listed.table(rule.table).overlapping(Cube(rule.match), 0), [&](const Rule* other) {
    return rule.match.covers(other->match) && other->actions->same_as(*rule.actions);
  });
}

}  // namespace

LiveDiagnosis::LiveDiagnosis(Network& network, Switch& at, ProbeRetry& retry, Diagnosis::Scope scope,
                             const Limits& limits, uint64_t seed, const Pipeline* snapshot)
    : network_(network),
      retry_(retry),
      snapshot_(snapshot),
      limits_(limits),
      diagnosis_(snapshot != nullptr ? at.probes.prober().looking_at(*snapshot) : at.probes.prober(), scope, seed,
                 [](const Rule* rule) { return rule->expires(); }) {
  if (at.listed)
    diagnosis_.suppose_missing([&at](const Rule* rule) { return at.listed && is_unlisted(*at.listed, *rule); });
}

bool LiveDiagnosis::advance() {
  if (spoilt_) return true;
  if (batch_->out > 0) return false;
  for (const auto& [seen, on_seen] : std::exchange(batch_->results, {})) {
    const std::vector<Vantage>& vantages = diagnosis_.prober().vantages();
    if (seen.expected.empty() || (snapshot_ != nullptr && seen.expected != fates_of(interpret(*snapshot_, seen.packet),
                                                                                    vantages.at(seen.vantage)))) {
      ++unanswered_;
      continue;
    }
    diagnosis_.observe(seen.packet, seen.vantage, seen.observed);
    if (on_seen) on_seen(seen);
  }
  // If much cannot be established, more questions will not help.
  const bool futile = unanswered_ > 64 && unanswered_ > sent_ / 2;
  if (sent_ >= limits_.probes || rounds_ >= limits_.rounds || futile) return true;
  ++rounds_;
  for (const Observation& probe : diagnosis_.next_probes(std::min(limits_.batch, limits_.probes - sent_)))
    ask(probe.packet, probe.vantage);
  return batch_->out == 0;
}

void LiveDiagnosis::ask(const Header& packet, size_t vantage, SharedRule rule,
                        std::function<void(const Observation&)> on_seen) {
  ++sent_;
  ++batch_->out;
  const Purpose purpose = rule ? Purpose::kAudit : Purpose::kDiagnosis;
  retry_.observe({.packet = packet, .vantage = vantage, .rounds = 2, .purpose = purpose, .rule = std::move(rule)},
                 [&retry = retry_, &network = network_, batch = batch_,
                  index = batch_->results.size()](const std::optional<Fate>& fate) {
                   --batch->out;
                   if (!fate) return;
                   Observation& seen = batch->results[index].observation;
                   seen.observed = *fate;
                   seen.expected =
                       retry.expected_of(seen.packet, seen.vantage, network.now).value_or(std::vector<Fate>());
                 });
  batch_->results.push_back({{packet, vantage}, std::move(on_seen)});
}

void LiveDiagnosis::note(const Delta& delta) {
  spoilt_ |= !delta.groups.empty();
  for (const Delta::RuleChange& change : delta.rules)
    spoilt_ = spoilt_ || diagnosis_.is_affected_by(change.entry(), change.before.get());
}

}  // namespace flowproof
