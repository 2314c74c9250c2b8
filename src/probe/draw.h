// Random packets that look like ordinary traffic, so that no switch drops them before its tables see them.
#pragma once

#include "base/random.h"
#include "model/match.h"
#include "probe/vantage.h"

namespace flowproof {

// A valid packet with the cube's input bits and the vantage's tag, as far as one can have them.
// `adventurous` also tries the less common kinds: IPv6, ARP, VLAN tags, broadcasts, ports that are not preferred.
std::optional<Header> draw_packet(const Cube& cube, const Vantage& vantage, Random& random, bool adventurous = false);

// The bits that a probe's sender chooses.
const Header& input_bits(const Vantage& vantage);

}  // namespace flowproof
