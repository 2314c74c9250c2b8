// The header values that mark probes.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "model/match.h"

namespace flowproof {

struct ProbeTag {
  std::string name;
  Slice field;
  std::vector<uint64_t> values;  // the first ones are in use, one for each colour; the rest are spare
  std::vector<Match> carriers;   // the packets that have the field

  // Null if there are too few values.
  std::optional<Match> match(unsigned colour, const Match& carrier) const {
    return colour < values.size() ? std::optional(Match(carrier).set(field, values[colour])) : std::nullopt;
  }
};

// "dscp", "vlan", "pcp" or "src-mac", each optionally with "=" and values: "dscp=3,7,11", "vlan=4000-4015",
// "src-mac=02:46:50:00:00:00" (the first of 256). Throws Error.
ProbeTag parse_probe_tag(std::string_view text);

}  // namespace flowproof
