// Which packets may have run out of time to live. A run does not record that, so it is judged from the header that came
// in. It may blame a short life for a drop that has another cause; the same drop of other packets then shows that one.
#pragma once

#include "model/rule.h"

namespace flowproof {

// How often a rule counts a time to live down; zero for null.
unsigned countdowns_in(const Rule* rule);
// The packets that do not outlive so many.
std::vector<Match> short_lived(unsigned countdowns);

}  // namespace flowproof
