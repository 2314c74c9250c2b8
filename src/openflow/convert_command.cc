#include "openflow/ovs.h"

namespace flowproof::openflow {

FlowCommand import_flow(const ofputil_flow_mod& mod, const Names& names, ActionCache& cache, bool* dropped_fields) {
  FlowCommand command;
  Rule& rule = command.rule;
  match expanded;
  minimatch_expand(&mod.match, &expanded);
  const bool dropped = import_match(expanded, names, rule);
  if (dropped_fields != nullptr) *dropped_fields = dropped;
  rule.table = mod.table_id;
  rule.priority = static_cast<uint16_t>(mod.priority);
  command.filter = {.strict = mod.command == OFPFC_MODIFY_STRICT || mod.command == OFPFC_DELETE_STRICT,
                    .cookie = be64toh(mod.cookie),
                    .cookie_mask = be64toh(mod.cookie_mask)};
  if (mod.command == OFPFC_DELETE || mod.command == OFPFC_DELETE_STRICT) {
    command.kind = FlowCommand::Kind::kDelete;
    command.filter.out_port = static_cast<Port>(mod.out_port);
    command.filter.out_group = mod.out_group;
    return command;
  }
  const bool has_cookie = mod.new_cookie != OVS_BE64_MAX;
  rule.actions = import_actions(mod.ofpacts, mod.ofpacts_len, names, cache);
  rule.cookie = be64toh(mod.new_cookie);
  rule.idle_timeout = mod.idle_timeout;
  rule.hard_timeout = mod.hard_timeout;
  if (mod.command == OFPFC_ADD) {
    if (rule.table == kAllTables) rule.table = 0;
  } else {
    command.kind = FlowCommand::Kind::kModify;
    command.sets_cookie = mod.modify_cookie && has_cookie;
    command.adds_if_absent = has_cookie && mod.cookie_mask == 0;
  }
  return command;
}

Group import_group(GroupId id, uint8_t type, const ovs_list& buckets, const Names& names, ActionCache& cache) {
  static_assert(offsetof(ofputil_bucket, list_node) == 0);
  static_assert(static_cast<int>(GroupType::kFastFailover) == OFPGT11_FF);
  Group group{.id = id, .type = static_cast<GroupType>(type)};
  for (const ovs_list* node = buckets.next; node != &buckets; node = node->next) {
    const auto& bucket = *reinterpret_cast<const ofputil_bucket*>(node);
    group.buckets.push_back({.actions = import_actions(bucket.ofpacts, bucket.ofpacts_len, names, cache),
                             .id = bucket.bucket_id,
                             .weight = bucket.weight,
                             .watch_port = static_cast<Port>(bucket.watch_port),
                             .watch_group = bucket.watch_group});
  }
  return group;
}

}  // namespace flowproof::openflow
