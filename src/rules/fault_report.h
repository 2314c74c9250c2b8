// What is said of a faulty rule, and what would mend it.
#pragma once

#include "network/event.h"
#include "probe/diagnosis.h"

namespace flowproof {

// The fields of a `fault` event, and a line for people.
Json to_json(const RuleFault& fault);
std::string to_text(const RuleFault& fault);
// What the switch runs, against what it should: "- " missing, "~ " out of order, "! " other actions, "? " unknown.
std::vector<std::string> diff_of(const std::vector<RecoveredRule>& table, const std::vector<RuleFault>& faults);
// The flow commands that would mend a fault, in an order that makes nothing worse on the way.
std::vector<std::string> repairs_for(const RuleFault& fault);

}  // namespace flowproof
