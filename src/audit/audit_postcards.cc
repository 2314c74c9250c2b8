// The audit's second pass over a switch, with its rules instrumented.
#include "audit/audit.h"
#include "route/postcards.h"
#include "source/table_diff.h"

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

void Audit::finish_pass(Job& job) {
  Switch& at = job.watch->at;
  job.stage = Stage::kDone;
  if (!options_.postcards || !at.connection) return;
  if (!at.is_open_vswitch || at.dialect.version < openflow::kVersion13) {
    network_.set_degraded(at, "postcards", true, "postcards need Open vSwitch with OpenFlow 1.3 or later");
    job.result.degradations = at.degradations;
    return;
  }
  // Read at the last moment, so as not to undo a change of the controller's.
  reread(job, job.plain_result ? Stage::kRestoring : Stage::kInstrumenting);
}

void Audit::reread(Job& job, Stage then) {
  job.tables_read = job.watch->at.tables_read;
  job.stage = then;
  if (const auto connection = job.watch->at.connection) network_.order(*connection, Order::Kind::kReadBack);
}

void Audit::take_reading(Job& job) {
  if (job.stage == Stage::kInstrumenting) return instrument(job);
  if (job.stage == Stage::kRestoring) return restore(job);
  job.stage = job.stage == Stage::kReadingInstrumented ? Stage::kSearching : Stage::kDone;
}

void Audit::instrument(Job& job) {
  Switch& at = job.watch->at;
  // Writing to a faulty rule would destroy the evidence.
  const std::vector<std::string> commands = commands_to_instrument(
      at.pipeline, kOwnControllerId, [&](const Rule& rule) { return names(job.result.faults, rule); });
  send_all(network_, at, commands);
  // An interrupt must know what to take back, even before the switch has been read again.
  copy_pipeline(at.pipeline, *(job.instrumented = std::make_unique<Pipeline>()));
  for (const std::string& command : commands) apply(*job.instrumented, openflow::parse_flow(command));
  at.route = RouteKind::kPostcards;
  network_.vantages_changed = true;
  job.plain_result = std::move(job.result);
  job.attempts = 0;
  reread(job, Stage::kReadingInstrumented);
}

void Audit::restore(Job& job) {
  const Switch& at = job.watch->at;
  send_all(network_, at, commands_to_restore(at.pipeline));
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
  result.is_unprobed &= second.is_unprobed;
  result.unproved = std::move(second.unproved);
  result.probes += second.probes;
  result.total_time = network_.now - job.started;
  // The last read shows that the switch has taken it all.
  reread(job, Stage::kReadingRestored);
}

void Audit::abandon() {
  for (const Job& job : jobs_) {
    if (job.instrumented) send_all(network_, job.watch->at, commands_to_restore(*job.instrumented));
  }
}

}  // namespace flowproof
