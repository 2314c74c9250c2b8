#include "cli/live.h"

#include "base/error.h"

namespace flowproof::cli {

ServiceOptions service_options(const LiveOptions& options) {
  ServiceOptions service{.switch_tls = {options.private_key, options.certificate, options.ca_certificate}};
  MonitorOptions& monitor = service.monitor;
  if (!options.links.empty()) monitor.links = parse_topology(read_input(options.links));
  if (!options.tags.empty()) monitor.tags.clear();
  for (const std::string& text : options.tags) monitor.tags.push_back(parse_tag(text));
  if (options.fields == 2) monitor.filter_tag = parse_tag(options.filter_tag);
  std::vector<Tag> all = monitor.tags;
  if (monitor.filter_tag) all.push_back(*monitor.filter_tag);
  for (const Tag& tag : all) {
    if (std::ranges::count(all, tag.name, &Tag::name) > 1)
      throw Error(fmt::format("the field {} is given as a tag twice", tag.name));
  }
  monitor.may_reach_hosts = options.allow_host_ports;
  monitor.may_commit = options.allow_conntrack;
  monitor.checks_priorities = !options.no_priority;
  monitor.repairs = options.repair;
  monitor.seed = options.seed != 0 ? options.seed : StampKey::random().instance;
  return service;
}

}  // namespace flowproof::cli
