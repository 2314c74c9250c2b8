#include "openflow/flow_monitor.h"

#include "openflow/ovs.h"

namespace flowproof::openflow {
namespace {

using Kind = FlowUpdate::Kind;

Bytes bytes_of(ofpbuf* message) {
  ofpmsg_update_length(message);
  const auto* data = static_cast<const uint8_t*>(message->data);
  return {data, data + message->size};
}

Rule rule_of(ofputil_flow_update& update, ActionCache& cache) {
  Rule rule{.actions = import_actions(update.ofpacts, update.ofpacts_len, {}, cache),
            .cookie = be64toh(update.cookie),
            .priority = update.priority,
            .idle_timeout = update.idle_timeout,
            .hard_timeout = update.hard_timeout,
            .table = update.table_id};
  import_match(update.match, {}, rule);
  return rule;
}

}  // namespace

Bytes encode_flow_monitor_request(uint8_t version) {
  ofputil_flow_monitor_request request{};
  request.flags =
      static_cast<ofp14_flow_monitor_flags>(OFPFMF_ADD | OFPFMF_REMOVED | OFPFMF_MODIFY | OFPFMF_INSTRUCTIONS);
  request.out_port = OFPP_NONE;
  request.out_group = OFPG_ANY;
  request.table_id = kAllTables;
  match_init_catchall(&request.match);
  Buffer message;
  ofputil_append_flow_monitor_request(&request, message.get(),
                                      ofputil_protocol_from_ofp_version(static_cast<ofp_version>(version)));
  return bytes_of(message.get());
}

Bytes encode_group_watch_request(uint8_t version) {
  ofputil_async_cfg config{};
  config.primary[OAM_REQUESTFORWARD] = 1U << OFPRFR_GROUP_MOD | 1U << OFPRFR_METER_MOD;
  const std::unique_ptr<ofpbuf, void (*)(ofpbuf*)> message(
      ofputil_encode_set_async_config(&config, 1U << OAM_REQUESTFORWARD, static_cast<ofp_version>(version)),
      ofpbuf_delete);
  return bytes_of(message.get());
}

std::vector<FlowUpdate> decode_flow_updates(ByteView message, ActionCache& cache) {
  const Type known = type_of(message);
  if (known != Type::kFlowMonitorReply && known != Type::kOtherEvent) return {};
  Buffer aligned;
  ofpbuf_put(aligned.get(), message.data(), message.size());
  ofptype type{};
  if (ofptype_decode(&type, static_cast<const ofp_header*>(aligned.get()->data)) != 0) return {};
  if (type == OFPTYPE_FLOW_MONITOR_PAUSED) return {{Kind::kPaused}};
  if (type == OFPTYPE_FLOW_MONITOR_RESUMED) return {{Kind::kResumed}};
  if (type == OFPTYPE_REQUESTFORWARD) return {{Kind::kGroups}};
  if (type != OFPTYPE_FLOW_MONITOR_STATS_REPLY) return {};
  if (version_of(message) < kVersion13) return {{Kind::kUntold}};

  std::vector<FlowUpdate> updates;
  Buffer actions;
  for (;;) {
    ofputil_flow_update update{};
    const int status = ofputil_decode_flow_update(&update, aligned.get(), actions.get());
    if (status != 0) {
      if (status != EOF) updates.push_back({Kind::kUntold});
      return updates;
    }
    switch (update.event) {
      case OFPFME_INITIAL:
      case OFPFME_ADDED: updates.push_back({Kind::kAdded, rule_of(update, cache)}); break;
      case OFPFME_MODIFIED: updates.push_back({Kind::kModified, rule_of(update, cache)}); break;
      case OFPFME_REMOVED: updates.push_back({Kind::kRemoved, rule_of(update, cache)}); break;
      case OFPFME_PAUSED: updates.push_back({Kind::kPaused}); break;
      case OFPFME_RESUMED: updates.push_back({Kind::kResumed}); break;
      default: updates.push_back({Kind::kOwn});
    }
  }
}

}  // namespace flowproof::openflow
