// Proves, rule by rule, that the switches do what their controller asked.
//
// A state machine: notices from the relays and the time go in; orders for the relays and events come out. It owns no
// socket and reads no clock, so the same code runs against real switches and in seeded simulations.
#pragma once

#include "route/link_watch.h"
#include "service/cluster_view.h"
#include "service/relayed_changes.h"
#include "source/read_back.h"
#include "traffic/traffic_watch.h"

namespace flowproof {

// One rule, as the operator is shown it.
struct RuleState {
  SharedRule rule;
  std::string_view verdict;
  std::shared_ptr<const std::string> reason;
  SharedRule because;  // the first of the rules that shadow it, or make it redundant
  std::optional<Time> last_proof;
  bool faulty = false;
};

class Monitor {
 public:
  Monitor(MonitorOptions options, const StampKey& key);

  // All notices up to `now` must have been given, or late packets would count as lost. Returns when to call again.
  Time step(std::vector<Notice> notices, Time now);
  // Does a slice of the searching, which may take milliseconds: send the orders first. Returns whether more is left.
  bool think();
  // Takes our rules away, once no probe needs them any more. Keep stepping until has_stopped().
  void stop();
  bool has_stopped() const { return has_withdrawn_ && barriers_out_ == 0; }

  std::vector<Order> take_orders() { return std::exchange(network_.orders, {}); }
  std::vector<Event> take_events() { return std::exchange(network_.events, {}); }
  // What is watched, what is not and why, and the counters.
  Json status() const;
  Json links() const { return links_.to_json(); }
  // In no order. Empty for a switch that has never been connected to us.
  std::vector<RuleState> rules_of(DatapathId id) const;
  bool is_ready() const { return is_ready_; }
  // Takes over the options that can change while it runs.
  void reconfigure(const MonitorOptions& options);
  // What the switches had before a restart. Give it before they connect.
  void remember(std::map<DatapathId, Remembered> switches) { remembered_ = std::move(switches); }

  TrafficWatch& traffic() { return traffic_; }
  // Null unless the key says that there is a cluster.
  ClusterView* cluster() { return cluster_ ? &*cluster_ : nullptr; }

  Network& network() { return network_; }
  SwitchMonitor& switch_monitor(DatapathId id) { return monitors_.at(id); }
  // Null until the connection's tables have been read.
  SwitchMonitor* switch_on(ConnectionId connection);

 private:
  struct Connection {
    std::unique_ptr<RelayedChanges> changes;
    std::optional<ReadBack> read_back;
    SwitchMonitor* watch = nullptr;
    Time opened;
    Duration first_round_trip{};
    bool rereads = false;
    bool slave = false;
    bool auxiliary = false;
    std::vector<Notice> early;  // statuses that came during the read-back
    std::map<Port, openflow::PortInfo> new_ports;
  };

  void take(Notice notice);
  void open(const Notice& notice);
  void close(ConnectionId id, bool for_good);
  void take_reply(Connection& connection, const Notice& notice);
  void take_status(Connection& connection, const Notice& notice);
  void take_caught(Connection& connection, const Notice& notice);
  void join(ConnectionId id, Connection& connection);
  void subscribe(ConnectionId id, uint8_t version, Switch& at);
  void choose_connection(SwitchMonitor& watch, const std::optional<std::vector<Rule>>& leftovers);
  void hand_over(Switch& at, bool to_us);
  void attend_to_switches();
  void follow_topology();
  void report_ready();
  void forget_the_departed();
  void await_barriers();
  void withdraw();

  Network network_;
  ProbeSender sender_;
  LinkWatch links_;
  std::map<DatapathId, SwitchMonitor> monitors_;
  std::map<ConnectionId, Connection> connections_;
  TrafficWatch traffic_;
  std::optional<ClusterView> cluster_;
  std::map<DatapathId, Remembered> remembered_;
  Time next_link_tick_;
  unsigned colours_ = 0;
  size_t known_links_ = 0;
  bool owes_ready_ = false;
  bool is_ready_ = false;
  Time next_status_;
  DatapathId last_attended_ = 0;
  DatapathId last_thought_ = 0;
  bool may_have_to_think_ = false;
  bool stopping_ = false;
  bool has_withdrawn_ = false;
  size_t barriers_out_ = 0;
  Time stopped_at_, withdraw_at_;
};

}  // namespace flowproof
