// Proves, rule by rule, that the switches do what their controller asked.
//
// A state machine: notices from the relays and the time go in; orders for the relays and events come out. It owns no
// socket and reads no clock, so the same code runs against real switches and in seeded simulations.
#pragma once

#include "route/link_watch.h"
#include "route/local_route.h"
#include "route/neighbour_route.h"
#include "service/cluster_view.h"
#include "source/listed_rules.h"
#include "source/read_back.h"
#include "source/relayed_changes.h"
#include "traffic/traffic_watch.h"
#include "update/update_scene.h"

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
  // It has stopped, and the switches have shown that they hold no probe any more.
  bool has_drained() const { return has_stopped() && is_drained_; }

  std::vector<Order> take_orders() { return std::exchange(network_.orders, {}); }
  std::vector<Event> take_events() { return std::exchange(network_.events, {}); }
  std::vector<std::string> take_notes() { return std::exchange(network_.notes, {}); }

  // On one machine: its bridges, whenever they change; its hooks; and news of its datapath's cache.
  void take_bridges(std::vector<LocalBridge> bridges);
  LocalRoute& local_route() { return local_route_; }
  void note_cache_entry(const std::string& bridge, const Match& entry, bool has_changed);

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
  UpdateScene update_scene();
  // The switches that we were to dial, or this machine's bridges. Null until all have answered. Throws Error if one
  // does not.
  std::optional<std::vector<SwitchMonitor*>> dialled_switches();

 private:
  struct Connection {
    std::unique_ptr<RelayedChanges> changes;
    std::unique_ptr<ListedRules> listed;  // if it is beside the controller, once it has joined
    std::optional<ReadBack> read_back;
    SwitchMonitor* watch = nullptr;
    Time opened;
    Duration first_round_trip{};
    bool is_beside = false;
    bool rereads = false;
    bool slave = false;
    bool auxiliary = false;
    std::vector<Notice> early;  // statuses that came during the read-back
    std::map<Port, openflow::PortInfo> new_ports;

    RuleSource* source() const { return listed ? static_cast<RuleSource*>(listed.get()) : changes.get(); }
  };

  // In monitor_connections.cc.
  void take(Notice notice);
  Connection* find_connection(const SwitchMonitor& watch, bool is_beside, const Connection* other_than = nullptr);
  void open(const Notice& notice);
  void close(ConnectionId id, bool for_good);
  void take_reply(Connection& connection, const Notice& notice);
  void take_status(Connection& connection, const Notice& notice);
  void take_caught(Connection& connection, const Notice& notice);
  void join(ConnectionId id, Connection& connection);
  void adopt_tables(Connection& connection, ReadBack& answers, std::vector<openflow::FlowRecord> flows);
  Miss miss_of(const SwitchMonitor& watch) const;
  void subscribe(ConnectionId id, uint8_t version, Switch& at);
  void choose_connection(SwitchMonitor& watch, const std::optional<std::vector<Rule>>& leftovers);
  void hand_over(Switch& at, bool to_us);
  // In monitor_bridges.cc.
  void follow_bridges();
  std::vector<const LocalBridge*> unconnected_bridges();
  void dial_bridges();

  const std::string& name_for(const Switch& at) const;
  bool is_connected(const SwitchMonitor& watch);
  void note_absence(SwitchMonitor& watch);
  void attend_to_switches();
  void follow_topology();
  void report_ready();
  void forget_the_departed();
  void await_barriers();
  void withdraw();

  Network network_;
  ProbeSender sender_;
  NeighbourRoute neighbour_route_;
  PostcardRoute postcard_route_;
  LocalRoute local_route_;
  LinkWatch links_;
  std::map<DatapathId, SwitchMonitor> monitors_;
  std::map<ConnectionId, Connection> connections_;
  TrafficWatch traffic_;
  std::optional<ClusterView> cluster_;
  std::map<DatapathId, Remembered> remembered_;
  std::vector<LocalBridge> bridges_;
  Time bridges_changed_at_, next_dial_;
  std::optional<Time> answers_due_;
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
  bool is_drained_ = false;
  size_t barriers_out_ = 0;
  Time stopped_at_, withdraw_at_;
};

}  // namespace flowproof
