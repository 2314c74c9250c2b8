// Instruments the rules of an Open vSwitch, so that a probe reports each rule that takes it, and goes no further than
// the last. The idea is from "RuleScope: Inspecting Forwarding Faults for Software-Defined Networking".
//
// Each rule first looks in a spare table, with its number in a register. Only a packet from kPostcardSource matches
// there; for any other the rule does just what it did.
#pragma once

#include "network/network.h"

namespace flowproof {

constexpr uint64_t kPostcardSource = 0x024650524302;

// Flow commands. Both are safe to repeat, so they also mend what a killed audit left. `spared` rules stay as they are.
std::vector<std::string> commands_to_instrument(const Pipeline& pipeline, uint16_t controller_id,
                                                const std::function<bool(const Rule&)>& spared);
std::vector<std::string> commands_to_restore(const Pipeline& pipeline);

// Whether it is one of ours, in the spare table.
bool sends_postcards(const Rule& rule);
// The rule as its controller wrote it.
SharedRule uninstrumented(const SharedRule& rule);

}  // namespace flowproof
