// Which tag each switch's probes carry, which rules that needs where, and what can then be seen from each switch.
// The method is from "Dynamic, Fine-Grained Data Plane Monitoring with Monocle".
#pragma once

#include "network/network.h"

namespace flowproof {

// Traffic that a postponed drop rule sends on has this destination, for the next switch to drop.
constexpr uint64_t kDoomedAddress = 0x064650524700;
// Whether the rule is a drop as it is installed at first, which sends its packets to that address.
bool is_postponed_drop(const Rule& rule);

// Gives every switch a colour: as few as can be found quickly, changing as few as it can. Returns how many there are.
unsigned recolour(Network& network);

// The rules that a switch should have for the present colours.
std::vector<Rule> own_rules_for(const Network& network, const Switch& at);

// Only what is confirmed counts, so a recolouring takes effect at each switch when it is safe there.
std::vector<Vantage> vantages_for(const Network& network, const Switch& at);

}  // namespace flowproof
