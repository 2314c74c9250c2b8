#include "cli/live.h"

#include "base/error.h"
#include "base/text.h"

namespace flowproof::cli {

ServiceOptions service_options(const LiveOptions& options) {
  ServiceOptions service{.switch_tls = {options.private_key, options.certificate, options.ca_certificate}};
  MonitorOptions& monitor = service.monitor;
  if (!options.links.empty()) monitor.links = parse_topology(read_input(options.links));
  if (!options.tags.empty()) monitor.tags.clear();
  for (const std::string& text : options.tags) monitor.tags.push_back(parse_probe_tag(text));
  if (options.fields == 2) monitor.filter_tag = parse_probe_tag(options.filter_tag);
  std::vector<ProbeTag> all = monitor.tags;
  if (monitor.filter_tag) all.push_back(*monitor.filter_tag);
  for (const ProbeTag& tag : all) {
    if (std::ranges::count(all, tag.name, &ProbeTag::name) > 1)
      throw Error(fmt::format("the field {} is given as a tag twice", tag.name));
  }
  monitor.may_reach_hosts = options.allow_host_ports;
  monitor.may_commit = options.allow_conntrack;
  monitor.checks_priorities = !options.no_priority;
  monitor.repairs = options.repair;
  monitor.seed = options.seed != 0 ? options.seed : StampKey::random().instance;
  return service;
}

void stand_beside(const std::vector<std::string>& targets, ServiceOptions& service) {
  std::vector<std::string>& names = service.monitor.names_by_connection;
  for (const std::string& pair : targets) {
    const size_t equals = pair.find('=');
    const std::string name = pair.substr(0, equals);
    if (equals == std::string::npos || name.empty())
      throw Error(fmt::format("\"{}\": expected NAME=TARGET, as s1=tcp:127.0.0.1:6654", printable(pair)));
    if (std::ranges::count(names, name) != 0) throw Error(fmt::format("the name {} is given twice", printable(name)));
    names.push_back(name);
    service.targets.push_back(parse_dial_address(pair.substr(equals + 1)));
  }
  service.relay.alone = true;
  // Any id but 0, which is the real controllers'.
  service.monitor.controller_id = 0x4650;
}

}  // namespace flowproof::cli
