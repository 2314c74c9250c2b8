// Running a list of moves again, and making a counterexample shorter.
#pragma once

#include "modelcheck/search.h"

namespace flowproof::check {

struct Replay {
  Transitions steps;
  size_t joining = 0;                // how many of them passed before the switches had joined
  size_t skipped = 0;                // moves that were not possible when their turn came
  std::optional<Finding> violation;  // of the last step
};

// Lets the switches join, makes the moves that are possible, and then lets the network come to rest. It stops at the
// first violation; if `only` is set, at the first of that cause.
Replay replay(Model& model, const Moves& moves, const Finding* only = nullptr);

// Leaves out the moves that the violation does not need, and then looks for a shorter way, without reduction, for as
// long as `goes_on` allows.
Counterexample minimised(Model& model, Counterexample found, const std::function<bool(const Progress&)>& goes_on);

}  // namespace flowproof::check
