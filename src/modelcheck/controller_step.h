// The controller as a component: it asks the application, and keeps track of packets on their way through it.
#pragma once

#include "modelcheck/layout.h"

namespace flowproof::check {

class ControllerSteps {
 public:
  ControllerSteps(World& world, Controller& controller) : world_(world), controller_(controller) {}

  Effects handle(Id state, const Letter& letter);
  // What the host may send while the controller is in this state, as numbers of Outgoing.
  const std::vector<Id>& discovered(Id state, size_t host, size_t moves);
  bool same_flow(Id frame, Id other);
  // How often the application has been asked anything.
  size_t questions() const { return reactions_.size() + discoveries_.size(); }

 private:
  Effect carry_out(ControllerState state, const Letter& letter, const Reaction& reaction);
  Id packet_in_message(const Bytes& message, const Letter& letter, const std::vector<Id>& kept, bool& passed_on);

  World& world_;
  Controller& controller_;
  Memo<std::vector<Reaction>> reactions_{world_.catalog.frozen};
  Memo<std::vector<Id>> discoveries_{world_.catalog.frozen};
  Memo<bool> same_flows_{world_.catalog.frozen};
};

}  // namespace flowproof::check
