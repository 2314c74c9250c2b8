#include "source/table_diff.h"

#include <set>

#include "openflow/text.h"

namespace flowproof {

Delta rule_differences(const Pipeline& from, std::span<const SharedRule> to) {
  Delta delta;
  std::set<const Rule*> kept;
  for (const SharedRule& rule : to) {
    const Rule* old = from.find(*rule);
    // A switch may list one entry twice.
    if (old != nullptr && !kept.insert(old).second) continue;
    const bool is_same = old != nullptr && old->actions->same_as(*rule->actions) && old->cookie == rule->cookie &&
                         old->idle_timeout == rule->idle_timeout && old->hard_timeout == rule->hard_timeout;
    if (!is_same) delta.rules.push_back({.before = from.share(old), .after = rule});
  }
  for (const Rule* rule : kept.size() < from.size() ? from.rules() : std::vector<const Rule*>()) {
    if (!kept.contains(rule)) delta.rules.push_back({.before = from.share(rule)});
  }
  return delta;
}

Delta group_differences(const Pipeline& from, std::span<const Group> to) {
  Delta delta;
  std::map<GroupId, SharedGroup> left = from.groups();
  for (const Group& group : to) {
    const auto old = left.extract(group.id);
    if (old && openflow::group_text(*old.mapped()) == openflow::group_text(group)) continue;
    delta.groups.push_back({.before = old ? old.mapped() : nullptr, .after = std::make_shared<const Group>(group)});
  }
  for (const auto& [id, group] : left) delta.groups.push_back({.before = group});
  return delta;
}

void carry_out(Pipeline& pipeline, const Delta& delta) {
  for (const auto& [before, after] : delta.groups) after ? pipeline.set_group(after) : pipeline.erase_group(before->id);
  for (const auto& [before, after] : delta.rules) after ? pipeline.insert(after) : pipeline.erase(before.get());
}

void copy_pipeline(const Pipeline& from, Pipeline& to) {
  to.miss = from.miss;
  to.ports = from.ports;
  while (!to.groups().empty()) to.erase_group(to.groups().begin()->first);
  for (const auto& [id, group] : from.groups()) to.set_group(group);
  std::vector<SharedRule> rules;
  for (const Rule* rule : from.rules()) rules.push_back(from.share(rule));
  to.load(rules);
}

}  // namespace flowproof
