// The running network, as the paths layer sees one, and what its switches may rightly do with real packets.
#pragma once

#include "network/network.h"
#include "paths/trace.h"

namespace flowproof {

// The nodes are in the order of their datapath ids. It points into the network.
Fabric fabric_of(const Network& network);
std::optional<size_t> node_of(const Fabric& fabric, DatapathId id);

// For a packet that came by at some time since `since`: the ways of the rules as they are, and as they may have been.
// Its steps are those of the rules as they are. Where the model cannot be held against it, there is an unknown ending.
Passage allowed_passage(const Switch& at, const Fabric::Node& node, const Header& packet, Time since);

}  // namespace flowproof
