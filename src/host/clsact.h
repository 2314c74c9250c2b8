// BPF programs as tc filters, for attach.cc. The functions that return an int give 0 or an errno value.
#pragma once

#include "host/attach.h"

namespace flowproof::host {

// A program on one side of a device, or another kind of tc filter.
struct ChainEntry {
  uint32_t id = 0;
  std::string name;  // empty if we may not know

  // Of a tc filter.
  uint16_t priority = 0;
  uint32_t handle = 0;
  bool is_on_our_qdisc = false;
};

// In the order in which they run.
std::vector<ChainEntry> list_filters(int device, Side side);
// First among those of its priority, unless it replaces one. EBUSY: the device has an ingress queueing discipline.
int add_filter(int device, Side side, uint16_t priority, const Program& program, const ChainEntry* replaced);
// The queueing discipline goes with the last filter, if one of our runs had added it.
int remove_filter(int device, Side side, const ChainEntry& filter);

}  // namespace flowproof::host
