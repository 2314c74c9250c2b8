#pragma once

#include "network/event.h"

namespace flowproof::cli {

// "90 of 100 rules under watch; not watched: …"
std::string coverage_text(const Json& status);

// One line about an event, with the time of day.
std::string event_text(double time, const std::string& name, const std::string& summary);

}  // namespace flowproof::cli
