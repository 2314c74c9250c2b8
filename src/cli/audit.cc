#include <fstream>

#include "base/error.h"
#include "base/text.h"
#include "cli/audit_report.h"
#include "cli/live.h"
#include "cli/terminal.h"
#include "io/log.h"

namespace flowproof::cli {
namespace {

AuditOptions plan_audit(const AuditCommandOptions& options, ServiceOptions& service) {
  AuditOptions audit{.batch = options.batch,
                     .from_scratch = options.from_scratch,
                     .diagnoses = options.diagnose || !options.dot.empty(),
                     .postcards = options.postcards};
  stand_beside(options.targets, service);
  audit.names = service.monitor.names_by_connection;
  if (options.expect.empty()) return audit;
  if (options.postcards)
    throw Error("--postcards rewrites the rules that the switches list, so it cannot go with --expect");
  for (openflow::SwitchDump& dump : openflow::read_network(options.expect, false).switches) {
    if (dump.names.maps() != nullptr)
      throw Error(fmt::format("{}.flows: --expect needs ports and tables by number (dump with --no-names)", dump.name));
    audit.expected[dump.name] = std::move(dump);
  }
  for (const std::string& name : audit.names) {
    if (!audit.expected.contains(name))
      throw Error(fmt::format("{}: there is no {}.flows", options.expect, printable(name)));
  }
  return audit;
}

}  // namespace

int run_audit(const AuditCommandOptions& options) {
  ServiceOptions service = service_options(options);
  service.monitor.confirm_rate = options.rate;
  const AuditOptions plan = plan_audit(options, service);
  Audit audit(plan);
  AuditReport report{.with_diagnosis = plan.diagnoses};
  const Time started = clock_now();
  {
    ProgressBar progress("Auditing", plan.names.size());
    size_t shown = 0;
    const auto on_events = [&](const std::vector<Event>& events) {
      for (const Event& event : events) {
        if (event.name == "ready") report.links = event.fields.at("links");
        if (event.name == "fault") report.link_faults.push_back(event.fields);
        if (event.name == "recovered") std::erase(report.link_faults, event.fields);
        if (event.name == "degraded" || event.name == "tag_conflict") log_warning(event.summary);
      }
    };
    const auto on_step = [&](Monitor& monitor) {
      const bool goes_on = audit.advance(monitor);
      progress.advance(audit.progress() - std::exchange(shown, audit.progress()));
      return goes_on;
    };
    const auto on_stopping = [&](Monitor& monitor) {
      audit.abandon(monitor);
      const Json status = monitor.status();
      for (const Json& one : status.at("per_switch")) report.packets += one.at("probes").get<size_t>();
    };
    run_service(service, {on_events, on_step, on_stopping});
  }
  if (!audit.is_done()) throw Error("interrupted; our rules have been taken off the switches");
  report.switches = audit.results();
  report.seconds = to_seconds(clock_now() - started);
  print(options.json ? dump_json(to_json(report)) + "\n" : to_text(report));
  if (!options.dot.empty() && !(std::ofstream(options.dot) << to_dot(report) << std::flush))
    throw Error(options.dot + ": cannot write");
  return report.fault_count() > 0 ? kFaultFound : kNothingFound;
}

}  // namespace flowproof::cli
