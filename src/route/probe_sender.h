// Sends packets through the data plane, each switch's by its route, and gathers what comes back.
#pragma once

#include "network/network.h"
#include "network/stamp.h"
#include "route/probe_route.h"

namespace flowproof {

// Where a ping came back from.
struct Echo {
  Switch* at = nullptr;
  Port port = 0;
  bool by_own_rule = false;
};

class ProbeSender {
 public:
  using ProbeHandler = std::function<void(const ProbeResult&)>;
  using PingHandler = std::function<void(const std::optional<Echo>&)>;

  ProbeSender(Network& network, const StampKey& key) : network_(network), stamper_(key) {}

  void set_route(RouteKind kind, ProbeRoute& route) { routes_[static_cast<size_t>(kind)] = &route; }
  ProbeRoute& route_of(const Switch& at) const { return *routes_[static_cast<size_t>(at.route)]; }

  // Handlers are called once, and never from inside these. Returns the number of packets sent.
  size_t send(Switch& target, ProbeRequest request, ProbeHandler handler);
  // Has the switch send one packet out of a port, or to port::kTable.
  void ping(Switch& from, Port out_port, const Header& packet, PingHandler handler);
  // For a route that sends a ping in its own way. Returns the serial number that it must bear.
  uint64_t expect_echo(Switch& from, Duration patience, PingHandler handler);
  Stamper::Stamp stamp(uint64_t serial) { return stamper_.stamp(serial); }

  // Returns false if the packet is none of ours.
  bool take(Switch& at, const openflow::PacketIn& packet, Time arrived);
  // For a frame that a hook of `at`, which may be null, took out. `port_of` says by which port it left the probed
  // switch, or that it does not count.
  void take_hooked(Switch* at, const HookCatch& caught,
                   const std::function<std::optional<Port>(const Switch&)>& port_of);
  void tick();

  // Whether the steady rounds may send more in this step. When they ask for more than we can do, they must slow down:
  // long steps and long queues would make every probe late.
  bool has_room() const {
    constexpr size_t kPerStep = 640;
    constexpr size_t kUnderWay = 8192;
    return started_in_step_ < kPerStep && flights_.size() < kUnderWay;
  }
  // Whether the switch's route can take another probe that is not routine.
  bool has_window(const Switch& at) const;

 private:
  struct Flight {
    uint64_t serial = 0;  // of the first copy
    Switch* target = nullptr;
    ProbeRequest request;
    ProbeResult result;
    ProbeHandler probe_handler;
    PingHandler ping_handler;
    std::optional<RouteKind> window;  // that it counts in, until it is seen
    bool straggles = true;
    Time deadline;
  };

  // Of any of its copies. Null once it has ended.
  Flight* find(uint64_t serial);
  Flight& start(Switch& target, unsigned copies, Duration patience);
  void leave_window(Flight& flight);
  void end_controls(uint64_t serial, bool arrived, bool overtook);
  void note_answer(Flight& flight, uint64_t serial, Time arrived);
  void add_sighting(Flight& flight, uint64_t serial, Port port, ByteView frame, Time arrived);
  void end_at(Flight& flight, Time deadline);
  void finish(Flight& flight, const std::optional<Echo>& echo = std::nullopt);

  Network& network_;
  Stamper stamper_;
  std::array<ProbeRoute*, 4> routes_{};
  std::array<size_t, 4> unseen_{};
  boost::unordered_flat_map<const Switch*, size_t> unseen_at_;
  boost::unordered_flat_map<uint64_t, std::unique_ptr<Flight>> flights_;
  unsigned most_copies_ = 1;
  size_t started_in_step_ = 0;
  std::set<std::pair<Time, uint64_t>> deadlines_;
  uint64_t next_serial_ = 0;
};

}  // namespace flowproof
