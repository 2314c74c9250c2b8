#include "daemon/audit_run.h"

#include "audit/audit.h"
#include "base/error.h"
#include "base/text.h"
#include "daemon/cache_news.h"
#include "daemon/local_machine.h"
#include "daemon/service_options.h"
#include "io/log.h"

namespace flowproof {
namespace {

ServiceOptions audit_service(const AuditCommandOptions& options) {
  if (options.local == !options.targets.empty())
    throw Error("name the switches as NAME=TARGET, or give --local for this machine's bridges; not both");
  if (options.postcards && !options.expect.empty())
    throw Error("--postcards rewrites the rules that the switches list, so it cannot go with --expect");
  if (options.postcards && options.local) throw Error("--local adds no rule, so it cannot go with --postcards");
  ServiceOptions service = service_options(options);
  // Local probes are also paced by their return, so they need no cautious rate.
  constexpr double kLocalRate = 50'000;
  if (options.local) service.monitor.local_confirm_rate = options.rate > 0 ? options.rate : kLocalRate;
  if (options.rate > 0) service.monitor.confirm_rate = options.rate;
  stand_beside(options.targets, service);
  for (const std::string& name : service.monitor.names_by_connection) {
    if (!options.expect.empty() && !service.monitor.expected.contains(name))
      throw Error(fmt::format("{}: there is no {}.flows", options.expect, printable(name)));
  }
  return service;
}

class AuditRun {
 public:
  AuditRun(const AuditCommandOptions& options, const std::function<void(size_t, size_t)>& on_progress)
      : options_(options),
        on_progress_(on_progress),
        report_{.with_diagnosis = options.diagnose || !options.dot.empty()} {}

  AuditReport run() {
    const ServiceOptions service = audit_service(options_);
    const Time started = clock_now();
    TaskQueue tasks;
    ServiceHooks hooks{.on_events = [this](const std::vector<Event>& events) { take(events); },
                       .on_step = [this](Monitor& monitor) { return advance(monitor); },
                       .on_stopping = [this](Monitor& monitor) { wind_up(monitor); },
                       .tasks = &tasks};
    std::optional<LocalMachine> machine;
    if (options_.local)
      machine.emplace(host::LocalOptions{.bridges = options_.bridges, .is_brief = true}, service.key, tasks)
          .serve(hooks);
    if (machine && !options_.no_cache_watch && !machine->control_socket().empty())
      cache_entries_ = read_cache_entries(machine->control_socket());
    run_service(service, hooks);
    machine.reset();
    if (!is_done_) throw Error("interrupted; our rules have been taken off the switches");
    report_.seconds = to_seconds(clock_now() - started);
    return std::move(report_);
  }

 private:
  void take(const std::vector<Event>& events) {
    for (const Event& event : events) {
      if (event.name == "ready") report_.links = event.fields.at("links");
      if (event.name == "degraded" || event.name == "tag_conflict") log_warning(event.summary);
    }
  }

  void begin(Monitor& monitor) {
    constexpr Duration kTimeToSettle = std::chrono::seconds(40);
    Network& network = monitor.network();
    begins_by_ = begins_by_.value_or(network.now + kTimeToSettle);
    const std::optional<std::vector<SwitchMonitor*>> switches = monitor.dialled_switches();
    if (!switches || (!monitor.is_ready() && !network.is_due(*begins_by_))) return;
    if (switches->empty()) throw Error("this machine's Open vSwitch has no bridge that is running");
    std::vector<RuleWatch*> watches;
    for (SwitchMonitor* one : *switches) {
      watches.push_back(&one->rules);
      if (!options_.expect.empty() && one->at.intent != Intent::kFile)
        log_warning(fmt::format("{}: there is no {}.flows, so the bridge is held to its own table", options_.expect,
                                one->at.name));
    }
    const auto has_file = [](const RuleWatch* watch) { return watch->at.intent == Intent::kFile; };
    if (!options_.expect.empty() && std::ranges::none_of(watches, has_file))
      throw Error(fmt::format("{}: there is no NAME.flows for any of the bridges", options_.expect));
    switch_count_ = watches.size();
    audit_.emplace(network,
                   AuditOptions{options_.batch, options_.from_scratch, report_.with_diagnosis, options_.postcards,
                                std::move(cache_entries_)},
                   watches);
  }

  bool advance(Monitor& monitor) {
    if (!audit_) begin(monitor);
    if (!audit_) return true;
    is_done_ = !audit_->advance();
    on_progress_(audit_->progress(), switch_count_);
    return !is_done_;
  }

  void wind_up(Monitor& monitor) {
    if (!audit_) return;
    audit_->abandon();
    report_.switches = audit_->results();
    for (const auto& [id, at] : monitor.network().switches) report_.packets += at.counters.probes;
    for (const auto& [id, fault] : monitor.network().faults.entries()) {
      if (fault.kind == FaultKind::kLink) report_.link_faults.push_back(to_json(fault));
    }
  }

  const AuditCommandOptions& options_;
  const std::function<void(size_t, size_t)>& on_progress_;
  AuditReport report_;
  std::map<std::string, std::vector<Match>> cache_entries_;
  std::optional<Audit> audit_;
  std::optional<Time> begins_by_;
  size_t switch_count_ = 0;
  bool is_done_ = false;
};

}  // namespace

size_t AuditReport::fault_count() const {
  size_t count = link_faults.size();
  for (const SwitchAudit& one : switches) count += one.faults.size();
  return count;
}

AuditReport audit_network(const AuditCommandOptions& options, const std::function<void(size_t, size_t)>& on_progress) {
  return AuditRun(options, on_progress).run();
}

}  // namespace flowproof
