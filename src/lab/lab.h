// A network of real Open vSwitch switches that can be made to misbehave.
#pragma once

#include <functional>

#include "lab/sandbox.h"
#include "network/event.h"

namespace flowproof::lab {

struct LabOptions {
  std::string topology;
  std::string folder;      // made, and removed at the end; a temporary one if empty
  std::string controller;  // empty for none
  std::string protocols;
  std::vector<std::string> manners;  // "SWITCH:LIST", or "LIST" for all
  std::string sflow;                 // IP:PORT, or empty
  std::string tags;                  // likewise
  unsigned tag_bits = 32;
  bool hosts = false;
  bool empty = false;   // start without the flows
  bool direct = false;  // the switches dial the controller themselves: no manners, and dumps tell the truth
};

// Runs until a signal. `on_ready` gets what a user needs to reach it. Throws Error.
void run_lab(const LabOptions& options, const std::function<void(const Json&)>& on_ready);

// Sends one request to a running lab, and returns its answer. Throws Error.
Json ask_lab(const Layout& layout, const Json& request);

}  // namespace flowproof::lab
