// The search for violations: breadth first with state matching, or by random walks.
#pragma once

#include <functional>

#include "modelcheck/pruning.h"

namespace flowproof::check {

struct Progress {
  size_t states = 0;
  size_t transitions = 0;
  size_t depth = 0;
};

struct SearchOptions {
  Strategy strategy = Strategy::kFull;
  bool reduces = true;
  bool finds_all = false;
  unsigned threads = 1;  // the result does not depend on it
  size_t max_states = SIZE_MAX;
  size_t max_depth = SIZE_MAX;
  size_t walks = 1000;
  uint64_t seed = 1;
  // If set, other violations do not count.
  const Finding* only = nullptr;
  // Asked often; the search ends when it says no.
  std::function<bool(const Progress&)> goes_on;
};

struct Counterexample {
  Finding finding;
  Moves moves;  // from the initial state
  bool is_shortest = false;
};

struct SearchResult : Progress {
  bool exhausted = false;  // no state was left to look at
  bool narrowed = false;   // the strategy left something out
  std::vector<Counterexample> violations;
  std::vector<Finding> remarks;

  // Whether every behaviour of the scenario was covered.
  bool is_complete() const;
};

inline bool same_cause(const Finding& a, const Finding& b) {
  return a.kind == b.kind && a.property == b.property && a.cause == b.cause;
}

SearchResult search(Model& model, const SearchOptions& options);

}  // namespace flowproof::check
