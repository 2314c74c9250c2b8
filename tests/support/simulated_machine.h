// A whole monitor in local mode, on one scripted bridge with simulated hooks. Time jumps to the next tick that the
// monitor has asked for, so whatever it forgets to ask for happens late.
#pragma once

#include "service/monitor.h"
#include "source/relay.h"
#include "support/bench.h"

namespace flowproof::testing {

class SimulatedMachine {
 public:
  static constexpr DatapathId kBridge = 1;

  SimulatedMachine(const std::vector<std::string>& flows, MonitorOptions options);

  Monitor monitor;
  ScriptedSwitch peer{kBridge};
  LocalBridge bridge = hooked_bridge(kBridge, peer);  // call publish() after a change
  bool accepts_connections = true;
  bool is_frozen = false;  // the switch reads nothing, and so its queues fill
  bool overflows = false;  // frames are lost before the switch reads them
  std::function<void()> on_step;

  size_t steps = 0;
  size_t dials = 0;
  size_t injected = 0;
  size_t frames_at_guests = 0;
  std::vector<Bytes> at_controller;

  // Tells the monitor what the host layer has found.
  void publish();
  void disconnect();
  void remove_bridge();
  // A controller connects through the monitor, and later sends messages.
  void connect_controller() { connect(false); }
  void send_from_controller(ByteView message);

  Time now() const { return now_; }
  Switch& at() { return monitor.network().switches.at(kBridge); }
  // Returns whether `done` came true in time. It is asked after each step.
  bool run(Duration limit, const std::function<bool()>& done = {});
  bool await(std::string_view event, Duration limit);
  std::vector<std::string> told(std::string_view event, const std::string& field) const {
    return fields_of(events_, event, field);
  }

 private:
  struct Connection {
    Relay relay;
    bool is_beside = false;
    openflow::Framer from_monitor, to_controller;
  };

  void connect(bool is_beside);
  void work_switch();
  // Returns when the next is due.
  Time step();

  Time now_ = Time() + std::chrono::hours(1);
  std::map<ConnectionId, Connection> connections_;
  ConnectionId last_connection_ = 0;
  std::vector<Notice> notices_;
  std::vector<Injection> queue_;
  std::vector<HookCatch> catches_;
  uint64_t drops_ = 0;
  std::vector<Event> events_;
};

}  // namespace flowproof::testing
