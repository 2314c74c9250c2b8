#include "source/file_rules.h"

#include "base/error.h"
#include "openflow/dump.h"

namespace flowproof {

std::map<std::string, std::shared_ptr<const openflow::SwitchDump>> read_expected(const std::string& folder) {
  std::map<std::string, std::shared_ptr<const openflow::SwitchDump>> expected;
  for (openflow::SwitchDump& dump : openflow::read_network(folder, false).switches) {
    if (dump.names.maps() != nullptr)
      throw Error(fmt::format("{}.flows: --expect needs ports and tables by number (dump with --no-names)", dump.name));
    const std::string name = dump.name;
    expected[name] = std::make_shared<const openflow::SwitchDump>(std::move(dump));
  }
  return expected;
}

bool expects_groups(const MonitorOptions& options, const Switch& at) {
  const auto file = options.expected.find(at.name);
  return file != options.expected.end() && !file->second->groups.empty();
}

std::optional<Tables> expected_tables(const MonitorOptions& options, const Switch& at,
                                      const std::vector<Group>& listed_groups) {
  const auto file = options.expected.find(at.name);
  if (file == options.expected.end()) return std::nullopt;
  Tables tables;
  for (const SharedRule& rule : file->second->rules) tables.flows.push_back({.rule = *rule, .age_seconds = 1});
  for (const SharedGroup& group : file->second->groups) tables.groups.push_back(*group);
  if (tables.groups.empty()) tables.groups = listed_groups;
  return tables;
}

}  // namespace flowproof
