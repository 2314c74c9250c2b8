// A running monitor, joined to everything that a daemon has around it.
#pragma once

#include <functional>

#include "daemon/settings.h"
#include "network/event.h"

namespace flowproof {

// What a person who watches it is told. Both are called on the monitor's thread.
struct Console {
  // The summary of a `status` event.
  std::function<std::string(const Json& status)> coverage;
  std::function<void(const Event& event, double time)> tell;
};

// Runs until a signal, and returns the last status. `read_options` is called again at each SIGHUP. Throws Error.
Json run_daemon(const std::function<MonitorCommandOptions()>& read_options, const Console& console);

}  // namespace flowproof
