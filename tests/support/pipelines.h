// Random pipelines with all that controllers use, on a header space small enough for random packets to cover.
#pragma once

#include "base/random.h"
#include "model/pipeline.h"

namespace flowproof::testing {

// With `has_state`, rules also use the connection tracker, learn and NORMAL.
std::string random_pipeline_flow(Random& random, bool has_state);
void fill_at_random(Pipeline& pipeline, Random& random, size_t rules, bool has_state);
Header random_pipeline_packet(Random& random);

// Like OVN's in shape: for each logical switch, port security, a conjunctive ACL, a flood and a table of addresses.
std::vector<std::string> logical_switch_flows(unsigned number);
std::vector<std::string> logical_port_flows(unsigned switch_number, Port port);
std::string flood_flow(unsigned switch_number, std::span<const Port> ports);

}  // namespace flowproof::testing
