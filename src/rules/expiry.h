// Rules with timeouts. Few controllers ask to be told when one expires, so we ask the switch.
//
// A probe resets a rule's idle timer. Such a rule is therefore probed only when its counters show that real traffic
// has just used it, or when it has outlived its timeout since our last probe. A rule that nothing uses expires as it
// would without us.
#pragma once

#include "network/network.h"

namespace flowproof {

class Expiry {
 public:
  // `on_expired` is to take the rule out of the pipeline.
  Expiry(Network& network, Switch& at, std::function<void(const Rule*)> on_expired)
      : network_(network), at_(at), on_expired_(std::move(on_expired)) {}

  // `restarts` is false for a modify, which leaves the timers running.
  void note(const Delta& delta, bool restarts);
  // For a rule that was read back.
  void note_age(const Rule* rule, Duration age);
  void note_probe(const Rule* rule, unsigned packets);
  void note_proof(const Rule* rule);
  bool may_probe(const Rule* rule) const;
  // Before an alarm: calls `then` with whether the rule's absence would be a fault, rather than its time being up.
  void check(const SharedRule& rule, std::function<void(bool)> then);
  // Asks the switch for the rule's packet count. There is none if it does not list the rule.
  void look_up(const SharedRule& rule, std::function<void(bool answered, std::optional<uint64_t> packets)> then);
  void tick();

 private:
  struct Timer {
    Time installed;
    Time last_sure_use;  // the switch has seen a packet for it no earlier than this
    Time last_probe;
    Time next_check;
    uint64_t probes = 0;
    uint64_t real_packets = 0;
    bool has_baseline = true;
    bool may_probe = false;
  };

  void schedule(const Rule* rule, Timer& timer, Time when);
  bool may_have_expired(const Rule& rule, const Timer& timer) const;
  void take_answer(const SharedRule& rule, std::optional<uint64_t> packets, const std::function<void(bool)>& then);

  Network& network_;
  Switch& at_;
  std::function<void(const Rule*)> on_expired_;
  std::unordered_map<const Rule*, Timer> timers_;
  std::set<std::pair<Time, const Rule*>> checks_;
  Pace pace_{100, 10};
};

}  // namespace flowproof
