// The monitor, and the commands that ask a running one.
#pragma once

#include <functional>

#include "cli/api_client.h"
#include "cli/commands.h"

namespace flowproof::cli {

// `read_options` is called again at each SIGHUP.
int run_monitor(const std::function<MonitorCommandOptions()>& read_options);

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
