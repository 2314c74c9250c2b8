// Pipelines for tests: from text, and at random on a header space small enough to walk.
#pragma once

#include <string>
#include <vector>

#include "base/random.h"
#include "probe/fate.h"
#include "probe/prober.h"

namespace flowproof::testing {

constexpr Port kPorts = 4;

SharedRule rule_of(const std::string& text);
// Applies flow commands, and gives the pipeline ports 1 to kPorts.
void fill(Pipeline& pipeline, const std::vector<std::string>& commands);

// On two address fields of three bits each, and the protocol.
std::string random_match(Random& random);
// Rules with distinct priorities. With several tables they also rewrite, keep a register and resubmit.
std::vector<std::string> random_flows(Random& random, size_t count, size_t tables = 1);
// One packet for each way that those rules can tell packets apart.
const std::vector<Header>& every_packet();

Fate fate_in(const Pipeline& pipeline, const Header& packet, const Supposing& supposing = {});

}  // namespace flowproof::testing
