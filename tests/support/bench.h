// The parts of the monitor around scripted switches, on a clock that the test moves.
#pragma once

#include "service/switch_monitor.h"
#include "support/scripted_switch.h"

namespace flowproof::testing {

// One field, as text, of each event of this name.
std::vector<std::string> fields_of(const std::vector<Event>& events, std::string_view name, const std::string& field);
// A UDP packet from port 1, but for what the match says.
Header packet_of(const std::string& match);
// With a hook on each of the switch's ports, whose id is the port's number.
LocalBridge hooked_bridge(uint64_t datapath_id, const ScriptedSwitch& peer);

// Puts probes straight into a switch, and sees them at every port.
struct FakeRoute final : ProbeRoute {
  Traits given_traits;
  size_t losses = 0;  // so many of the next frames never reach the switch
  bool controls_arrive = true;
  bool holds_back = false;
  std::vector<std::pair<ProbeRequest, Bytes>> log;  // of every frame

  explicit FakeRoute(ProbeSender& sender) : sender_(sender) {}
  void deliver(ScriptedSwitch& to);

  Traits traits() const override { return given_traits; }
  std::vector<Vantage> vantages(const Switch& at) const override;
  bool may_send(const Switch& /*at*/, const Header& /*packet*/) const override { return !holds_back; }
  bool passes_cache(const Switch& /*at*/, Port /*in_port*/) const override { return true; }
  Duration patience(const Switch& at, Port /*in_port*/) const override { return at.round_trip.patience(); }
  void inject(Switch& at, const ProbeRequest& request, uint64_t serial) override;
  void send_controls(Switch& at, const ProbeRequest& request, Controls controls) override;

 private:
  ProbeSender& sender_;
  std::vector<std::pair<Port, Bytes>> under_way_;
  std::vector<Controls> controls_;
};

struct FakeSource final : RuleSource {
  bool hears_at_once = true;
  bool answers = true;
  Duration given_grace{};
  std::function<void()> on_catch_up;
  size_t catch_ups = 0;

  void catch_up(Handler then) override;
  bool is_prompt() const override { return hears_at_once; }
  Duration grace() const override { return given_grace; }
};

struct BenchSwitch {
  BenchSwitch(Network& network, ProbeSender& sender, DatapathId id);

  Switch& at;  // called "s1" and so on; its connection has its id
  SwitchMonitor watch;
  ScriptedSwitch peer;
  bool is_deaf = false;  // our messages to it are lost
  std::map<Port, std::pair<BenchSwitch*, Port>> cables;
};

// It starts with one switch, which goes by the fake route. There are no steady rounds until `options.probes` is set.
class Bench {
 public:
  Network network{{.probes = false}};
  ProbeSender sender{network, StampKey()};
  FakeRoute route{sender};
  FakeSource source;
  std::deque<BenchSwitch> switches;
  BenchSwitch& first = add_switch();
  Switch& at = first.at;
  SwitchMonitor& watch = first.watch;
  ScriptedSwitch& peer = first.peer;

  std::vector<Order> relay_orders;  // those that are no messages for a switch
  std::function<void()> on_tick;
  std::function<void(ByteView)> on_unasked;
  // For a frame that leaves the first switch by a port without a cable.
  std::function<void(Port, const Bytes&)> on_frame = [this](Port port, const Bytes& frame) { see(port, frame); };

  BenchSwitch& add_switch();
  // The first switch should have these rules, and has long had them. Returns the first.
  SharedRule install(const std::vector<std::string>& flows);
  // Changes what the first switch should do, as its source of rules would.
  void intend(const std::string& command);
  void delete_port(Port number);
  // The fake route has seen this frame leave the first switch.
  void see(Port port, const Bytes& frame);

  // A millisecond a step; a message or a frame takes one. Returns whether `done` came true in time.
  bool run(Duration limit, const std::function<bool()>& done = {});
  std::vector<std::string> told(std::string_view event, const std::string& field) const {
    return fields_of(network.events, event, field);
  }

 private:
  void step();
  void obey(Order order);
  void hear(BenchSwitch& from);
};

}  // namespace flowproof::testing
