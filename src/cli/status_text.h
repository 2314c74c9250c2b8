#pragma once

#include "network/event.h"

namespace flowproof::cli {

// "90 of 100 rules under watch; not watched: …"
std::string coverage_text(const Json& status);

}  // namespace flowproof::cli
