// What the operator has asked for, by flags or in the configuration file.
#pragma once

#include <string>
#include <vector>

#include "network/options.h"

namespace flowproof {

// Of all commands that probe.
struct LiveOptions {
  std::string links;
  std::vector<std::string> tags;
  int fields = 1;
  std::string filter_tag = "src-mac";
  std::string private_key, certificate, ca_certificate;
  uint64_t seed = 0;  // 0: a new one for each run
  bool allow_host_ports = false;
  bool allow_conntrack = false;
  bool no_priority = false;
  bool repair = false;
  bool local = false;
  std::vector<std::string> bridges;
  std::string expect;
  bool no_cache_watch = false;
  bool verbose = false;
  bool json = false;
};

struct AuditCommandOptions : LiveOptions {
  std::vector<std::string> targets;
  std::string dot;
  double rate = 0;  // 0: the usual one for the route
  size_t batch = 4096;
  bool diagnose = false;
  bool from_scratch = false;
  bool postcards = false;
};

struct MonitorCommandOptions : LiveOptions {
  std::string config;
  std::vector<std::string> listen, controllers, names;
  std::string events;
  std::string controller_ca_certificate;
  std::string confirm = "hold";
  double rate = 1000;
  double confirm_rate = 5000;
  double max_hold = 4;
  double settle = 2;
  double status_interval = 10;
  bool postpone_drops = false;
  bool no_diagnose = false;

  std::string http, token_file;
  std::string state_dir;
  size_t keep_events = 10'000;
  std::string cluster;
  std::string cluster_name = "default";

  std::string sflow, reports;
  std::vector<std::string> sflow_ports, cache_controls;
  double cache_interval = 30;
  bool mirrored = false;
};

// These read one value of an option, and throw Error.
std::pair<uint64_t, std::string> parse_switch_name(const std::string& pair);
SampledPort parse_sampled_port(const std::string& text);
void check_cluster_url(const std::string& url);

}  // namespace flowproof
