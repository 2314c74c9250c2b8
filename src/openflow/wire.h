// OpenFlow 1.0 to 1.5 messages. Every function takes one whole message, whose length field is its size, and is safe
// whatever else the message holds: what cannot be decoded gives null.
#pragma once

#include <optional>

#include "base/bytes.h"
#include "openflow/text.h"

namespace flowproof::openflow {

constexpr size_t kHeaderSize = 8;
constexpr uint8_t kVersion10 = 1;
constexpr uint8_t kVersion11 = 2;
constexpr uint8_t kVersion13 = 4;
constexpr uint8_t kVersion15 = 6;

inline uint8_t version_of(ByteView message) { return message[0]; }
inline size_t length_of(ByteView header) { return load_be(header, 2, 2); }
inline uint32_t xid_of(ByteView message) { return static_cast<uint32_t>(load_be(message, 4, 4)); }
inline void set_xid(std::span<uint8_t> message, uint32_t xid) { store_be(message, 4, 4, xid); }

// Cuts a byte stream into messages.
class Framer {
 public:
  // Calls take(message) for each whole message. Returns false if the stream has a length that no message can have.
  template <class Take>
  bool feed(ByteView bytes, const Take& take) {
    if (!partial_.empty()) append(partial_, bytes);
    ByteView rest = partial_.empty() ? bytes : ByteView(partial_);
    while (rest.size() >= kHeaderSize) {
      const size_t length = length_of(rest);
      if (length < kHeaderSize) return false;
      if (length > rest.size()) break;
      take(rest.first(length));
      rest = rest.subspan(length);
    }
    if (rest.size() != partial_.size() || rest.data() != partial_.data()) partial_ = Bytes(rest.begin(), rest.end());
    return true;
  }

 private:
  Bytes partial_;
};

// The kinds of message that we look into.
enum class Type : uint8_t {
  kOther,
  kHello,
  kError,
  kEchoRequest,
  kEchoReply,
  kFeaturesReply,
  kPacketIn,
  kFlowRemoved,
  kPortStatus,
  kPacketOut,
  kFlowMod,
  kGroupMod,
  kMeterMod,
  kPortMod,
  kTableMod,
  kBarrierRequest,
  kBarrierReply,
  kRoleReply,
  kRoleStatus,
  kBundleControl,
  kBundleAdd,
  kTableIdExtension,
  kDescriptionReply,
  kFlowStatsRequest,
  kFlowStatsReply,
  kAggregateRequest,
  kAggregateReply,
  kTableStatsReply,
  kFlowMonitorReply,
  kGroupDescriptionReply,
  kPortDescriptionReply,
  kOtherEvent,  // sent by a switch without being asked
};
Type type_of(ByteView message);
// Whether more parts of this multipart reply follow.
bool has_more(ByteView message);

// How one connection spells flow commands.
struct Dialect {
  uint8_t version = kVersion13;
  bool table_ids = false;  // Open vSwitch's extension to OpenFlow 1.0
};

// Bit N is set for each version N that the sender speaks.
uint32_t decode_hello(ByteView message);
// The version that two peers settle on, or 0.
uint8_t negotiate(ByteView hello, ByteView other_hello);
std::string decode_error(ByteView message);

struct PortInfo {
  Port number = 0;
  std::string name;
  PortState state;
  bool receives = true;
};
struct Features {
  uint64_t datapath_id = 0;
  uint32_t buffers = 0;
  bool auxiliary = false;
  std::vector<PortInfo> ports;  // before OpenFlow 1.3
};
std::optional<Features> decode_features(ByteView message);
std::vector<PortInfo> decode_port_descriptions(ByteView message);
struct PortStatus {
  PortInfo port;
  bool deleted = false;
};
std::optional<PortStatus> decode_port_status(ByteView message);
struct Description {
  bool is_open_vswitch = false;
  std::string datapath;
};
std::optional<Description> decode_description(ByteView message);
// From a role reply or role status.
std::optional<bool> decode_is_slave(ByteView message);
bool decode_table_id_extension(ByteView message);

struct PacketIn {
  enum class Reason : uint8_t { kMiss, kAction, kInvalidTtl };
  Bytes frame;
  Port in_port = 0;
  Reason reason = Reason::kAction;
  std::optional<uint64_t> cookie;
  uint32_t buffer_id = UINT32_MAX;
  Bytes userdata;
};
std::optional<PacketIn> decode_packet_in(ByteView message);
// Quick, for the standard message of OpenFlow 1.3 and later only.
std::optional<uint64_t> packet_in_cookie(ByteView message);
struct PacketOut {
  Bytes frame;
  Port in_port = 0;
  SharedActions actions;
};
std::optional<PacketOut> decode_packet_out(ByteView message);

struct FlowRemoved {
  Rule rule;  // without actions; its table is kAllTables if the message does not say
  bool by_command = false;
};
std::optional<FlowRemoved> decode_flow_removed(ByteView message);
// A flow, group or meter message. Gives an empty list for one that changes no rule.
std::optional<std::vector<Command>> decode_commands(ByteView message, const Dialect& dialect, ActionCache& cache);
struct BundleMessage {
  enum class Kind : uint8_t { kOpen, kAdd, kCommit, kDiscard, kOther };
  Kind kind = Kind::kOther;
  uint32_t id = 0;
  Bytes inner;
};
std::optional<BundleMessage> decode_bundle(ByteView message);

struct FlowRecord {
  Rule rule;
  uint64_t packets = 0;
  uint64_t bytes = 0;
  uint32_t age_seconds = 0;
};
std::optional<std::vector<FlowRecord>> decode_flow_stats(ByteView message, ActionCache& cache);
// Whether it is OpenFlow 1.0's own reply, which knows no tables and only twelve fields.
bool is_plain_10_stats(ByteView message);
// A flow or aggregate statistics request, as the delete that would select the same rules.
std::optional<FlowCommand> decode_stats_request(ByteView message);
std::optional<std::vector<Group>> decode_groups(ByteView message, ActionCache& cache);

// These leave the xid for the caller to set. Those that take text throw Error if it cannot be said in the dialect.
Bytes encode_hello(uint32_t versions);
Bytes encode_echo_reply(ByteView request);
Bytes encode_barrier_request(uint8_t version);
Bytes encode_barrier_reply(uint8_t version);
enum class Refusal : uint8_t { kTableFull, kBadType };
Bytes encode_refusal(ByteView request, Refusal why);
Bytes encode_features_request(uint8_t version);
Bytes encode_description_request(uint8_t version);
// Whichever request lists the ports in this version.
Bytes encode_ports_request(uint8_t version);
Bytes encode_groups_request(uint8_t version);
// For all rules, or those within one rule's match and table. `extended` asks an OpenFlow 1.0 switch in Open vSwitch's
// way.
Bytes encode_flows_request(uint8_t version, bool extended, const Rule* within = nullptr);
Bytes encode_flow_mod(const std::string& text, const Dialect& dialect);
Bytes encode_group_mod(const std::string& text, uint8_t version);
Bytes encode_table_id_extension();
// Has Open vSwitch send this connection only the packet-ins that are meant for the id.
Bytes encode_controller_id(uint8_t version, uint16_t controller_id);
Bytes encode_config_request(uint8_t version);
// From the reply to that: a message that asks for whole packet-ins, and leaves the switch's settings as they are.
std::optional<Bytes> config_with_packet_ins(ByteView reply);
Bytes encode_packet_out(uint8_t version, ByteView frame, Port in_port, Port out_port);
Bytes encode_packet_out(uint8_t version, ByteView frame, Port in_port, const std::string& actions,
                        uint32_t buffer_id = UINT32_MAX);

// One record of the reply to this flow statistics request.
Bytes encode_flow_record(ByteView request, const Rule& rule, uint32_t age_seconds);
// The same flow message, xid and flags included, with other actions.
std::optional<Bytes> with_actions(ByteView flow_mod, const std::string& actions, const Dialect& dialect);
// The same packet-in, as if no rule had sent it.
Bytes without_cookie(ByteView packet_in);
// Whether what an error quotes of the offending message, if anything, is the start of this one.
bool could_quote(ByteView error, ByteView message);

// As `ovs-ofctl ofp-print` shows it.
std::string describe(ByteView message);

}  // namespace flowproof::openflow
