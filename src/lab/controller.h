// The least that can be called a controller: it greets switches, answers their echoes, and may install fixed flows.
#pragma once

#include <string>

namespace flowproof::lab {

// Switch N of the network folder, if one is given, is the one with datapath id N, as in a lab. Runs until a signal.
void run_controller(const std::string& listen, const std::string& network_folder);

}  // namespace flowproof::lab
