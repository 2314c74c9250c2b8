#include "service/monitor.h"

namespace flowproof {
namespace {

Json to_json(const Histogram& histogram) {
  return {{"bounds_ms", Histogram::kBoundsMs}, {"counts", histogram.counts}, {"sum_ms", histogram.sum_ms}};
}

Json status_of(const Network& network, const SwitchMonitor& watch) {
  const Switch& at = watch.at;
  const bool probes = network.options.probes;
  const auto tallies = network.faults.tallies(at);
  Json kinds = Json::object();
  size_t open = 0;
  for (size_t i = 0; i < kFaultKinds; ++i) {
    const auto kind = static_cast<FaultKind>(i);
    kinds[std::string(name_of(kind))] = {{"open", tallies[i].open}, {"found", tallies[i].found}};
    if (kind != FaultKind::kLink) open += tallies[i].open;
  }
  // On one machine that can last, so the rules are not left undecided.
  const bool is_out_of_reach =
      probes && network.options.is_local && !at.can_probe() && (at.is_settled || !at.connection);
  std::map<std::string, size_t> reasons = at.probes.reasons();
  if (!probes) reasons = {{"probing is off", at.pipeline.size()}};
  if (is_out_of_reach) reasons = {{at.why_unprobed(), at.pipeline.size()}};
  Json verdicts = Json::object();
  for (size_t i = 0; i < kVerdicts; ++i)
    verdicts[std::string(name_of(static_cast<Verdict>(i)))] = is_out_of_reach ? 0 : at.probes.counts()[i];
  if (is_out_of_reach) verdicts[std::string(name_of(Verdict::kUnobservable))] = at.pipeline.size();
  verdicts["undecided"] = probes && !is_out_of_reach ? at.probes.stale_count() : 0;
  const Counters& counters = at.counters;
  return {{"dp_id", at.dp_id()},
          {"switch", at.name},
          {"connected", at.connection.has_value()},
          {"route", name_of(at.route)},
          {"degraded", at.degradations},
          {"edge_ports", std::ranges::count_if(at.ports,
                                               [&](const auto& one) {
                                                 return one.first < port::kFirstReserved &&
                                                        !std::holds_alternative<LinkPeer>(at.peer_of(one.first));
                                               })},
          {"rules", at.pipeline.size()},
          {"watched", probes && at.can_probe() ? at.probes.counts()[static_cast<size_t>(Verdict::kProvable)] : 0},
          {"verdicts", verdicts},
          {"reasons", reasons},
          {"faults", open},
          {"fault_kinds", kinds},
          {"cycle_ms", to_milliseconds(watch.rules.rounds.period())},
          {"round_trip_ms", to_milliseconds(at.round_trip.usual())},
          {"probes", counters.probes},
          {"tagged_packets", counters.tagged_packets},
          {"changes",
           {{"proved", counters.proved},
            {"assumed", counters.assumed},
            {"unconfirmed", counters.unconfirmed},
            {"refused", counters.refused},
            {"queued", counters.queued},
            {"open", watch.confirmer.open_count()},
            {"barrier_timeouts", counters.holds_expired},
            {"assumed_delay_ms", to_milliseconds(at.lag.worst())},
            {"time_to_data_plane", to_json(counters.time_to_effect)}}}};
}

}  // namespace

Json Monitor::status() const {
  Json each = Json::array();
  size_t rules = 0;
  size_t watched = 0;
  size_t undecided = 0;

  for (const auto& [id, watch] : monitors_) {
    if (watch.at.owner) continue;
    each.push_back(status_of(network_, watch));
    rules += watch.at.pipeline.size();
    watched += each.back()["watched"].get<size_t>();
    undecided += each.back()["verdicts"]["undecided"].get<size_t>();
  }
  Json status{{"rules", rules},
              {"watched", watched},
              {"undecided", undecided},
              {"open_faults", network_.faults.entries().size()},
              {"faults_found", network_.faults.found()},
              {"per_switch", each}};
  status.update(traffic_.status());
  if (cluster_) status["cluster"] = cluster_->status();
  return status;
}

std::vector<RuleState> Monitor::rules_of(DatapathId id) const {
  std::vector<RuleState> states;
  const auto found = monitors_.find(id);
  if (found == monitors_.end()) return states;
  const SwitchMonitor& watch = found->second;
  const Switch& at = watch.at;
  const std::string obstacle = network_.options.probes ? at.why_unprobed() : "probing is off";
  const std::set<const Rule*> blamed = network_.faults.blamed(at);
  const auto shared_obstacle = std::make_shared<const std::string>(obstacle);
  // Copies, since the probe set counts a reason by its holders.
  std::map<const std::string*, std::shared_ptr<const std::string>> reasons;
  const auto copy_of = [&](const std::string& reason) {
    auto& copy = reasons[&reason];
    return copy ? copy : copy = std::make_shared<const std::string>(reason);
  };
  states.reserve(at.pipeline.size());
  for (const auto& [table, rules] : at.pipeline.tables()) {
    rules.overlapping(Cube(), 0, [&](const Rule* rule) {
      RuleState& state =
          states.emplace_back(RuleState{.rule = at.pipeline.share(rule),
                                        .verdict = "undecided",
                                        .last_proof = watch.rules.rounds.last_proof(rule),
                                        .faulty = watch.rules.faults.is_open(rule) || blamed.contains(rule)});
      const ProbeSet::Entry* entry = at.probes.find(rule);
      if (!obstacle.empty()) {
        state.verdict = name_of(Verdict::kUnobservable);
        state.reason = shared_obstacle;
      } else if (entry != nullptr && !entry->stale) {
        state.verdict = name_of(entry->verdict);
        if (entry->reason) state.reason = copy_of(*entry->reason);
        if (!entry->because.empty()) state.because = at.pipeline.share(entry->because[0]);
      }
    });
  }
  return states;
}

}  // namespace flowproof
