#include <fstream>

#include "base/error.h"
#include "base/text.h"
#include "cli/event_log.h"
#include "cli/live.h"
#include "cli/terminal.h"

namespace flowproof::cli {
namespace {

// In MiB, from a line such as "VmRSS:" of the kernel's account of this process.
double memory(std::string_view key) {
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(key)) return std::strtod(&line[key.size()], nullptr) / 1024;
  }
  return 0;
}

void add_memory(Json& status) {
  status.update({{"memory_mib", memory("VmRSS:")}, {"peak_memory_mib", memory("VmHWM:")}});
}

std::string coverage_text(const Json& status) {
  std::map<std::string, size_t> why;
  for (const Json& one : status.at("per_switch")) {
    for (const auto& [verdict, count] : one.at("verdicts").items()) {
      if (verdict != "provable" && verdict != "unobservable" && verdict != "unsupported")
        why[verdict] += count.get<size_t>();
    }
    for (const auto& [reason, count] : one.at("reasons").items()) why[reason] += count.get<size_t>();
  }
  std::string text =
      fmt::format("{} of {} under watch", status.at("watched").get<size_t>(), count_of(status.at("rules"), "rule"));
  const char* separator = "; not watched: ";
  for (const auto& [reason, count] : why) {
    if (count > 0)
      text += fmt::format("{}{} {}", std::exchange(separator, "; "), count,
                          reason.find(' ') == std::string::npos ? reason : "because " + reason);
  }
  return text;
}

ServiceOptions options_for(const MonitorCommandOptions& options) {
  ServiceOptions service = service_options(options);
  if (options.listen.size() != options.controllers.size())
    throw Error("give one --listen for each --controller, in the same order");
  for (size_t i = 0; i < options.listen.size(); ++i) {
    service.routes.push_back({parse_listen_address(options.listen[i]), parse_dial_address(options.controllers[i])});
  }
  service.controller_tls = service.switch_tls;
  if (!options.controller_ca_certificate.empty())
    service.controller_tls.ca_certificate = options.controller_ca_certificate;
  MonitorOptions& monitor = service.monitor;
  for (const std::string& pair : options.names) {
    const size_t equals = pair.rfind('=');
    const std::string id = pair.substr(equals + 1);
    const auto datapath = parse_number(id.starts_with("0x") ? id : "0x" + id);
    if (equals == std::string::npos || equals == 0 || !datapath)
      throw Error(fmt::format("--name {}: expected NAME=DP_ID, the id in hex", printable(pair)));
    monitor.names[*datapath] = pair.substr(0, equals);
  }
  monitor.rate = options.rate;
  monitor.confirm_rate = options.confirm_rate;
  monitor.confirms = service.relay.holds_barriers = options.confirm != "off";
  monitor.answers_barriers = service.relay.answers_barriers = options.confirm == "early";
  monitor.postpones_drops = options.postpone_drops;
  monitor.diagnoses = !options.no_diagnose;
  monitor.settle = from_seconds(options.settle);
  monitor.status_interval = from_seconds(options.status_interval);
  service.relay.max_hold = from_seconds(options.max_hold);
  if (monitor.postpones_drops && !monitor.confirms)
    throw Error("--postpone-drops is a way to confirm, and --confirm is off");
  return service;
}

}  // namespace

int run_monitor(const MonitorCommandOptions& options) {
  const ServiceOptions service = options_for(options);
  EventLog log(options.events, !options.json);
  Json last;
  std::string told;
  const auto on_events = [&](std::vector<Event> events) {
    for (Event& event : events) {
      if (event.name != "status") continue;
      add_memory(event.fields);
      const std::string coverage = coverage_text(event.fields);
      if (std::exchange(told, coverage) != coverage) event.summary = coverage;
    }
    log.write(events);
  };
  run_service(service, {.on_events = on_events, .on_stopping = [&](const Monitor& monitor) {
                          last = monitor.status();
                          add_memory(last);
                          on_events({{"status", last}});
                        }});
  if (options.json && options.events != "-") print(dump_json(last) + "\n");
  return last.is_object() && last.at("faults_found") != 0 ? kFaultFound : kNothingFound;
}

}  // namespace flowproof::cli
