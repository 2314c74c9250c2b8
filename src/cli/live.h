// What `monitor` and `audit` share.
#pragma once

#include "cli/commands.h"
#include "proxy/service.h"

namespace flowproof::cli {

// Throws Error.
ServiceOptions service_options(const LiveOptions& options);

}  // namespace flowproof::cli
