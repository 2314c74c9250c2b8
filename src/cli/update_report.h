// An update's report, for people.
#pragma once

#include "network/event.h"

namespace flowproof::cli {

std::string update_report_text(const Json& report);
// The share of sub-updates that are finished against time: a line for each report, named by its scheduler or plan.
std::string update_report_svg(const std::vector<std::pair<std::string, const Json*>>& reports);

// Throws Error.
void write_file(const std::string& path, std::string_view text);

}  // namespace flowproof::cli
