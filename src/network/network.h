// What the parts of the monitor share: the switches, their faults, the time, and the ways out.
#pragma once

#include <functional>

#include "network/fault_table.h"
#include "network/switch.h"

namespace flowproof {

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
  FaultTable faults{events};
  std::vector<std::string> notes;  // for the log, if it is to be verbose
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
  // Any answer to it is dropped.
  void send_unheeded(ConnectionId connection, Bytes message);
  // Returns the request's token.
  uint32_t expect_reply(ConnectionId connection, ReplyHandler handler);
  void request(ConnectionId connection, Bytes message, ReplyHandler handler);
  void forget_request(ConnectionId connection, uint32_t token) { requests_.erase({connection, token}); }
  void take_reply(ConnectionId connection, uint32_t token, ByteView message);
  void abandon_requests(ConnectionId connection);

  void report(std::string name, const Switch* about, const Json& fields, std::string summary = {});
  void note(const Switch& about, std::string_view text);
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
