// From what the operator asked for to what the service needs. All of these throw Error.
#pragma once

#include "daemon/settings.h"
#include "io/service.h"

namespace flowproof {

ServiceOptions service_options(const LiveOptions& options);
// Has the service dial these NAME=TARGET pairs, stand beside their controller, and make one pass.
void stand_beside(const std::vector<std::string>& targets, ServiceOptions& service);

ServiceOptions options_for(const MonitorCommandOptions& options);
// Refuses a change that needs a restart.
void check_reloadable(const MonitorCommandOptions& running, const MonitorCommandOptions& wanted);

}  // namespace flowproof
