#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/input.h"
#include "model/field.h"

namespace flowproof {

struct Topology {
  struct End {
    size_t node = 0;  // an index into `switches`
    Port port = 0;
    auto operator<=>(const End&) const = default;
  };
  struct Link {
    End a, b;
  };

  std::vector<std::string> switches;
  std::vector<Link> links;
};

// Reads links.txt ("s1:1 s2:3"; a name alone is a switch without links), GraphML or Rocketfuel weights, told apart by
// their content. The last two have no port numbers, so each switch's links are numbered from 1. Throws Error.
Topology parse_topology(const Input& input);

// "s1:3" as its name and port; the name may hold colons.
std::optional<std::pair<std::string_view, Port>> parse_switch_port(std::string_view text);

}  // namespace flowproof
