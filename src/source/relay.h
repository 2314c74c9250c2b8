// One connection between a switch and a controller. It forwards every message, in order and unchanged, but for these:
//
//  - our own traffic with the switch is mixed in, and kept from the controller;
//  - a barrier reply, and the replies behind it, wait until the monitor has confirmed what came before;
//  - while the gate is on, a change waits a moment for the monitor to look at it.
//
// Every wait has a deadline, so a monitor that is slow or stuck delays the controller, but never stops it.
// A relay owns no socket and reads no clock.
#pragma once

#include <deque>
#include <unordered_map>

#include "network/stamp.h"
#include "source/own_rule_filter.h"

namespace flowproof {

struct RelayOptions {
  bool holds_barriers = true;
  bool answers_barriers = false;  // as soon as all is confirmed, without waiting for the switch
  Duration max_hold = std::chrono::seconds(4);
  Duration max_gate = std::chrono::milliseconds(5);
  bool tells_of_packet_outs = false;
  // There is no controller: we greet the switch and answer its echoes ourselves.
  bool alone = false;
};

class Relay {
 public:
  // The owner takes these away.
  Bytes to_switch;
  Bytes to_controller;
  std::vector<Notice> notices;

  Relay(ConnectionId id, const RelayOptions& options, const StampKey& key);

  // Both return false if the bytes are not OpenFlow. The connection must then be closed.
  bool from_switch(ByteView bytes, Time now);
  bool from_controller(ByteView bytes, Time now);
  void obey(Order order, Time now);
  // Ends the waits that are over, and says when the next one is.
  std::optional<Time> tick(Time now);
  // One side has gone: lets go of all that was held for the other.
  void close(Time now);
  // The monitor missed some notices. Until read_back(), it is told nothing more and nothing waits for it.
  void lose_track(Time now);
  void read_back(Time now);

  bool has_lost_track() const { return lost_track_; }
  size_t held_for_switch() const { return gated_bytes_; }
  size_t held_for_controller() const { return held_bytes_; }

 private:
  struct Gated {
    Bytes message;
    uint64_t sequence = 0;  // 0 if it only waits its turn
    Time arrived;
    Time deadline;
    bool is_ours = false;
  };
  struct Barrier {
    uint32_t xid = 0;
    uint64_t sequence = 0;
    Time deadline;
    bool only_changes_before = false;  // so no other reply is due before this one
    bool answered = false;             // by us
  };
  struct Held {
    Bytes message;
    uint64_t sequence = 0;  // 0 if it only waits its turn
    Time deadline;
  };

  void take_from_switch(ByteView message, Time now);
  void take_from_controller(ByteView message, Time now);
  void take_hello(Bytes& slot, ByteView message, Time now);
  void take_own_change(Order order, Time now);
  void take_own_reply(ByteView message, Time now);
  void deliver_reply(ByteView message, openflow::Type type, Time now);
  void forward_to_switch(ByteView message, openflow::Type type);
  void send_own(Bytes message, uint32_t token);
  void let_go(Time now);
  void open_gate(Time now);
  void release_replies(Time now);
  void notify(Notice::Kind kind, Time now, ByteView message = {}, uint64_t sequence = 0);
  bool is_reserved(uint32_t xid) const { return (xid & ~(2 * token::kLimit - 1)) == xid_prefix_; }

  ConnectionId id_;
  RelayOptions options_;
  Stamper stamper_;
  OwnRuleFilter filter_;
  openflow::Framer switch_framer_, controller_framer_;
  Bytes switch_hello_, controller_hello_;
  uint8_t version_ = 0;  // 0 until both have agreed on one that we know
  bool lost_track_ = false;
  bool stands_aside_ = false;

  // Our xids have this prefix. If the controller uses it too, its xid travels under an alias from the upper half. Our
  // changes use the last quarter.
  static constexpr uint32_t kOwnChanges = token::kLimit | (token::kLimit / 2);
  uint32_t xid_prefix_;
  std::unordered_map<uint32_t, uint32_t> aliases_;
  uint32_t next_alias_ = 0;

  uint64_t sequence_ = 0;
  uint64_t forwarded_ = 0;  // the last change
  uint64_t passed_ = 0;
  uint64_t confirmed_ = 0;
  uint64_t last_change_ = 0;
  bool gate_ = false;
  std::deque<Gated> gated_;
  size_t gated_bytes_ = 0;

  std::deque<Barrier> barriers_;  // that the switch has not answered
  bool only_changes_ = true;      // since the last barrier
  std::deque<Held> held_;
  size_t held_bytes_ = 0;
};

}  // namespace flowproof
