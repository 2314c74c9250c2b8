#include "base/error.h"
#include "base/text.h"
#include "cli/path_commands.h"
#include "cli/terminal.h"
#include "inspect/saved_network.h"
#include "traffic/path_json.h"

namespace flowproof::cli {
namespace {

struct Entering {
  size_t node = 0;
  Header packet;
};

Entering parse_entering(const SavedNetwork& network, std::string_view name, std::string_view flow) {
  const size_t node = network.node_called(name);
  return {node, parse_packet(std::string(flow), network.files.switches[node].names)};
}

std::vector<Entering> read_packets(const SavedNetwork& network, const Input& input) {
  std::vector<Entering> packets;
  size_t number = 0;
  for (std::string_view line : split_lines(input.text)) {
    ++number;
    line = trim(line.substr(0, line.find('#')));
    if (line.empty()) continue;
    const size_t gap = line.find_first_of(" \t");
    try {
      if (gap == std::string_view::npos)
        throw Error("expected a switch and a packet, as \"s1 in_port=1,ip,nw_dst=10.0.0.1\"");
      packets.push_back(parse_entering(network, line.substr(0, gap), trim(line.substr(gap))));
    } catch (const Error& error) {
      throw Error(input.name, number, error.what());
    }
  }
  return packets;
}

std::string to_text(const SavedNetwork& network, const Trace::Visit& hop) {
  const openflow::Names& names = network.files.switches[hop.node].names;
  std::string text = fmt::format("    {}: in at {}", printable(network.fabric.nodes[hop.node].name),
                                 printable(openflow::port_text(hop.in_port, names)));
  if (hop.out_port != port::kNone) text += ", out at " + printable(openflow::port_text(hop.out_port, names));
  for (const auto& [table, rule] : hop.steps) {
    text += rule == nullptr
                ? fmt::format("\n        table {}: no rule matches", table)
                : fmt::format("\n        line {}: {} actions={}", rule->line,
                              printable(openflow::entry_text(*rule, names)), printable(rule->actions->text));
  }
  return text + "\n";
}

std::string to_text(const SavedNetwork& network, const Entering& start, const Trace& traced) {
  static constexpr std::array kTones{Tone::kGood, Tone::kWarning, Tone::kBad, Tone::kWarning};
  std::string text =
      painted(
          printable(fmt::format("{} {}", network.fabric.nodes[start.node].name, openflow::header_text(start.packet))),
          Tone::kStrong) +
      "\n";
  for (const Trace::Way& way : traced.ways) {
    const std::string why = describe(way.ending);
    text += fmt::format("  {}{}{}\n", painted(name_of(way.ending.end), kTones[static_cast<size_t>(way.ending.end)]),
                        why.empty() ? "" : ": " + why, way.by_chance ? " (if a select group picks this way)" : "");
    for (const Trace::Visit& hop : way.hops) text += to_text(network, hop);
    if (const Header last = across_link(way.packet, 0); last != across_link(start.packet, 0))
      text += fmt::format("    by then it is {}\n", openflow::header_text(last));
  }
  if (!traced.complete) text += fmt::format("  Only the first {} paths are shown.\n", Trace::kMaxWays);
  return text;
}

}  // namespace

int run_trace(const TraceOptions& options) {
  if (options.packets.empty() && options.flow.empty()) throw Error("give SWITCH and FLOW, or --packets FILE");
  const SavedNetwork network(openflow::read_network(options.network),
                             options.miss == "drop" ? Miss::kDrop : Miss::kController);
  const std::vector<Entering> packets = options.packets.empty()
                                            ? std::vector{parse_entering(network, options.switch_name, options.flow)}
                                            : read_packets(network, read_input(options.packets));
  bool loops = false;
  std::string text = options.json ? R"({"traces":[)" : "";
  for (const Entering& start : packets) {
    const Trace traced = trace(network.fabric, start.node, start.packet);
    loops |= std::ranges::any_of(traced.ways, [](const Trace::Way& way) { return way.ending.end == End::kLoop; });
    if (options.json && &start != packets.data()) text += ',';
    text += options.json ? dump_json(to_json(network.fabric, traced)) : to_text(network, start, traced);
    constexpr size_t kLot = 1 << 16;
    if (text.size() > kLot) print(std::exchange(text, ""));
  }
  print(text + (options.json ? "]}\n" : ""));
  return loops ? kFaultFound : kNothingFound;
}

}  // namespace flowproof::cli
