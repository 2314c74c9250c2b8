// Prints the matches that large tables are made of, letter for letter as the library does. The library takes longer
// to print a match than we take to find its probe.
#pragma once

#include <string>

#include "model/match.h"

namespace flowproof::openflow {

// Takes IPv4 matches on input port, VLAN id, address prefixes, protocol and ports. Returns false for any other.
bool print_five_tuple(const Match& match, std::string& text);

}  // namespace flowproof::openflow
