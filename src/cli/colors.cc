#include <fmt/format.h>

#include "base/text.h"
#include "cli/commands.h"
#include "cli/terminal.h"
#include "probe/colouring.h"

namespace flowproof::cli {

int run_colors(const ColorsOptions& options) {
  const Topology topology = parse_topology(read_input(options.topology));
  const Colouring colouring = colour(conflicts_of(topology, options.fields));
  std::string out;
  if (options.json) {
    out = fmt::format(R"({{"colors":{},"optimal":{},"fields":{},"switches":{},"links":{},"assignment":{{)",
                      colouring.count, colouring.optimal, options.fields, topology.switches.size(),
                      topology.links.size());
    for (size_t node = 0; node < topology.switches.size(); ++node) {
      if (node > 0) out += ',';
      append_json_string(out, topology.switches[node]);
      out += fmt::format(":{}", colouring.colours[node]);
    }
    out += "}}\n";
  } else {
    out = fmt::format(
        "{} for {} and {}, with {}: {}.\n", painted(count_of(colouring.count, "tag value"), Tone::kStrong),
        count_of(topology.switches.size(), "switch", "switches"), count_of(topology.links.size(), "link"),
        count_of(options.fields, "field"), colouring.optimal ? "the fewest possible" : "fewer may be possible");
    std::vector<std::vector<std::string>> members(colouring.count);
    for (size_t node = 0; node < topology.switches.size(); ++node) {
      members[colouring.colours[node]].push_back(printable(topology.switches[node]));
    }
    for (size_t i = 0; i < members.size(); ++i) out += fmt::format("{:>4}: {}\n", i, fmt::join(members[i], " "));
  }
  print(out);
  return kNothingFound;
}

}  // namespace flowproof::cli
