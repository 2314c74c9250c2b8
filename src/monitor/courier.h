// Sends packets through the data plane and gathers what comes back.
//
// Silence proves nothing alone, so a shot can bring controls. The first follows the probe over the link that it came
// in by. Once that is back, the probed switch itself sends each packet that was to be seen, out of the port that it
// was to take. If these come back too, then the way in, the ways out and the catchers all work, and the probe has had
// its time: the result is conclusive.
#pragma once

#include "monitor/network.h"
#include "monitor/stamp.h"

namespace flowproof {

struct Shot {
  Header packet;
  unsigned copies = 1;
  // What the packet may be expected to do. Their sightings are the controls.
  std::vector<Fate> fates;
  bool controlled = false;
  // Ends as soon as the result is clear, where otherwise it would wait out the time for packets that it did not expect.
  bool hasty = false;
  // Ends with its controls, allowing only for the usual jitter. Hasty shots do so too.
  bool brisk = false;
};

struct ShotResult {
  std::vector<Fate> copies;
  bool conclusive = false;
  Time sent;
  Time last_seen;

  // What happened, taking into account that packets get lost, but not made up. If the copies agree with `expected`,
  // it is one of those.
  Fate fate(const std::vector<Fate>& expected) const;
};

// Where a ping came back from.
struct Echo {
  Switch* at = nullptr;
  Port port = 0;
  bool by_own_rule = false;
};

class Courier {
 public:
  using ShotHandler = std::function<void(const ShotResult&)>;
  using PingHandler = std::function<void(const std::optional<Echo>&)>;

  Courier(Network& network, const StampKey& key) : network_(network), stamper_(key) {}

  // Handlers are called once, and never from inside these. Returns the number of packets sent.
  size_t shoot(Switch& target, Shot shot, ShotHandler handler);
  // Sends one packet out of a port, or to port::kTable.
  void ping(Switch& from, Port out_port, const Header& packet, PingHandler handler);
  // Returns false if the packet is none of ours.
  bool take(Switch& at, const openflow::PacketIn& packet, Time arrived);
  void tick();

 private:
  struct Flight {
    Switch* target = nullptr;
    Shot shot;
    ShotResult result;
    ShotHandler shot_handler;
    PingHandler ping_handler;
    size_t controls_out = 0;
    bool control_failed = false;
    bool swept = false;
    Time deadline;
  };
  using Flights = std::map<uint64_t, Flight>;  // by the serial number of the first copy

  Flights::iterator start(Switch& target, unsigned copies, Duration patience);
  void send(const Switch& from, Port in_port, Port out_port, const Header& packet, uint64_t serial);
  void send_control(uint64_t flight, Switch& from, Port out_port, const Header& packet, Echo expected, bool is_first);
  void take_control(uint64_t serial, bool arrived, bool is_first);
  void end_at(Flights::iterator flight, Time deadline);
  void finish(Flights::iterator flight, const std::optional<Echo>& echo = std::nullopt);

  Network& network_;
  Stamper stamper_;
  Flights flights_;
  std::set<std::pair<Time, uint64_t>> deadlines_;
  uint64_t next_serial_ = 0;
};

}  // namespace flowproof
