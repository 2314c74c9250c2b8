#pragma once

#include "cli/monitor_commands.h"
#include "io/service.h"

namespace flowproof::cli {

// Reads the files that the options name, and starts nothing. Throws Error.
ServiceOptions options_for(const MonitorCommandOptions& options);
// Throws Error, naming the first difference that a running monitor cannot follow.
void check_reloadable(const MonitorCommandOptions& running, const MonitorCommandOptions& wanted);

}  // namespace flowproof::cli
