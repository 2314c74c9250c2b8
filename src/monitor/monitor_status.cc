#include "monitor/monitor.h"

namespace flowproof {
namespace {

Json to_json(const Histogram& histogram) {
  return {{"bounds_ms", Histogram::kBoundsMs}, {"counts", histogram.counts}, {"sum_ms", histogram.sum_ms}};
}

Json status_of(const Agent& agent) {
  const Switch& at = agent.at;
  Json verdicts = Json::object();
  for (size_t i = 0; i < kVerdicts; ++i)
    verdicts[std::string(name_of(static_cast<Verdict>(i)))] = at.probes.counts()[i];
  verdicts["undecided"] = at.probes.stale_count();
  const Counters& counters = at.counters;
  return {{"dp_id", at.dp_id()},
          {"switch", at.name},
          {"connected", at.connection.has_value()},
          {"degraded", at.degradations},
          {"rules", at.pipeline.size()},
          {"watched", at.can_probe() ? at.probes.counts()[static_cast<size_t>(Verdict::kProvable)] : 0},
          {"verdicts", verdicts},
          {"reasons", at.probes.reasons()},
          {"faults", agent.faults.open_count()},
          {"cycle_ms", to_milliseconds(agent.cycle.period())},
          {"round_trip_ms", to_milliseconds(at.round_trip.usual())},
          {"probes", counters.probes},
          {"tagged_packets", counters.tagged_packets},
          {"changes",
           {{"proved", counters.proved},
            {"assumed", counters.assumed},
            {"unconfirmed", counters.unconfirmed},
            {"refused", counters.refused},
            {"queued", counters.queued},
            {"open", agent.confirmer.open_count()},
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
  size_t faults = links_.dead_count();
  for (const auto& [id, agent] : agents_) {
    each.push_back(status_of(agent));
    rules += agent.at.pipeline.size();
    watched += each.back()["watched"].get<size_t>();
    undecided += agent.at.probes.stale_count();
    faults += agent.faults.open_count();
  }
  return {{"rules", rules},
          {"watched", watched},
          {"undecided", undecided},
          {"open_faults", faults},
          {"faults_found", network_.faults_found},
          {"per_switch", each}};
}

}  // namespace flowproof
