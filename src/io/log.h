#pragma once

#include <string_view>

namespace flowproof {

// One line on standard error, with the time. It never blocks, so a log that nobody reads cannot hold up forwarding.
// Control characters in the text are escaped.
void log_info(std::string_view text);
void log_warning(std::string_view text);

}  // namespace flowproof
