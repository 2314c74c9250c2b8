// The monitor, and the commands that ask a running one.
#pragma once

#include <functional>

#include "cli/api_client.h"
#include "cli/commands.h"
#include "network/options.h"

namespace flowproof::cli {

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
// `read_options` is called again at each SIGHUP.
int run_monitor(const std::function<MonitorCommandOptions()>& read_options);

// These read one value of an option, and throw Error.
std::pair<uint64_t, std::string> parse_switch_name(const std::string& pair);
SampledPort parse_sampled_port(const std::string& text);
void check_cluster_url(const std::string& url);

struct ConfigOptions {
  std::string file;
  bool json = false;
};
int run_config_check(const MonitorCommandOptions& options, bool json);

struct ClientOptions {
  ApiOptions api;
  bool json = false;
};
int run_status(const ClientOptions& options);

struct EventsOptions : ClientOptions {
  std::string since;
  bool follows = false;
  bool all = false;
};
int run_events(const EventsOptions& options);

}  // namespace flowproof::cli
