#include <thread>

#include "base/datapath_id.h"
#include "base/error.h"
#include "cli/path_commands.h"
#include "cli/terminal.h"
#include "daemon/cache_patrol.h"
#include "daemon/service_options.h"
#include "io/exchange.h"
#include "traffic/path_json.h"

namespace flowproof::cli {
namespace {

struct Target {
  std::string name;
  std::string bridge;  // the name of its local port
  Pipeline pipeline;
};
using Targets = std::map<uint64_t, Target>;

Targets read_targets(const ServiceOptions& service) {
  Targets targets;
  for (size_t i = 0; i < service.targets.size(); ++i) {
    ReadBack answers = read_switch(service.targets[i], service.switch_tls);
    Target& target = targets[answers.features.value().datapath_id];
    target.name = service.monitor.names_by_connection[i];
    target.bridge = answers.ports.contains(port::kLocal) ? answers.ports[port::kLocal].name : target.name;
    for (const auto& [number, info] : answers.ports) target.pipeline.ports[number] = info.state;
    for (const Group& group : answers.groups) target.pipeline.set_group(std::make_shared<const Group>(group));
    const auto [flows, monitors] = answers.take_flows();
    std::vector<SharedRule> rules;
    for (const openflow::FlowRecord& record : flows) rules.push_back(std::make_shared<const Rule>(record.rule));
    for (const Rule& rule : monitors) rules.push_back(std::make_shared<const Rule>(rule));
    target.pipeline.load(rules);
  }
  return targets;
}

Json about(const Targets& targets, uint64_t id, const Json& fields) {
  Json json{{"switch", targets.at(id).name}, {"dp_id", datapath_id_text(id)}};
  json.update(fields);
  return json;
}

Json to_json(const CacheReport& report, const Targets& targets) {
  Json json{{"summary",
             {{"entries", report.right + report.faults.size() + report.unjudged.size()},
              {"right", report.right},
              {"wrong", report.faults.size()},
              {"unjudged", report.unjudged.size()},
              {"offloaded", report.offloaded},
              {"of_other_bridges", report.elsewhere}}},
            {"faults", Json::array()},
            {"unjudged", Json::array()}};
  for (const CacheFault& fault : report.faults)
    json["faults"].push_back(about(targets, fault.datapath_id, to_json(fault)));
  for (const auto& [id, key, reason] : report.unjudged)
    json["unjudged"].push_back(about(targets, id, {{"entry", key}, {"reason", reason}}));
  return json;
}

std::string to_text(const CacheReport& report, const Targets& targets, bool all) {
  std::string text;
  for (const CacheFault& fault : report.faults) {
    text += fmt::format("{} {}: {}\n    {} actions:{}\n", painted("FAULT", Tone::kBad),
                        printable(targets.at(fault.datapath_id).name), printable(to_text(fault)),
                        printable(fault.flow.key), printable(fault.flow.actions.text));
  }
  text += fmt::format("{}; {} right, {} not judged.\n",
                      report.faults.empty()
                          ? painted("No wrong entry", Tone::kGood)
                          : painted(count_of(report.faults.size(), "wrong entry", "wrong entries"), Tone::kBad),
                      report.right, report.unjudged.size());
  std::map<std::string, std::vector<const CacheReport::Unjudged*>> by_reason;
  for (const CacheReport::Unjudged& entry : report.unjudged) by_reason[entry.reason].push_back(&entry);
  for (const auto& [reason, entries] : by_reason) {
    text += fmt::format("  {} for {}\n", entries.size(), printable(reason));
    for (size_t i = 0; all && i < entries.size(); ++i) text += fmt::format("    {}\n", printable(entries[i]->key));
  }
  if (!report.faults.empty()) text += "`ovs-appctl revalidator/purge` empties the cache.\n";
  return text;
}

}  // namespace

int run_cache(const CacheOptions& options) {
  ServiceOptions service = service_options(options);
  stand_beside(options.targets, service);
  Targets targets = read_targets(service);
  const auto identify = [&](const Bridge& bridge) -> std::optional<uint64_t> {
    for (const auto& [id, target] : targets) {
      if (bridge.name == target.bridge) return id;
    }
    return std::nullopt;
  };
  const CacheReport report =
      check_cache({.control = [&](const auto& command,
                                  const auto& arguments) { return call_control(options.control, command, arguments); },
                   .read_rules = [&] { targets = read_targets(service); },
                   .identify = identify,
                   .with_rules =
                       [&](uint64_t id, const CacheAccess::Work& work) {
                         work(targets.at(id).pipeline, {}, [](const Header&) { return false; });
                       },
                   .pause = [](int parts) { std::this_thread::sleep_for(kCacheCatchUp / parts); }});
  for (const auto& [id, target] : targets) {
    if (std::ranges::count(report.switches, id) == 0)
      throw Error(fmt::format("{}: this ovs-vswitchd has no bridge {}", options.control, printable(target.bridge)));
  }
  print(options.json ? dump_json(to_json(report, targets)) + "\n" : to_text(report, targets, options.all));
  return report.faults.empty() ? kNothingFound : kFaultFound;
}

}  // namespace flowproof::cli
