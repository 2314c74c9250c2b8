// The rule that a learn action adds.
#pragma once

#include "model/rule.h"

namespace flowproof {

// For a packet with this header. Null if the action's clauses are not known. The text of the rule's actions only
// tells them from others.
SharedRule learned_rule(const action::Learn& learn, const Header& header);

}  // namespace flowproof
