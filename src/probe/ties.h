// Rules that overlap at equal priority may win in either order. Often it does not matter which, as in OVN, where one
// of them also clears a state that the packet does not have.
#pragma once

#include "probe/question.h"

namespace flowproof {

// As try_probe() for a rule's absence, but a packet may meet a few ties if it fares alike in every order of them.
Trial try_probe_through_ties(const Pipeline& pipeline, const Rule& rule, const Vantage& vantage, Probe& probe);

}  // namespace flowproof
