// Shows how far a switch's data plane has really got, whatever its barriers say, and with no neighbour.
//
// A marker is our heartbeat rule, installed again so that it writes a new number into the packets that it returns. A
// switch that works in order has carried out all that was sent before the marker once the number comes back. The idea
// is from "Providing Reliable FIB Update Acknowledgments in SDN".
#pragma once

#include "route/probe_sender.h"

namespace flowproof {

class Marker {
 public:
  Marker(Network& network, ProbeSender& sender, Switch& at) : network_(network), sender_(sender), at_(at) {}

  bool can_be_sent() const {
    return !is_hopeless_ && at_.is_ours() && at_.route != RouteKind::kLocal && at_.has_confirmed(heartbeat_match());
  }
  bool is_out() const { return static_cast<bool>(on_seen_); }
  // The handler is not called if the marker cannot be seen; is_out() then turns false.
  void send(std::function<void()> on_seen);
  void tick();

  unsigned times_seen() const { return times_seen_; }
  // Whether the switch has been caught answering a barrier before the rule was in effect.
  bool answers_early() const { return answers_early_; }
  // The least time that the barrier behind a marker has taken.
  Duration quickest_barrier() const { return quickest_barrier_; }

 private:
  void install();
  void look();
  void take_sighting(uint64_t source, Time sent);

  Network& network_;
  ProbeSender& sender_;
  Switch& at_;
  std::function<void()> on_seen_;
  uint64_t shown_ = 0;  // the source address that was last seen
  uint64_t first_ = 0;  // of the marker that is out; it is installed again, with the next, if it does not show
  uint64_t latest_ = 0;
  Time acknowledged_;
  Time next_look_ = Time::max();
  Time next_install_;
  Duration patience_{};
  Duration quickest_barrier_ = Duration::max();
  unsigned times_seen_ = 0;
  bool was_late_ = false;
  bool answers_early_ = false;
  bool is_hopeless_ = false;
};

}  // namespace flowproof
