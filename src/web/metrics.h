#pragma once

#include "network/event.h"

namespace flowproof::web {

// The monitor's status, with "ready" and "links", in Prometheus's text format. Labels are Faucet's; none is per rule.
std::string metrics_text(const Json& status);

}  // namespace flowproof::web
