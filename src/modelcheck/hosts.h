// What hosts do. An answer is sent in the step that receives the request: the channel can delay it just as well.
#pragma once

#include "modelcheck/layout.h"

namespace flowproof::check {

// Whether the host's interface takes the packet.
bool accepts(const World& world, size_t host, const Packet& packet);
// The debt in the ledger that the packet is, or that it pays.
uint64_t debt_of(const Catalog& catalog, const Packet& packet);

Effect host_sends(World& world, size_t host, Id state, const Outgoing& outgoing);
Effect host_receives(World& world, size_t host, Id state, Id packet);
// It turns up at its next place, and says so by a gratuitous ARP.
Effect host_moves(World& world, size_t host, Id state);

// Whether receiving never changes the host's state.
bool is_forgetful(const Scenario& scenario, size_t host);

}  // namespace flowproof::check
