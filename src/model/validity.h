// Which headers are real packets. Given as data, so that the solver and the cheap searches hold the same view.
#pragma once

#include <vector>

#include "model/match.h"

namespace flowproof {

Match all_zero(std::span<const Slice> fields);

// A field is zero in packets that lack it.
struct FieldPresence {
  std::vector<Slice> fields;
  std::vector<Match> packets;
  Match zeros = all_zero(fields);
};

// In order: each entry depends only on fields that earlier ones have settled.
std::span<const FieldPresence> link_layer_presence();
// These two speak of the packet under any MPLS labels: read them with kMplsPayload in the place of kEthType.
std::span<const FieldPresence> network_layer_presence();
std::span<const Match> impossible_network_layers();
std::span<const Match> impossible_link_layers();
// Packets with protocol or ARP operation 0. They parse, but Open vSwitch silently skips changes to their addresses.
std::span<const Match> without_protocol();

// Zeroes the fields that the packet lacks. Returns whether some frame has the resulting header.
bool make_valid(Header& header);

}  // namespace flowproof
