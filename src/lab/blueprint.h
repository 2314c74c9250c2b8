// What a lab is to be built of.
#pragma once

#include "openflow/dump.h"

namespace flowproof::lab {

struct Blueprint {
  openflow::Network network;
  // Host N, from 1, has the address 10.0.X.Y that N counts up to.
  std::vector<Topology::End> hosts;
  bool has_routes = true;  // its flows are put on the switches
};

// "star[,LEAVES]", "triangle", "linear[,SWITCHES]", "fattree[,K]", a topology file, or a network folder. All but the
// last get hosts at their edge, and a shortest route to each host. Throws Error.
Blueprint plan_lab(const std::string& description);

std::string host_address(size_t number);
std::string host_mac(size_t number);
// Writes it as a network folder.
void save_network(const openflow::Network& network, const std::string& folder);

}  // namespace flowproof::lab
