// On one machine: which switch is which bridge, and by which route each is probed.
//
// A bridge goes by its hooks if it can. Otherwise it goes by its neighbours, if it has a known link, and then those
// neighbours get catch rules too. With neither, nothing is sent to it and nothing is added.
#pragma once

#include "route/link_watch.h"

namespace flowproof {

// Gives each switch its bridge and local ports, and connects those that the machine knows to be cabled.
void match_bridges(Network& network, const std::vector<LocalBridge>& bridges, LinkWatch& links);
void choose_routes(Network& network);
bool needs_own_rules(const Switch& at);

}  // namespace flowproof
