// Sends packets through the data plane and gathers what comes back.
//
// Silence proves nothing alone, so a request can bring controls. The first follows the probe over the link that it came
// in by. Once that is back, the probed switch itself sends each packet that was to be seen, out of the port that it
// was to take. If these come back too, then the way in, the ways out and the catchers all work, and the probe has had
// its time: the result is conclusive.
#pragma once

#include <boost/container/small_vector.hpp>

#include "network/network.h"
#include "network/stamp.h"

namespace flowproof {

struct ProbeRequest {
  Header packet;
  unsigned copies = 1;
  // What the packet may be expected to do. Their sightings are the controls.
  std::vector<Fate> fates;
  bool controlled = false;
  // Ends as soon as the result is clear, where otherwise it would wait out the time for packets that it did not expect.
  bool hasty = false;
  // Ends with its controls, allowing only for the usual jitter. Hasty requests do so too.
  bool brisk = false;
  // Its handler wakes the switch if need be; most do not.
  bool routine = false;
};

struct ProbeResult {
  const Header* packet = nullptr;
  boost::container::small_vector<Fate, 1> copies;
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

class ProbeSender {
 public:
  using ProbeHandler = std::function<void(const ProbeResult&)>;
  using PingHandler = std::function<void(const std::optional<Echo>&)>;

  ProbeSender(Network& network, const StampKey& key) : network_(network), stamper_(key) {}

  // Handlers are called once, and never from inside these. Returns the number of packets sent.
  size_t send(Switch& target, ProbeRequest request, ProbeHandler handler);
  // Sends one packet out of a port, or to port::kTable.
  void ping(Switch& from, Port out_port, const Header& packet, PingHandler handler);
  // Returns false if the packet is none of ours.
  bool take(Switch& at, const openflow::PacketIn& packet, Time arrived);
  void tick();
  // Whether the steady cycles may send more in this step. When they ask for more than we can do, they must slow down:
  // long steps and long queues would make every probe late.
  bool has_room() const {
    constexpr size_t kPerStep = 640;
    constexpr size_t kUnderWay = 8192;
    return started_in_step_ < kPerStep && flights_.size() < kUnderWay;
  }

 private:
  struct Flight {
    uint64_t serial = 0;  // of the first copy
    Switch* target = nullptr;
    ProbeRequest request;
    ProbeResult result;
    ProbeHandler probe_handler;
    PingHandler ping_handler;
    size_t controls_out = 0;
    bool control_failed = false;
    bool swept = false;
    Time deadline;
  };

  // Of any of its copies. Null once it has ended.
  Flight* find(uint64_t serial);
  Flight& start(Switch& target, unsigned copies, Duration patience);
  void send(const Switch& from, Port in_port, Port out_port, const Header& packet, uint64_t serial);
  void send_control(uint64_t flight, Switch& from, Port out_port, const Header& packet, Echo expected, bool is_first);
  void take_control(uint64_t serial, bool arrived, bool is_first);
  void end_at(Flight& flight, Time deadline);
  void finish(Flight& flight, const std::optional<Echo>& echo = std::nullopt);

  Network& network_;
  Stamper stamper_;
  boost::unordered_flat_map<uint64_t, std::unique_ptr<Flight>> flights_;
  unsigned most_copies_ = 1;
  size_t started_in_step_ = 0;
  std::set<std::pair<Time, uint64_t>> deadlines_;
  uint64_t next_serial_ = 0;
};

}  // namespace flowproof
