// Intended rules from a folder of NAME.flows and NAME.groups.
#pragma once

#include "network/switch.h"

namespace flowproof {

struct Tables {
  std::vector<openflow::FlowRecord> flows;
  std::vector<Group> groups;
};

// For MonitorOptions::expected. Throws Error.
std::map<std::string, std::shared_ptr<const openflow::SwitchDump>> read_expected(const std::string& folder);

// Whether a file says which groups the switch should have. If none does, the switch's own stand.
bool expects_groups(const MonitorOptions& options, const Switch& at);
// Null if there is no file for the switch.
std::optional<Tables> expected_tables(const MonitorOptions& options, const Switch& at,
                                      const std::vector<Group>& listed_groups);

}  // namespace flowproof
