#include <bit>
#include <cstring>

#include "base/text.h"
#include "openflow/ovs.h"
#include "openflow/wire.h"

namespace flowproof::openflow {
namespace {

const ofp_header* header_of(ByteView message) { return reinterpret_cast<const ofp_header*>(message.data()); }

// An aligned copy. The library's decoders assert that they are given their own type of message.
class Received {
 public:
  Received(ByteView message, std::initializer_list<Type> expected)
      : fits_(std::ranges::count(expected, type_of(message)) != 0) {
    ofpbuf_put(buffer_.get(), message.data(), message.size());
    ofptype type{};
    fits_ = fits_ && ofptype_decode(&type, header()) == 0;
  }
  explicit operator bool() const { return fits_; }
  const ofp_header* header() { return static_cast<const ofp_header*>(buffer_.get()->data); }
  ofpbuf* buffer() { return buffer_.get(); }

 private:
  Buffer buffer_;
  bool fits_;
};

Type translate(ofptype type) {
  switch (type) {
    case OFPTYPE_FEATURES_REPLY: return Type::kFeaturesReply;
    case OFPTYPE_PACKET_IN: return Type::kPacketIn;
    case OFPTYPE_FLOW_REMOVED: return Type::kFlowRemoved;
    case OFPTYPE_PORT_STATUS: return Type::kPortStatus;
    case OFPTYPE_PACKET_OUT: return Type::kPacketOut;
    case OFPTYPE_FLOW_MOD: return Type::kFlowMod;
    case OFPTYPE_GROUP_MOD: return Type::kGroupMod;
    case OFPTYPE_METER_MOD: return Type::kMeterMod;
    case OFPTYPE_PORT_MOD: return Type::kPortMod;
    case OFPTYPE_TABLE_MOD: return Type::kTableMod;
    case OFPTYPE_BARRIER_REQUEST: return Type::kBarrierRequest;
    case OFPTYPE_BARRIER_REPLY: return Type::kBarrierReply;
    case OFPTYPE_ROLE_REPLY: return Type::kRoleReply;
    case OFPTYPE_ROLE_STATUS: return Type::kRoleStatus;
    case OFPTYPE_BUNDLE_CONTROL: return Type::kBundleControl;
    case OFPTYPE_BUNDLE_ADD_MESSAGE: return Type::kBundleAdd;
    case OFPTYPE_FLOW_MOD_TABLE_ID: return Type::kTableIdExtension;
    case OFPTYPE_DESC_STATS_REPLY: return Type::kDescriptionReply;
    case OFPTYPE_FLOW_STATS_REQUEST: return Type::kFlowStatsRequest;
    case OFPTYPE_FLOW_STATS_REPLY: return Type::kFlowStatsReply;
    case OFPTYPE_AGGREGATE_STATS_REQUEST: return Type::kAggregateRequest;
    case OFPTYPE_AGGREGATE_STATS_REPLY: return Type::kAggregateReply;
    case OFPTYPE_TABLE_STATS_REPLY: return Type::kTableStatsReply;
    case OFPTYPE_FLOW_MONITOR_STATS_REPLY: return Type::kFlowMonitorReply;
    case OFPTYPE_GROUP_DESC_STATS_REPLY: return Type::kGroupDescriptionReply;
    case OFPTYPE_PORT_DESC_STATS_REPLY: return Type::kPortDescriptionReply;
    case OFPTYPE_TABLE_STATUS:
    case OFPTYPE_REQUESTFORWARD:
    case OFPTYPE_FLOW_MONITOR_PAUSED:
    case OFPTYPE_FLOW_MONITOR_RESUMED: return Type::kOtherEvent;
    default: return Type::kOther;
  }
}

PortInfo import_port(const ofputil_phy_port& port) {
  const bool up = (port.config & OFPUTIL_PC_PORT_DOWN) == 0 && (port.state & OFPUTIL_PS_LINK_DOWN) == 0;
  return {.number = static_cast<Port>(port.port_no),
          .name = std::string(port.name, strnlen(port.name, sizeof port.name)),
          .state = {.live = up,
                    .forwards = (port.config & OFPUTIL_PC_NO_FWD) == 0,
                    .floods = (port.config & OFPUTIL_PC_NO_FLOOD) == 0},
          .receives = up && (port.config & (OFPUTIL_PC_NO_RECV | OFPUTIL_PC_NO_PACKET_IN)) == 0 &&
                      (port.state & OFPUTIL_PS_BLOCKED) == 0};
}

std::vector<PortInfo> pull_ports(uint8_t version, ofpbuf* rest) {
  std::vector<PortInfo> ports;
  // A port that the library cannot number is passed over; it has then been pulled already.
  for (size_t before = rest->size + 1; rest->size > 0 && rest->size < before;) {
    before = rest->size;
    ofputil_phy_port port{};
    if (ofputil_pull_phy_port(static_cast<ofp_version>(version), rest, &port) == 0) ports.push_back(import_port(port));
  }
  return ports;
}

std::optional<Command> decode_flow_mod(Received& message, const Dialect& dialect, ActionCache& cache) {
  const auto version = static_cast<ofp_version>(message.header()->version);
  const ofputil_protocol protocol = ofputil_protocol_set_tid(
      version == OFP10_VERSION ? OFPUTIL_P_OF10_NXM : ofputil_protocol_from_ofp_version(version), dialect.table_ids);
  ofputil_flow_mod mod{};
  Buffer actions;
  if (ofputil_decode_flow_mod(&mod, message.header(), protocol, nullptr, nullptr, actions.get(), OFPP_MAX, 255) != 0) {
    return std::nullopt;
  }
  FlowCommand command = import_flow(mod, {}, cache);
  minimatch_destroy(&mod.match);
  return command;
}

std::optional<Command> decode_group_mod(Received& message, ActionCache& cache) {
  using Kind = GroupCommand::Kind;
  static const std::map<uint16_t, Kind> kKinds{{OFPGC15_ADD, Kind::kAdd},
                                               {OFPGC15_MODIFY, Kind::kModify},
                                               {OFPGC15_DELETE, Kind::kDelete},
                                               {OFPGC15_INSERT_BUCKET, Kind::kInsertBuckets},
                                               {OFPGC15_ADD_OR_MOD, Kind::kAddOrModify},
                                               {OFPGC15_REMOVE_BUCKET, Kind::kRemoveBuckets}};
  ofputil_group_mod mod{};
  if (ofputil_decode_group_mod(message.header(), &mod) != 0) return std::nullopt;
  std::optional<Command> command;
  if (const auto kind = kKinds.find(mod.command); kind != kKinds.end()) {
    command =
        GroupCommand{kind->second, import_group(mod.group_id, mod.type, mod.buckets, {}, cache), mod.command_bucket_id};
  }
  ofputil_uninit_group_mod(&mod);
  return command;
}

}  // namespace

Type type_of(ByteView message) {
  // These four have the same number in every version, known or not.
  constexpr std::array kFirst{Type::kHello, Type::kError, Type::kEchoRequest, Type::kEchoReply};
  if (message[1] < kFirst.size()) return kFirst[message[1]];
  silence_library();
  if (version_of(message) < kVersion10 || version_of(message) > kVersion15) return Type::kOther;
  ofptype type{};
  return ofptype_decode(&type, header_of(message)) == 0 ? translate(type) : Type::kOther;
}

bool has_more(ByteView message) {
  const uint8_t multipart_reply = version_of(message) == kVersion10 ? 17 : 19;
  return message[1] == multipart_reply && message.size() >= 12 && (message[11] & 1) != 0;
}

uint32_t decode_hello(ByteView message) {
  silence_library();
  uint32_t versions = 0;
  Bytes copy(message.begin(), message.end());
  copy[0] = std::clamp<uint8_t>(copy[0], 1, 30);  // the library shifts by it
  ofputil_decode_hello(header_of(copy), &versions);
  return versions;
}

uint8_t negotiate(ByteView hello, ByteView other_hello) {
  const bool bitmaps = hello.size() > kHeaderSize && other_hello.size() > kHeaderSize;
  const uint32_t common = decode_hello(hello) & decode_hello(other_hello);
  const uint8_t lower = std::min(version_of(hello), version_of(other_hello));
  if (bitmaps || lower > 31 || (common >> lower & 1) == 0) return common == 0 ? 0 : std::bit_width(common) - 1;
  return lower;
}

std::string decode_error(ByteView message) {
  Received received(message, {Type::kError});
  const ofperr error = received ? ofperr_decode_msg(received.header(), nullptr) : ofperr{};
  return error != 0 ? ofperr_get_name(error) : "an unknown error";
}

bool could_quote(ByteView error, ByteView message) {
  const size_t start = error.size() >= 16 && load_be(error, 8, 2) == 0xffff ? 16 : 12;  // an experimenter's is longer
  const size_t own = version_of(error) <= 2 && error.size() >= 20 && load_be(error, 8, 2) == 0xb0c2 ? 20 : start;
  const ByteView quote = error.subspan(std::min(own, error.size()));
  const auto starts = [&](size_t at) {
    const size_t size = std::min(quote.size(), message.size() - std::min(at, message.size()));
    return (at == 0 || size >= kHeaderSize) &&
           std::ranges::equal(quote.first(size), message.subspan(std::min(at, message.size()), size));
  };
  // An error about a message in a bundle may quote just that message.
  return starts(0) || (type_of(message) == Type::kBundleAdd && (starts(16) || starts(24)));
}

std::optional<Features> decode_features(ByteView message) {
  Received received(message, {Type::kFeaturesReply});
  ofputil_switch_features features{};
  if (!received || ofputil_pull_switch_features(received.buffer(), &features) != 0) return std::nullopt;
  return Features{features.datapath_id, features.n_buffers, features.auxiliary_id != 0,
                  pull_ports(version_of(message), received.buffer())};
}

std::vector<PortInfo> decode_port_descriptions(ByteView message) {
  if (std::optional<Features> features = decode_features(message)) return std::move(features->ports);
  Received received(message, {Type::kPortDescriptionReply});
  if (!received) return {};
  ofpraw_pull_assert(received.buffer());
  return pull_ports(version_of(message), received.buffer());
}

std::optional<PortStatus> decode_port_status(ByteView message) {
  Received received(message, {Type::kPortStatus});
  ofputil_port_status status{};
  // The library aborts on a status with no port in it.
  if (!received || message.size() <= 16 || ofputil_decode_port_status(received.header(), &status) != 0)
    return std::nullopt;
  return PortStatus{import_port(status.desc), status.reason == OFPPR_DELETE};
}

std::optional<Description> decode_description(ByteView message) {
  Received received(message, {Type::kDescriptionReply});
  if (!received) return std::nullopt;
  const auto* body = static_cast<const ofp_desc_stats*>(ofpmsg_body(received.header()));
  const auto text = [](const auto& field) { return std::string(field, strnlen(field, sizeof field)); };
  return Description{text(body->hw_desc) == "Open vSwitch" || text(body->mfr_desc).starts_with("Nicira"),
                     text(body->dp_desc)};
}

std::optional<bool> decode_is_slave(ByteView message) {
  if (Received reply(message, {Type::kRoleReply}); reply) {
    ofputil_role_request role{};
    if (ofputil_decode_role_message(reply.header(), &role) == 0) return role.role == OFPCR12_ROLE_SECONDARY;
  } else if (Received status(message, {Type::kRoleStatus}); status) {
    ofputil_role_status role{};
    if (ofputil_decode_role_status(status.header(), &role) == 0) return role.role == OFPCR12_ROLE_SECONDARY;
  }
  return std::nullopt;
}

bool decode_table_id_extension(ByteView message) {
  Received received(message, {Type::kTableIdExtension});
  return received && ofputil_decode_nx_flow_mod_table_id(received.header());
}

std::optional<uint64_t> packet_in_cookie(ByteView message) {
  constexpr uint8_t kStandardPacketIn = 10;
  if (version_of(message) < kVersion13 || message[1] != kStandardPacketIn || message.size() < 24) return std::nullopt;
  return load_be(message, 16, 8);
}

std::optional<PacketIn> decode_packet_in(ByteView message) {
  Received received(message, {Type::kPacketIn});
  ofputil_packet_in in;
  size_t total = 0;
  PacketIn result;
  if (!received || ofputil_decode_packet_in(received.header(), true, nullptr, nullptr, &in, &total, &result.buffer_id,
                                            nullptr) != 0) {
    return std::nullopt;
  }
  const auto* frame = static_cast<const uint8_t*>(in.packet);
  result.frame.assign(frame, frame + in.packet_len);
  result.userdata.assign(in.userdata, in.userdata + in.userdata_len);
  result.in_port = static_cast<Port>(in.flow_metadata.flow.in_port.ofp_port);
  if (in.reason == OFPR_NO_MATCH) result.reason = PacketIn::Reason::kMiss;
  if (in.reason == OFPR_INVALID_TTL) result.reason = PacketIn::Reason::kInvalidTtl;
  if (in.cookie != OVS_BE64_MAX) result.cookie = be64toh(in.cookie);
  return result;
}

std::optional<PacketOut> decode_packet_out(ByteView message) {
  Received received(message, {Type::kPacketOut});
  ofputil_packet_out out;
  Buffer actions;
  if (!received || ofputil_decode_packet_out(&out, received.header(), nullptr, actions.get()) != 0) return std::nullopt;
  ActionCache cache;
  const auto* frame = static_cast<const uint8_t*>(out.packet);
  return PacketOut{Bytes(frame, frame + out.packet_len), static_cast<Port>(out.flow_metadata.flow.in_port.ofp_port),
                   import_actions(out.ofpacts, out.ofpacts_len, {}, cache)};
}

std::optional<FlowRemoved> decode_flow_removed(ByteView message) {
  Received received(message, {Type::kFlowRemoved});
  ofputil_flow_removed removed;
  if (!received || ofputil_decode_flow_removed(&removed, received.header()) != 0) return std::nullopt;
  FlowRemoved result{
      .rule = {.cookie = be64toh(removed.cookie), .priority = removed.priority, .table = removed.table_id},
      .by_command = removed.reason == OFPRR_DELETE || removed.reason == OFPRR_GROUP_DELETE ||
                    removed.reason == OFPRR_METER_DELETE};
  import_match(removed.match, {}, result.rule);
  return result;
}

std::optional<std::vector<Command>> decode_commands(ByteView message, const Dialect& dialect, ActionCache& cache) {
  Received received(message, {Type::kFlowMod, Type::kGroupMod, Type::kMeterMod});
  if (!received) return std::nullopt;
  const Type type = type_of(message);
  if (type == Type::kMeterMod) {
    ofputil_meter_mod mod{};
    Buffer bands;
    const bool deletes =
        ofputil_decode_meter_mod(received.header(), &mod, bands.get()) == 0 && mod.command == OFPMC13_DELETE;
    return deletes ? std::vector<Command>{MeterDeletion{mod.meter.meter_id}} : std::vector<Command>();
  }
  std::optional<Command> command =
      type == Type::kFlowMod ? decode_flow_mod(received, dialect, cache) : decode_group_mod(received, cache);
  if (!command) return std::nullopt;
  return std::vector{std::move(*command)};
}

std::optional<BundleMessage> decode_bundle(ByteView message) {
  using Kind = BundleMessage::Kind;
  if (Received control(message, {Type::kBundleControl}); control) {
    ofputil_bundle_ctrl_msg decoded{};
    if (ofputil_decode_bundle_ctrl(control.header(), &decoded) != 0) return std::nullopt;
    BundleMessage result{.id = decoded.bundle_id};
    if (decoded.type == OFPBCT_OPEN_REQUEST) result.kind = Kind::kOpen;
    if (decoded.type == OFPBCT_COMMIT_REQUEST) result.kind = Kind::kCommit;
    if (decoded.type == OFPBCT_DISCARD_REQUEST) result.kind = Kind::kDiscard;
    return result;
  }
  Received add(message, {Type::kBundleAdd});
  ofputil_bundle_add_msg decoded{};
  if (!add || ofputil_decode_bundle_add(add.header(), &decoded, nullptr) != 0) return std::nullopt;
  const auto* inner = reinterpret_cast<const uint8_t*>(decoded.msg);
  return BundleMessage{Kind::kAdd, decoded.bundle_id, Bytes(inner, inner + ntohs(decoded.msg->length))};
}

bool is_plain_10_stats(ByteView message) {
  return version_of(message) == kVersion10 && message.size() >= 12 && load_be(message, 8, 2) != 0xffff;
}

std::optional<std::vector<FlowRecord>> decode_flow_stats(ByteView message, ActionCache& cache) {
  Received received(message, {Type::kFlowStatsReply});
  if (!received) return std::nullopt;
  std::vector<FlowRecord> records;
  Buffer actions;
  ofputil_flow_stats stats;
  int status = 0;
  while ((status = ofputil_decode_flow_stats_reply(&stats, received.buffer(), false, actions.get())) == 0) {
    FlowRecord& record = records.emplace_back(FlowRecord{
        .rule = {.actions = import_actions(stats.ofpacts, stats.ofpacts_len, {}, cache),
                 .cookie = be64toh(stats.cookie),
                 .priority = stats.priority,
                 .idle_timeout = stats.idle_timeout,
                 .hard_timeout = stats.hard_timeout,
                 // Hardware reports its internal tables here, which commands of this version cannot name.
                 .table = is_plain_10_stats(message) || stats.table_id == kAllTables ? TableId{0} : stats.table_id},
        .packets = stats.packet_count,
        .bytes = stats.byte_count,
        .age_seconds = stats.duration_sec});
    import_match(stats.match, {}, record.rule);
  }
  return status == EOF ? std::optional(std::move(records)) : std::nullopt;
}

std::optional<FlowCommand> decode_stats_request(ByteView message) {
  Received received(message, {Type::kFlowStatsRequest, Type::kAggregateRequest});
  ofputil_flow_stats_request request;
  if (!received || ofputil_decode_flow_stats_request(&request, received.header(), nullptr, nullptr) != 0)
    return std::nullopt;
  FlowCommand selection{.kind = FlowCommand::Kind::kDelete,
                        .rule = {.table = request.table_id},
                        .filter = {.cookie = be64toh(request.cookie),
                                   .cookie_mask = be64toh(request.cookie_mask),
                                   .out_port = static_cast<Port>(request.out_port),
                                   .out_group = request.out_group}};
  import_match(request.match, {}, selection.rule);
  return selection;
}

std::optional<std::vector<Group>> decode_groups(ByteView message, ActionCache& cache) {
  Received received(message, {Type::kGroupDescriptionReply});
  if (!received) return std::nullopt;
  std::vector<Group> groups;
  ofputil_group_desc group{};
  int status = 0;
  while ((status = ofputil_decode_group_desc_reply(&group, received.buffer(),
                                                   static_cast<ofp_version>(version_of(message)))) == 0) {
    groups.push_back(import_group(group.group_id, group.type, group.buckets, {}, cache));
    ofputil_uninit_group_desc(&group);
  }
  return status == EOF ? std::optional(std::move(groups)) : std::nullopt;
}

std::string describe(ByteView message) {
  silence_library();
  const Bytes copy(message.begin(), message.end());
  return std::string(trim(OwnedText(ofp_to_string(copy.data(), copy.size(), nullptr, nullptr, 1)).get()));
}

}  // namespace flowproof::openflow
