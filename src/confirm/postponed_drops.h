// A drop cannot be seen, so it may first be installed as "mark, and send to a neighbour that drops", which can. Once
// that is confirmed, it is made a real drop. The method is from "ProboScope: Data Plane Probe Packet Generation".
#pragma once

#include "network/network.h"

namespace flowproof {

// The rule as it is installed at first, if it can be.
std::optional<Rule> postponed_drop(const Switch& at, const Rule& drop);

class PostponedDrops {
 public:
  struct Listeners {
    // The pipeline has been changed so, and the switch is about to be.
    std::function<void(const Delta&)> on_change;
    // Sends a flow command of ours, and calls the handler if the relay declines it.
    std::function<void(const std::string&, std::function<void()>)> send;
  };

  PostponedDrops(Switch& at, Listeners listeners) : at_(at), listeners_(std::move(listeners)) {}

  // It becomes a real drop at the next tick, if the pipeline still has it.
  void finish(const SharedRule& temporary) { to_finish_.push_back(temporary); }
  void finish_all();
  void tick();

 private:
  void send_final(const SharedRule& drop);

  Switch& at_;
  Listeners listeners_;
  std::vector<SharedRule> to_finish_;
  std::vector<SharedRule> declined_;
};

}  // namespace flowproof
