// The fewest faults that account for what probes did. Rules are known here only by number.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "model/field.h"

namespace flowproof {

struct Evidence {
  static constexpr size_t kMiss = SIZE_MAX;
  struct Lookup {
    // The matching rules, the intended winner first and kMiss last, each with whether its winning would explain
    // what was seen.
    std::vector<std::pair<size_t, bool>> contenders;
  };
  std::vector<Lookup> lookups;  // along the intended path
  Port in_port = 0;
  std::vector<Port> seen_at;
};

// A guess at what a switch really runs.
struct Hypothesis {
  std::vector<double> rank;  // the highest wins
  std::vector<bool> missing;
  std::map<size_t, std::vector<Port>> outputs;  // of rules that send packets elsewhere than they should

  size_t winner(const Evidence::Lookup& lookup) const;
  // The first lookup that goes otherwise than intended, if any.
  const Evidence::Lookup* turning_point(const Evidence& evidence) const;
  bool explains(const Evidence& evidence) const;
};

struct Cause {
  enum class Kind : uint8_t { kMissing, kSwapped, kRaised, kLowered, kWrongAction };
  Kind kind = Kind::kMissing;
  size_t rule = 0;
  size_t rival = 0;  // the rule that wins in its place, for the three kinds in the middle
  std::vector<Port> outputs;

  void apply_to(Hypothesis& hypothesis) const;
  auto operator<=>(const Cause&) const = default;
};

struct Explanation {
  std::vector<Cause> causes;
  // It follows from the causes; but where they leave something unexplained and some order of the rules would
  // explain all, it is that order.
  Hypothesis hypothesis;
};

Explanation explain(const Hypothesis& intended, const std::vector<Evidence>& evidence);

}  // namespace flowproof
