#include "base/error.h"
#include "openflow/ovs.h"
#include "openflow/records.h"
#include "openflow/wire.h"

namespace flowproof::openflow {
namespace {

Bytes take(ofpbuf* message) {
  ofpmsg_update_length(message);
  const auto* data = static_cast<const uint8_t*>(message->data);
  Bytes bytes(data, data + message->size);
  ofpbuf_delete(message);
  if (bytes.size() > UINT16_MAX) throw Error("too long for one OpenFlow message");
  return bytes;
}

Bytes empty(ofpraw type, uint8_t version) { return take(ofpraw_alloc(type, version, 0)); }
ofputil_protocol protocol_of(uint8_t version) {
  return ofputil_protocol_from_ofp_version(static_cast<ofp_version>(version));
}

Bytes packet_out(uint8_t version, ByteView frame, Port in_port, ofpbuf* actions, uint32_t buffer_id) {
  ofputil_packet_out out;
  out.packet = frame.data();
  out.packet_len = frame.size();
  out.buffer_id = buffer_id;
  out.ofpacts = static_cast<ofpact*>(actions->data);
  out.ofpacts_len = actions->size;
  match_init_catchall(&out.flow_metadata);
  match_set_in_port(&out.flow_metadata, in_port);
  return take(ofputil_encode_packet_out(&out, protocol_of(version)));
}

}  // namespace

Bytes encode_hello(uint32_t versions) { return take(ofputil_encode_hello(versions)); }

Bytes encode_echo_reply(ByteView request) {
  Bytes reply(request.begin(), request.end());
  ++reply[1];
  return reply;
}

Bytes encode_barrier_request(uint8_t version) {
  return take(ofputil_encode_barrier_request(static_cast<ofp_version>(version)));
}
Bytes encode_barrier_reply(uint8_t version) {
  return empty(version == kVersion10 ? OFPRAW_OFPT10_BARRIER_REPLY : OFPRAW_OFPT11_BARRIER_REPLY, version);
}
Bytes encode_refusal(ByteView request, Refusal why) {
  const Bytes copy(request.begin(), request.end());
  return take(ofperr_encode_reply(why == Refusal::kTableFull ? OFPERR_OFPFMFC_TABLE_FULL : OFPERR_OFPBRC_BAD_TYPE,
                                  reinterpret_cast<const ofp_header*>(copy.data())));
}
Bytes encode_features_request(uint8_t version) { return empty(OFPRAW_OFPT_FEATURES_REQUEST, version); }
Bytes encode_description_request(uint8_t version) { return empty(OFPRAW_OFPST_DESC_REQUEST, version); }
Bytes encode_ports_request(uint8_t version) {
  if (version < kVersion13) return encode_features_request(version);
  return take(ofputil_encode_port_desc_stats_request(static_cast<ofp_version>(version), OFPP_ANY));
}
Bytes encode_groups_request(uint8_t version) {
  return take(ofputil_encode_group_desc_request(static_cast<ofp_version>(version), OFPG_ALL));
}

Bytes encode_flows_request(uint8_t version, bool extended, const Rule* within) {
  ofputil_flow_stats_request request{};
  export_match(within != nullptr ? within->match : Match(), request.match);
  request.out_port = OFPP_ANY;
  request.out_group = OFPG_ANY;
  request.table_id = within != nullptr && version != kVersion10 ? within->table : kAllTables;
  return take(ofputil_encode_flow_stats_request(
      &request, version == kVersion10 && extended ? OFPUTIL_P_OF10_NXM : protocol_of(version)));
}

Bytes encode_flow_mod(const std::string& text, const Dialect& dialect) {
  ParsedFlow parsed(text, {});
  ofputil_protocol protocol = protocol_of(dialect.version);
  if (dialect.version == kVersion10) {
    // Without the extension a command names no table, and the switch takes the first for an add.
    if (!dialect.table_ids && parsed.mod.table_id != 0 && parsed.mod.table_id != kAllTables) {
      throw Error("OpenFlow 1.0 cannot name a table");
    }
    if ((parsed.usable & OFPUTIL_P_OF10_STD_ANY) == 0) protocol = OFPUTIL_P_OF10_NXM;
    protocol = ofputil_protocol_set_tid(protocol, dialect.table_ids);
  }
  if ((parsed.usable & ofputil_protocols_from_ofp_version(static_cast<ofp_version>(dialect.version))) == 0) {
    throw Error(fmt::format("OpenFlow 1.{} cannot express this flow", dialect.version - 1));
  }
  return take(ofputil_encode_flow_mod(&parsed.mod, protocol));
}

Bytes encode_group_mod(const std::string& text, uint8_t version) {
  const ParsedGroup parsed(text, {});
  return take(ofputil_encode_group_mod(static_cast<ofp_version>(version), &parsed.mod, nullptr, -1));
}

Bytes encode_flow_record(ByteView request, const Rule& rule, uint32_t age_seconds) {
  const ParsedFlow parsed(flow_text(rule), {});
  ofputil_flow_stats stats{.cookie = htobe64(rule.cookie),
                           .table_id = rule.table,
                           .priority = rule.priority,
                           .idle_timeout = rule.idle_timeout,
                           .hard_timeout = rule.hard_timeout,
                           .duration_sec = age_seconds,
                           .ofpacts = parsed.mod.ofpacts,
                           .ofpacts_len = parsed.mod.ofpacts_len};
  minimatch_expand(&parsed.mod.match, &stats.match);
  const Bytes copy(request.begin(), request.end());
  ovs_list replies{};
  ofpmp_init(&replies, reinterpret_cast<const ofp_header*>(copy.data()));
  ofputil_append_flow_stats_reply(&stats, &replies, nullptr);
  const Bytes reply = take(ofpbuf_from_list(replies.next));
  const FlowRecords records(reply);
  return {records.records().at(0).begin(), records.records().at(0).end()};
}

std::optional<Bytes> with_actions(ByteView flow_mod, const std::string& actions, const Dialect& dialect) {
  if (type_of(flow_mod) != Type::kFlowMod) return std::nullopt;
  const Bytes copy(flow_mod.begin(), flow_mod.end());
  constexpr uint8_t kStandard = 14;
  const ofputil_protocol base =
      version_of(copy) == kVersion10 && copy[1] != kStandard ? OFPUTIL_P_OF10_NXM : protocol_of(version_of(copy));
  const ofputil_protocol protocol = ofputil_protocol_set_tid(base, dialect.table_ids);
  ofputil_flow_mod mod{};
  Buffer old_actions;
  if (ofputil_decode_flow_mod(&mod, reinterpret_cast<const ofp_header*>(copy.data()), protocol, nullptr, nullptr,
                              old_actions.get(), OFPP_MAX, 255) != 0) {
    return std::nullopt;
  }
  const ParsedFlow parsed("actions=" + actions, {});
  mod.ofpacts = parsed.mod.ofpacts;
  mod.ofpacts_len = parsed.mod.ofpacts_len;
  ofpbuf* encoded = ofputil_encode_flow_mod(&mod, protocol);
  minimatch_destroy(&mod.match);
  Bytes result = take(encoded);
  set_xid(result, xid_of(copy));
  return result;
}

Bytes without_cookie(ByteView packet_in) {
  Bytes result(packet_in.begin(), packet_in.end());
  if (packet_in_cookie(packet_in)) store_be(result, 16, 8, UINT64_MAX);
  return result;
}

Bytes encode_table_id_extension() { return take(ofputil_encode_nx_flow_mod_table_id(true)); }

Bytes encode_controller_id(uint8_t version, uint16_t controller_id) {
  ofpbuf* id = ofpraw_alloc(OFPRAW_NXT_SET_CONTROLLER_ID, version, 8);
  ofpbuf_put_zeros(id, 6);
  const uint16_t big_endian = htons(controller_id);
  ofpbuf_put(id, &big_endian, sizeof big_endian);
  return take(id);
}

Bytes encode_config_request(uint8_t version) { return empty(OFPRAW_OFPT_GET_CONFIG_REQUEST, version); }

std::optional<Bytes> config_with_packet_ins(ByteView reply) {
  // The two messages have the same body, and these types in every version.
  constexpr uint8_t kGetConfigReply = 8;
  constexpr uint8_t kSetConfig = 9;
  if (reply.size() != 12 || reply[1] != kGetConfigReply) return std::nullopt;
  Bytes config(reply.begin(), reply.end());
  config[1] = kSetConfig;
  store_be(config, 10, 2, UINT16_MAX);
  return config;
}

Bytes encode_packet_out(uint8_t version, ByteView frame, Port in_port, Port out_port) {
  Buffer actions;
  ofpact_put_OUTPUT(actions.get())->port = out_port;
  return packet_out(version, frame, in_port, actions.get(), UINT32_MAX);
}

Bytes encode_packet_out(uint8_t version, ByteView frame, Port in_port, const std::string& actions, uint32_t buffer_id) {
  Buffer parsed;
  ofputil_protocol usable{};
  const ofpact_parse_params params{.ofpacts = parsed.get(), .usable_protocols = &usable};
  if (const OwnedText error{ofpacts_parse_actions(actions.c_str(), &params)}) throw Error(error.get());
  return packet_out(version, frame, in_port, parsed.get(), buffer_id);
}

}  // namespace flowproof::openflow
