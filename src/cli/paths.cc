#include <fmt/format.h>

#include <ranges>

#include "base/heap.h"
#include "base/text.h"
#include "cli/path_commands.h"
#include "cli/terminal.h"
#include "inspect/saved_network.h"
#include "paths/path_table.h"
#include "traffic/path_json.h"

namespace flowproof::cli {
namespace {

struct Place {
  size_t node = 0;
  std::optional<Port> port;
};

std::optional<Place> parse_place(SavedNetwork& network, const std::string& text) {
  if (text.empty()) return std::nullopt;
  const auto end = parse_switch_port(text);
  if (!end || std::ranges::count(network.files.topology.switches, text) != 0) return Place{network.node_called(text)};
  const Place place{network.node_called(end->first), end->second};
  if (network.fabric.far_end(place.node, end->second) != nullptr)
    throw Error(fmt::format("{} leads to another switch; paths begin and end at edge ports", printable(text)));
  std::vector<Port>& ports = network.fabric.nodes[place.node].edge_ports;
  if (std::ranges::count(ports, end->second) == 0) ports.push_back(end->second);
  if (end->second < port::kFirstReserved) network.pipelines[place.node].ports.try_emplace(end->second);
  return place;
}

Match within_slice(const Match& match, Slice slice) {
  Header bits;
  bits.fill(slice, true);
  return match.keep(bits);
}

// Which paths the user asks for.
struct Question {
  std::optional<Place> from, to;
  std::vector<size_t> via, avoiding;
  bool all = false;

  bool is_asked() const { return from || to || needs_every_path(); }
  bool needs_every_path() const { return all || !via.empty() || !avoiding.empty(); }
  PathDetail detail() const {
    if (all) return PathDetail::kEverything;
    return is_asked() ? PathDetail::kDelivered : PathDetail::kFindings;
  }
  bool takes(const Path& path) const {
    const auto passes = [&](size_t node) { return std::ranges::count(path.hops, node, &Hop::node) != 0; };
    const Hop& last = path.hops.back();
    return is_asked() && (all || path.ending.end == End::kDelivered) && (!from || path.hops[0].node == from->node) &&
           (!to || (last.node == to->node && last.out_port == to->port.value_or(last.out_port))) &&
           std::ranges::all_of(via, passes) && std::ranges::none_of(avoiding, passes);
  }
};

// The headers of the path are right only for these ports.
struct Entered {
  Path path;
  std::vector<Port> ports;
};

// Each finding keeps the shortest path that shows it.
template <class Key>
void keep_shortest(std::map<Key, Entered>& findings, const Key& key, const Path& path, const std::vector<Port>& ports) {
  const auto [known, is_new] = findings.try_emplace(key);
  if (is_new || path.hops.size() < known->second.path.hops.size()) known->second = {path, ports};
}

struct Survey {
  std::array<size_t, 4> counts{};  // by End, and for each entry port
  std::map<std::vector<Hop>, Entered> loops;
  std::map<std::pair<Hop, DropCause>, Entered> black_holes;
  std::map<std::pair<size_t, std::string>, Entered> unknown;
  size_t matching = 0;
  std::vector<Entered> asked;  // the first of those

  Survey(const PathTable& table, const Question& question, size_t limit) {
    table.for_each_path_by_ports([&](const Path& path, const std::vector<Port>& ports) {
      counts[static_cast<size_t>(path.ending.end)] += ports.size();
      if (path.ending.end == End::kLoop) keep_shortest(loops, path.cycle(table.fabric()), path, ports);
      if (path.is_black_hole()) keep_shortest(black_holes, {path.hops.back(), path.ending.cause}, path, ports);
      if (path.ending.end == End::kUnknown)
        keep_shortest(unknown, {path.hops.back().node, path.ending.unknown}, path, ports);
      const Port port = question.from ? question.from->port.value_or(0) : 0;
      if (!question.takes(path) || (port != 0 && std::ranges::count(ports, port) == 0)) return;
      if (++matching <= limit || limit == 0) asked.push_back({path, port != 0 ? std::vector{port} : ports});
    });
  }
};

// What every path of a report is told with.
struct PathStyle {
  const Fabric& fabric;
  Match tunnel;
  size_t limit = 0;
};

Json to_json(const PathStyle& style, const Entered& entered) {
  const Fabric& fabric = style.fabric;
  const Path& path = entered.path;
  std::vector<Match> ports;
  for (const Port port : entered.ports) ports.push_back({term(field::kInPort, port)});
  Header example = (path.headers & HeaderSet::any_of(ports)).example();
  const auto entry = static_cast<Port>(example.get(field::kInPort));
  style.tunnel.write_to(example);
  Json json = to_json(path.ending);
  json["switch"] = fabric.nodes[path.hops.back().node].name;
  for (const Hop& hop : path.hops) json["hops"].push_back(to_json(fabric, hop));
  json["hops"][0]["in_port"] = entry;
  json["entry_ports"] = entered.ports;
  json["example"] = {{"switch", fabric.nodes[path.hops[0].node].name}, {"flow", packet_flow(example)}};
  constexpr size_t kFewMatches = 8;
  const HeaderSet headers = path.headers.given(Match{term(field::kInPort, entry)}).simplified();
  const std::vector<Match> matches = headers.matches(kFewMatches + 1);
  json["headers"] = Json::array();
  for (const Match& match : std::span(matches).first(std::min(matches.size(), kFewMatches)))
    json["headers"].push_back(openflow::match_text(match));
  json["headers_complete"] = matches.size() <= kFewMatches;
  if (path.by_chance) json["by_chance"] = true;
  if (path.rewrite != Rewrite()) json["rewritten"] = true;
  if (path.ending.end != End::kLoop) return json;
  for (const Hop& hop : path.cycle(fabric)) json["cycle"].push_back(to_json(fabric, hop));
  return json;
}

template <class Paths>
Json list_json(const PathStyle& style, const Paths& paths) {
  Json list = Json::array();
  for (const Entered& path : paths) {
    if (style.limit == 0 || list.size() < style.limit) list.push_back(to_json(style, path));
  }
  return list;
}

std::string hops_text(const Json& hops) {
  std::vector<std::string> each;
  for (const Json& hop : hops) {
    const std::string out = hop.at("out_port").is_null() ? "" : ":" + openflow::port_text(hop.at("out_port"));
    each.push_back(fmt::format("{}:{}{}", hop.at("in_port").get<Port>(), hop.at("switch").get<std::string>(), out));
  }
  return printable(fmt::format("{}", fmt::join(each, " > ")));
}

std::string list_text(const Json& report, const char* key, const char* counted_as, const std::string& label) {
  std::string text;
  for (const Json& path : report.value(key, Json::array())) {
    text += fmt::format("{} {}{}\n", label, hops_text(path.value("cycle", path.at("hops"))),
                        path.contains("reason") ? ": " + path["reason"].get<std::string>() : "");
    if (key == std::string_view("paths")) {
      const auto headers = path.at("headers").get<std::vector<std::string>>();
      text +=
          fmt::format("    headers: {}{}\n",
                      headers == std::vector<std::string>{""} ? "all" : fmt::format("{}", fmt::join(headers, " | ")),
                      path.at("headers_complete") == true ? "" : " | and more");
    }
    text += fmt::format("    example: {} {}\n", printable(path["example"]["switch"].get<std::string>()),
                        path["example"]["flow"].get<std::string>());
  }
  const size_t left_out = report.at("summary").value(counted_as, size_t{0}) - report.value(key, Json::array()).size();
  return left_out == 0 ? text : text + fmt::format("{} and {} more; see --limit\n", label, left_out);
}

std::string to_text(const Json& report) {
  const Json& summary = report.at("summary");
  std::string text = list_text(report, "loops", "loops", painted("LOOP", Tone::kBad)) +
                     list_text(report, "black_holes", "black_holes", painted("BLACK HOLE", Tone::kBad)) +
                     list_text(report, "unknown", "unknown", painted("NOT FOLLOWED", Tone::kWarning)) +
                     list_text(report, "paths", "matching", painted("PATH", Tone::kStrong));
  if (summary.at("complete") == false)
    text += "There are too many paths to count. Every place was still reached, with all its headers, by one of them.\n";
  if (summary.value("matching", size_t{1}) == 0) text += "No packet takes such a path.\n";
  return text + fmt::format("{}, {}: {} from edge ports, of which {} are delivered. {}, {}.\n",
                            count_of(summary.at("switches"), "switch", "switches"),
                            count_of(summary.at("rules"), "rule"), count_of(summary.at("paths"), "path"),
                            summary.at("delivered").get<size_t>(), count_of(summary.at("loops"), "loop"),
                            count_of(summary.at("black_holes"), "black hole"));
}

}  // namespace

int run_paths(const PathsOptions& options) {
  prefer_huge_pages();
  SavedNetwork network(openflow::read_network(options.network),
                       options.miss == "drop" ? Miss::kDrop : Miss::kController);
  Question question{
      .from = parse_place(network, options.from), .to = parse_place(network, options.to), .all = options.all};
  for (const std::string& name : options.via) question.via.push_back(network.node_called(name));
  for (const std::string& name : options.avoiding) question.avoiding.push_back(network.node_called(name));
  const Match wanted = parse_match(options.match);
  const PathStyle style{network.fabric, within_slice(wanted, field::kTunnel), options.limit};
  const PathTable table(network.fabric, {.within = within_slice(wanted, field::at(0, 0, kWireWords * 64)),
                                         .may_abridge = !question.needs_every_path(),
                                         .detail = question.detail(),
                                         .tunnel = style.tunnel});
  const Survey survey(table, question, options.limit);

  size_t rules = 0;
  for (const Pipeline& pipeline : network.pipelines) rules += pipeline.size();
  const auto [delivered, dropped, looping, unfollowed] = survey.counts;
  Json report{{"summary",
               {{"switches", network.pipelines.size()},
                {"rules", rules},
                {"paths", delivered + dropped + looping + unfollowed},
                {"delivered", delivered},
                {"dropped", dropped},
                {"loops", survey.loops.size()},
                {"black_holes", survey.black_holes.size()},
                {"unknown", survey.unknown.size()},
                {"complete", !table.is_abridged()}}},
              {"loops", list_json(style, std::views::values(survey.loops))},
              {"black_holes", list_json(style, std::views::values(survey.black_holes))},
              {"unknown", list_json(style, std::views::values(survey.unknown))}};
  if (question.is_asked()) {
    report["summary"]["matching"] = survey.matching;
    report["paths"] = list_json(style, survey.asked);
  }
  print(options.json ? dump_json(report) + "\n" : to_text(report));
  return survey.loops.empty() && survey.black_holes.empty() ? kNothingFound : kFaultFound;
}

}  // namespace flowproof::cli
