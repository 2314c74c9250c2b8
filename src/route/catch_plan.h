// Which tag each switch's probes carry, and which rules that needs where.
// The method is from "Dynamic, Fine-Grained Data Plane Monitoring with Monocle".
#pragma once

#include "network/network.h"

namespace flowproof {

constexpr uint16_t kCatchPriority = 65535;
// Traffic that a postponed drop rule sends on has this destination, for the next switch to drop.
constexpr uint64_t kDoomedAddress = 0x064650524700;
// Whether the rule is a drop as it is installed at first, which sends its packets to that address.
bool is_postponed_drop(const Rule& rule);

// Gives every switch a colour: as few as can be found quickly, changing as few as it can. Returns how many there are.
unsigned recolour(Network& network);

// The rules that a switch should have for the present colours.
std::vector<Rule> own_rules_for(const Network& network, const Switch& at);

std::set<unsigned> neighbour_colours(const Switch& at);
// The tag's value for a colour, in each kind of packet that this switch can match it in.
std::vector<Match> marks(const ProbeTag& tag, unsigned colour, const Switch& at);

}  // namespace flowproof
