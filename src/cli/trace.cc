#include "base/error.h"
#include "base/text.h"
#include "cli/path_commands.h"
#include "cli/terminal.h"
#include "inspect/saved_network.h"
#include "model/first_packet.h"
#include "traffic/path_json.h"

namespace flowproof::cli {
namespace {

struct Entering {
  size_t node = 0;
  Header packet;
  std::string flow;
  std::string assumed;  // for the fields that were left out, where zero would not do
};

Entering parse_entering(const SavedNetwork& network, std::string_view name, std::string_view flow) {
  const size_t node = network.node_called(name);
  const openflow::Names& names = network.files.switches[node].names;
  return {node, parse_packet(std::string(flow), names), std::string(flow)};
}

// Where fields that were left out keep a connection tracker from taking the packet, they are filled in.
Trace follow(const SavedNetwork& network, Entering& start) {
  const Fabric& fabric = network.fabric;
  Trace traced = trace(fabric, start.node, start.packet, interpret_opener);
  const auto is_refused = [](const Trace::Way& way) { return way.ending.unknown == kOpensNoConnection; };
  if (std::ranges::none_of(traced.ways, is_refused)) return traced;
  start.assumed = make_opener(start.packet, parse_match(start.flow, network.files.switches[start.node].names));
  return start.assumed.empty() ? traced : trace(fabric, start.node, start.packet, interpret_opener);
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

bool has_same_rules(const Trace::Visit& one, const Trace::Visit& other) {
  const auto same = [](const Step& a, const Step& b) { return a.table == b.table && a.rule == b.rule; };
  return one.node == other.node && one.in_port == other.in_port && std::ranges::equal(one.steps, other.steps, same);
}

// `above` is the same hop of the path before, if there is one.
std::string to_text(const SavedNetwork& network, const Trace::Visit& hop, const Trace::Visit* above) {
  const openflow::Names& names = network.files.switches[hop.node].names;
  std::string text = fmt::format("    {}: in at {}", printable(network.fabric.nodes[hop.node].name),
                                 printable(openflow::port_text(hop.in_port, names)));
  if (hop.out_port != port::kNone) text += ", out at " + printable(openflow::port_text(hop.out_port, names));
  if (above != nullptr && has_same_rules(hop, *above)) return text + ", by the same rules as above\n";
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
      painted(printable(fmt::format("{} {}", network.fabric.nodes[start.node].name, packet_flow(start.packet))),
              Tone::kStrong) +
      "\n";
  if (!start.assumed.empty()) text += fmt::format("  Taken to open a connection, with {}.\n", start.assumed);
  std::span<const Trace::Visit> above;
  for (const Trace::Way& way : traced.ways) {
    const std::string why = describe(way.ending);
    text += fmt::format("  {}{}{}\n", painted(name_of(way.ending.end), kTones[static_cast<size_t>(way.ending.end)]),
                        why.empty() ? "" : ": " + why, way.by_chance ? " (if a select group picks this way)" : "");
    for (size_t i = 0; i < way.hops.size(); ++i)
      text += to_text(network, way.hops[i], i < above.size() ? &above[i] : nullptr);
    above = way.hops;
    if (const Header last = across_link(way.packet, 0); last != across_link(start.packet, 0))
      text += fmt::format("    by then it is {}\n", packet_flow(last));
  }
  if (!traced.complete) text += fmt::format("  Only the first {} paths are shown.\n", Trace::kMaxWays);
  return text;
}

std::string json_text(const Fabric& fabric, const Entering& start, const Trace& traced) {
  Json json = to_json(fabric, traced);
  if (!start.assumed.empty()) json["assumed"] = start.assumed;
  return dump_json(json);
}

}  // namespace

int run_trace(const TraceOptions& options) {
  if (options.packets.empty() && options.flow.empty()) throw Error("give SWITCH and FLOW, or --packets FILE");
  const SavedNetwork network(openflow::read_network(options.network),
                             options.miss == "drop" ? Miss::kDrop : Miss::kController);
  std::vector<Entering> packets = options.packets.empty()
                                      ? std::vector{parse_entering(network, options.switch_name, options.flow)}
                                      : read_packets(network, read_input(options.packets));
  bool loops = false;
  std::string text = options.json ? R"({"traces":[)" : "";
  for (Entering& start : packets) {
    const Trace traced = follow(network, start);
    loops |= std::ranges::any_of(traced.ways, [](const Trace::Way& way) { return way.ending.end == End::kLoop; });
    if (options.json && &start != packets.data()) text += ',';
    text += options.json ? json_text(network.fabric, start, traced) : to_text(network, start, traced);
    constexpr size_t kLot = 1 << 16;
    if (text.size() > kLot) print(std::exchange(text, ""));
  }
  print(text + (options.json ? "]}\n" : ""));
  return loops ? kFaultFound : kNothingFound;
}

}  // namespace flowproof::cli
