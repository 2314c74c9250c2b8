// Tag values for switches, as few as can be, by graph colouring. The method is from "Dynamic, Fine-Grained Data Plane
// Monitoring with Monocle".
#pragma once

#include <vector>

#include "model/topology.h"

namespace flowproof {

// For each node, the nodes that must have another colour, in order.
using Conflicts = std::vector<std::vector<size_t>>;

// With one field, neighbours differ. With two, so do a switch's neighbours among themselves.
Conflicts conflicts_of(const Topology& topology, int fields);

struct Colouring {
  std::vector<unsigned> colours;  // from 0
  unsigned count = 0;
  bool optimal = false;  // proved so
};

// `conflict_limit` bounds each call of the solver; past it the best colouring so far stands.
Colouring colour(const Conflicts& conflicts, int conflict_limit = 200'000);

}  // namespace flowproof
