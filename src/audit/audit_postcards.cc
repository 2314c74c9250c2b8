// The audit's second pass over a switch, with its rules instrumented.
#include "audit/audit.h"
#include "route/postcards.h"

namespace flowproof {
namespace {

void send_all(Network& network, const Switch& at, const std::vector<std::string>& commands) {
  for (const std::string& command : commands) {
    network.send(at, openflow::encode_flow_mod(command, at.dialect), token::kIgnored);
  }
}

bool names(const std::vector<RuleFault>& faults, const Rule& rule) {
  const auto is_it = [&](const SharedRule& other) { return other && other->same_entry(rule); };
  return std::ranges::any_of(faults, [&](const RuleFault& fault) {
    return is_it(fault.rule) || is_it(fault.beaten_by) || std::ranges::any_of(fault.or_else, is_it) ||
           std::ranges::any_of(fault.also_affects, is_it);
  });
}

}  // namespace

void Audit::finish_pass(Job& job, Network& network) const {
  Switch& at = job.agent->at;
  job.stage = Stage::kDone;
  if (!options_.postcards || !at.connection) return;
  if (!at.is_open_vswitch || at.dialect.version < openflow::kVersion13) {
    network.set_degraded(at, "postcards", true, "postcards need Open vSwitch with OpenFlow 1.3 or later");
    job.result.degradations = at.degradations;
    return;
  }
  // Read at the last moment, so as not to undo a change of the controller's.
  reread(job, network, job.plain_result ? Stage::kRestoring : Stage::kInstrumenting);
}

void Audit::instrument(Job& job, Network& network) {
  Switch& at = job.agent->at;
  // Writing to a faulty rule would destroy the evidence.
  const std::vector<std::string> commands =
      commands_to_instrument(at.pipeline, network.options.controller_id.value_or(0),
                             [&](const Rule& rule) { return names(job.result.faults, rule); });
  send_all(network, at, commands);
  // An interrupt must know what to take back, even before the switch has been read again.
  std::vector<SharedRule> rules;
  for (const Rule* rule : at.pipeline.rules()) rules.push_back(at.pipeline.share(rule));
  job.instrumented = std::make_unique<Pipeline>();
  job.instrumented->load(rules);
  for (const std::string& command : commands) apply(*job.instrumented, openflow::parse_flow(command));
  at.has_postcards = network.vantages_changed = true;
  job.plain_result = std::move(job.result);
  job.attempts = 0;
  reread(job, network, Stage::kReadingInstrumented);
}

void Audit::restore(Job& job, Network& network) {
  const Switch& at = job.agent->at;
  send_all(network, at, commands_to_restore(at.pipeline));
  job.instrumented.reset();
  SwitchAudit second = std::exchange(job.result, std::move(job.plain_result).value_or(SwitchAudit()));
  SwitchAudit& result = job.result;
  for (size_t i = 0; i < second.faults.size(); ++i) {
    RuleFault& fault = second.faults[i];
    if (names(result.faults, *fault.rule) || sends_postcards(*fault.rule)) continue;
    fault.rule = uninstrumented(fault.rule);
    fault.beaten_by = uninstrumented(fault.beaten_by);
    for (auto* rules : {&fault.also_affects, &fault.or_else})
      std::ranges::transform(*rules, rules->begin(), uninstrumented);
    result.faults.push_back(std::move(fault));
    if (!second.repaired.empty()) result.repaired.push_back(second.repaired[i]);
  }
  result.proved = second.proved;
  result.unproved = std::move(second.unproved);
  result.probes += second.probes;
  result.total_time = network.now - job.started;
  // The last read shows that the switch has taken it all.
  reread(job, network, Stage::kReadingRestored);
}

void Audit::abandon(Monitor& monitor) {
  for (const Job& job : jobs_) {
    if (job.instrumented) send_all(monitor.network(), job.agent->at, commands_to_restore(*job.instrumented));
  }
}

}  // namespace flowproof
