#include "daemon/service_options.h"

#include <filesystem>

#include "base/datapath_id.h"
#include "base/error.h"
#include "base/text.h"
#include "cluster/bus.h"
#include "source/file_rules.h"
#include "web/gate.h"

namespace flowproof {
namespace {

constexpr Duration kLatestSample = std::chrono::seconds(3);
constexpr double kRateWithoutProbes = 100;

}  // namespace

std::pair<uint64_t, std::string> parse_switch_name(const std::string& pair) {
  const size_t equals = pair.rfind('=');
  const std::optional<uint64_t> id = parse_datapath_id(pair.substr(equals + 1));
  if (equals == std::string::npos || equals == 0 || !id)
    throw Error(fmt::format("\"{}\": expected NAME=DP_ID, the id in hex", printable(pair)));
  return {*id, pair.substr(0, equals)};
}

SampledPort parse_sampled_port(const std::string& text) {
  const size_t equals = std::min(text.find('='), text.size());
  const std::string source = text.substr(0, equals);
  const size_t slash = source.find('/');
  const std::optional<uint64_t> index = parse_number(source.substr(slash + 1));
  const auto place = parse_switch_port(std::string_view(text).substr(std::min(equals + 1, text.size())));
  if (!index || *index > UINT32_MAX || !place)
    throw Error(fmt::format("\"{}\": expected [AGENT_IP/]INDEX=SWITCH:PORT", printable(text)));
  return {slash == std::string::npos ? "" : source.substr(0, slash), static_cast<uint32_t>(*index),
          std::string(place->first), place->second};
}

void check_cluster_url(const std::string& url) { cluster::Bus::check(url, MonitorCommandOptions().cluster_name); }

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
  monitor.is_local = options.local;
  monitor.verbose = options.verbose;
  if (!options.local && !options.bridges.empty())
    throw Error("--bridge picks among this machine's bridges, so it needs --local");
  if (!options.expect.empty()) monitor.expected = read_expected(options.expect);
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
  service.monitor.is_one_pass = true;
  service.monitor.relays = false;
}

ServiceOptions options_for(const MonitorCommandOptions& options) {
  ServiceOptions service = service_options(options);
  if (options.listen.empty() && !options.local)
    throw Error("--listen and --controller are required, or else --local, as flags or in the --config file");
  if (!options.expect.empty() && !options.listen.empty())
    throw Error("with --listen the controller says which rules are intended, so it cannot go with --expect");
  if (options.local && !options.cluster.empty())
    throw Error("--local watches one machine, so it cannot go with --cluster");
  service.outlives_targets = true;
  service.monitor.relays = !options.listen.empty();
  if (options.listen.size() != options.controllers.size())
    throw Error("give one --listen for each --controller, in the same order");
  for (size_t i = 0; i < options.listen.size(); ++i) {
    service.routes.push_back({parse_listen_address(options.listen[i]), parse_dial_address(options.controllers[i])});
  }
  service.controller_tls = service.switch_tls;
  if (!options.controller_ca_certificate.empty())
    service.controller_tls.ca_certificate = options.controller_ca_certificate;
  MonitorOptions& monitor = service.monitor;
  std::set<std::string> names;
  for (const std::string& pair : options.names) {
    const auto [id, name] = parse_switch_name(pair);
    if (!monitor.names.emplace(id, name).second || !names.insert(name).second)
      throw Error(fmt::format("--name {}: that name or that id is given twice", printable(pair)));
  }
  for (const std::string& text : options.sflow_ports) monitor.sampled_ports.push_back(parse_sampled_port(text));
  monitor.expects_samples = service.relay.tells_of_packet_outs = !options.sflow.empty();
  monitor.mirrored = options.mirrored;
  // What a switch lists, or a file, needs no remembering.
  monitor.remembers_rules = !options.state_dir.empty() && monitor.relays;
  if (!options.sflow.empty() || !options.reports.empty() || !options.cache_controls.empty())
    monitor.keeps_changes = kLatestSample;
  // The links and our own rules are still tested, at a gentle rate.
  monitor.probes = options.rate > 0;
  monitor.rate = monitor.probes ? std::max(1.0, options.rate) : kRateWithoutProbes;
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
  service.key.clustered = !options.cluster.empty();
  if (service.key.clustered) cluster::Bus::check(options.cluster, options.cluster_name);
  if (!options.http.empty()) web::Gate::check(parse_endpoint(options.http), web::read_token(options.token_file));
  return service;
}

void check_reloadable(const MonitorCommandOptions& running, const MonitorCommandOptions& wanted) {
  const auto keep = [&](const char* name, auto member) {
    if (running.*member != wanted.*member) throw Error(fmt::format("a change of {} needs a restart", name));
  };
  using Options = MonitorCommandOptions;
  keep("local", &Options::local);
  keep("bridge", &Options::bridges);
  keep("no_cache_watch", &Options::no_cache_watch);
  keep("listen", &Options::listen);
  keep("controller", &Options::controllers);
  keep("http", &Options::http);
  keep("state_dir", &Options::state_dir);
  keep("keep_events", &Options::keep_events);
  keep("cluster", &Options::cluster);
  keep("cluster_name", &Options::cluster_name);
  keep("sflow", &Options::sflow);
  keep("reports", &Options::reports);
  keep("cache_control", &Options::cache_controls);
  keep("cache_interval", &Options::cache_interval);
  keep("confirm", &Options::confirm);
  keep("max_hold", &Options::max_hold);
  keep("postpone_drops", &Options::postpone_drops);
  keep("tag", &Options::tags);
  keep("fields", &Options::fields);
  keep("filter_tag", &Options::filter_tag);
  keep("private_key", &Options::private_key);
  keep("certificate", &Options::certificate);
  keep("ca_cert", &Options::ca_certificate);
  keep("controller_ca_cert", &Options::controller_ca_certificate);
  keep("seed", &Options::seed);
  keep("json", &Options::json);
}

}  // namespace flowproof
