// The monitor and its relays on a star of simulated OpenFlow 1.3 switches, in simulated time.
#pragma once

#include <deque>

#include "lab/facade.h"
#include "service/monitor.h"
#include "source/relay.h"
#include "support/switch_messages.h"

namespace flowproof::testing {

// Bytes that arrive in order, each lot at its own time.
using Wire = std::deque<std::pair<Time, Bytes>>;

struct SimulatedSwitch {
  SimulatedSwitch(ConnectionId number, const StampKey& key) : id(number), relay(number, {}, key) {}

  ConnectionId id;
  Pipeline real;
  lab::Character character;
  lab::Facade facade{character};
  Relay relay;
  Wire down, up;
  openflow::Framer framer, controller_framer;
  std::vector<Bytes> at_controller;
  std::map<Port, Wire> queued;  // frames, on their way in
};

// Port N of the hub leads to port 1 of leaf N. The switches forward frames, and rewrite nothing.
class Simulation {
 public:
  Simulation(uint64_t seed, std::string_view manners, Duration max_delay, Port leaves);

  SimulatedSwitch& hub() { return switches_.front(); }
  Time now() const { return now_; }
  // Returns whether `done` came true in time. It is asked after each step.
  bool run(Duration limit, const std::function<bool()>& done = {});
  std::vector<Event> events(std::string_view name) const;
  // From now on each link takes this long for a frame, and drops what finds a hundred waiting.
  void slow_links(Duration per_frame) { per_frame_ = per_frame; }

 private:
  void step();
  void carry(Wire& wire, Bytes& sent, const std::function<void(ByteView)>& deliver);
  void obey(SimulatedSwitch& at, ByteView message);
  void receive(SimulatedSwitch& at, Port in_port, ByteView frame);
  void transmit(SimulatedSwitch& from, Port out_port, ByteView frame);

  Random random_;
  Duration max_delay_;
  Duration per_frame_{};
  Time now_ = Time() + std::chrono::hours(1);
  Monitor monitor_;
  std::deque<SimulatedSwitch> switches_;
  std::vector<Event> events_;
};

}  // namespace flowproof::testing
