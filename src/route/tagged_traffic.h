// Real traffic that happens to carry a tag, and so was taken by one of our rules. It is sent on as the controller's
// rules would have sent it, the operator is told, and the tag value is given up for a spare one.
#pragma once

#include "network/network.h"

namespace flowproof {

// `message` is the packet-in as it came, on `connection`.
void forward_tagged_packet(Network& network, Switch& at, ConnectionId connection, ByteView message,
                           const openflow::PacketIn& packet);

}  // namespace flowproof
