// What the commands that talk to switches share.
#pragma once

#include "cli/commands.h"
#include "io/service.h"

namespace flowproof::cli {

// Throws Error.
ServiceOptions service_options(const LiveOptions& options);
// Has the service dial these NAME=TARGET pairs, and stand beside their controller. Throws Error.
void stand_beside(const std::vector<std::string>& targets, ServiceOptions& service);

}  // namespace flowproof::cli
