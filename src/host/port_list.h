// The ports whose traffic is tagged.
#pragma once

#include <optional>
#include <vector>

#include "base/input.h"
#include "model/field.h"

namespace flowproof::tagger {

struct Device {
  std::string name;
  std::string network_namespace;  // as `ip netns` names it; empty for our own
};

struct TaggedPort {
  uint64_t datapath_id = 0;
  Port number = 0;
  bool is_edge = false;
  Device device;
  // The other end of its veth pair. A userspace datapath takes a packet before the device's own ingress hook runs,
  // so the packet is then tagged as it leaves this one.
  std::optional<Device> peer;
};

// Lines are "DP_ID:PORT edge|link [NAMESPACE/]DEVICE [[NAMESPACE/]PEER]". Throws Error.
std::vector<TaggedPort> parse_port_list(const Input& input);

}  // namespace flowproof::tagger
