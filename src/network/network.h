// What the parts of the monitor share: the switches, the links between them, and the ways out.
#pragma once

#include <functional>
#include <map>
#include <set>

#include "network/event.h"
#include "network/gauges.h"
#include "network/options.h"
#include "network/pending_changes.h"
#include "openflow/wire.h"
#include "probe/probe_set.h"

namespace flowproof {

using InstanceId = uint32_t;
// Stands for the connection of a switch that we reach through another instance.
constexpr ConnectionId kThroughCluster = UINT64_MAX;

struct LinkPeer {
  Switch* at = nullptr;
  Port port = 0;
  bool up = false;  // packets have crossed both ways, and the link has not failed since

  bool operator==(const LinkPeer&) const = default;
};

// One of our rules on a switch.
struct OwnRule {
  Rule rule;
  bool wanted = true;
  bool confirmed = false;  // seen to work, and not touched since
  bool sent = false;
  bool removed = false;
  Time unwanted_at;
};

struct Counters {
  uint64_t probes = 0;
  uint64_t proved = 0;
  uint64_t assumed = 0;
  uint64_t unconfirmed = 0;
  uint64_t refused = 0;
  uint64_t queued = 0;
  uint64_t holds_expired = 0;
  uint64_t tagged_packets = 0;
  Histogram time_to_effect;
};

struct Switch {
  Switch(DatapathId datapath, const MonitorOptions& options);
  Switch(const Switch&) = delete;
  Switch& operator=(const Switch&) = delete;

  DatapathId id;
  std::string name;
  std::string own_name;  // what it is called when no name is given
  // The connection that we probe through; null while there is none that we may write to.
  std::optional<ConnectionId> connection;
  // The instance that watches it, if that is not us. All that we know of it is then what that one says.
  std::optional<InstanceId> owner;
  Pipeline owners_top_rules;
  openflow::Dialect dialect;
  bool is_open_vswitch = false;
  bool buffers_packets = false;
  std::map<Port, openflow::PortInfo> ports;
  std::map<Port, LinkPeer> links;
  // Where a packet that we had given up on has crossed. The later it was, the longer that counts.
  std::map<Port, Time> congested_until;

  Pipeline pipeline;  // what the controller asked for; none of ours
  PendingChanges pending;
  std::set<const Rule*> faulty;
  ProbeSet probes;
  // Until then, for instance after a port came or went, nothing that a probe shows is to be trusted.
  Time quiet_at;
  // Why the model may be wrong, if it may.
  std::string blindness;

  bool has_vantage = false;
  bool has_postcards = false;
  Time next_tag_conflict;

  unsigned colour = 0;
  std::vector<OwnRule> own_rules;

  Pace steady_pace;
  Pace urgent_pace;
  RoundTrip round_trip;
  Loss loss;
  Lag lag;
  size_t unanswered = 0;  // packets sent since the last one came back
  Counters counters;
  std::set<std::string> degradations;

  // Its monitor is ticked only when something has happened to it, or a time that it asked for has come.
  bool wake = true;
  Time due;

  bool is_ours() const { return connection && !owner; }
  bool can_probe() const { return is_ours() && blindness.empty() && has_vantage; }
  // Has at least the rules that compete with ours.
  const Classifier& first_table() const { return (owner ? owners_top_rules : pipeline).table(0); }
  void set_rates(const MonitorOptions& options, bool in_bursts);
  // By its name, or by its datapath id.
  bool is_called(std::string_view what) const;
  bool has_confirmed(const Match& match) const;
  std::string dp_id() const;
};

// The harmless frame that crosses links to show where they lead and that they work.
const Header& heartbeat_header();
const Match& heartbeat_match();

// Between instances, OpenFlow messages travel in lots, each after the id of its switch.
void append_addressed(Bytes& lot, DatapathId id, ByteView message);

// A change of what is to be remembered across restarts.
struct MemoryEdit {
  enum class Kind : uint8_t { kKeep, kForget, kKeepOnly };
  Kind kind = Kind::kKeep;
  DatapathId switch_id = 0;
  std::vector<SharedRule> rules;
};

class Network {
 public:
  // `last` is false for all but the last part of a multipart reply. An empty message means that none will come.
  using ReplyHandler = std::function<void(ByteView message, bool last)>;

  explicit Network(MonitorOptions given) : options(std::move(given)), random(options.seed) {}

  MonitorOptions options;
  Random random;
  Time now;
  std::map<DatapathId, Switch> switches;
  bool topology_changed = false;  // so the colours must be looked at
  bool vantages_changed = false;  // somewhere, what can be injected or caught
  std::vector<Order> orders;
  std::vector<Event> events;
  size_t faults_found = 0;
  std::vector<MemoryEdit> memory_edits;
  std::map<InstanceId, Bytes> injections;  // packet-outs for the switches of others
  bool is_clustered = false;
  uint64_t tag_epoch = 0;  // goes up whenever a tag value is retired
  std::function<void(const Switch&, const Delta&)> on_change;

  // With this many switches, work is done in larger lots: system calls would otherwise take most of the time.
  bool is_crowded() const { return switches.size() >= 64; }
  // Prefers one that is connected. Null if there is none.
  Switch* find(std::string_view name);

  // Asks for a tick no later than this.
  void wake_at(Time time) { next_tick_ = std::min(next_tick_, time); }
  Time take_next_tick() { return std::exchange(next_tick_, Time::max()); }
  // Whether that time has come; if not, asks for a tick then.
  bool is_due(Time time) {
    if (time > now) wake_at(time);
    return time <= now;
  }

  void order(ConnectionId connection, Order::Kind kind, uint64_t sequence = 0, Bytes message = {});
  void send(const Switch& to, Bytes message, uint32_t token);
  // Returns the request's token.
  uint32_t expect_reply(ConnectionId connection, ReplyHandler handler);
  void request(ConnectionId connection, Bytes message, ReplyHandler handler);
  void forget_request(ConnectionId connection, uint32_t token) { requests_.erase({connection, token}); }
  void take_reply(ConnectionId connection, uint32_t token, ByteView message);
  void abandon_requests(ConnectionId connection);

  void report(std::string name, const Switch* about, const Json& fields, std::string summary = {});
  // Says that something besides a switch has stopped working or, with an empty `detail`, works again.
  void report_trouble(const std::string& cause, const std::string& detail);
  // Says once that some checks cannot be made, and once that they can again.
  void set_degraded(Switch& about, const std::string& cause, bool degraded, const std::string& detail = {});

 private:
  Time next_tick_ = Time::max();
  std::map<std::pair<ConnectionId, uint32_t>, ReplyHandler> requests_;
  uint32_t next_token_ = 0;
};

}  // namespace flowproof
