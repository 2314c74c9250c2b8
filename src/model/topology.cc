#include "model/topology.h"

#include <algorithm>
#include <charconv>
#include <map>
#include <pugixml.hpp>
#include <set>

#include "base/error.h"
#include "base/text.h"

namespace flowproof {
namespace {

class TopologyBuilder {
 public:
  Topology topology;

  size_t node(std::string_view name) {
    const auto [entry, is_new] = nodes_.try_emplace(std::string(name), nodes_.size());
    if (is_new) topology.switches.emplace_back(name);
    return entry->second;
  }
  bool knows(std::string_view name) const { return nodes_.contains(name); }
  void link_on_free_ports(size_t a, size_t b) {
    topology.links.push_back({.a = {.node = a, .port = ++last_port_[a]}, .b = {.node = b, .port = ++last_port_[b]}});
  }

 private:
  std::map<std::string, size_t, std::less<>> nodes_;
  std::map<size_t, Port> last_port_;
};

Topology parse_graphml(const Input& input) {
  const auto line_at = [&](ptrdiff_t offset) {
    return 1 + std::ranges::count(std::string_view(input.text).substr(0, std::max<ptrdiff_t>(offset, 0)), '\n');
  };
  pugi::xml_document document;
  const pugi::xml_parse_result parsed =
      document.load_buffer(input.text.data(), input.text.size(), pugi::parse_default, pugi::encoding_utf8);
  if (!parsed) throw Error(input.name, line_at(parsed.offset), fmt::format("broken XML: {}", parsed.description()));
  const auto select = [&](const char* name) {
    return document.select_nodes(fmt::format("/*[local-name()='graphml']/*/*[local-name()='{}']", name).c_str());
  };
  TopologyBuilder builder;
  for (const pugi::xpath_node& found : select("node")) {
    const std::string_view id = found.node().attribute("id").value();
    if (id.empty()) throw Error(input.name, line_at(found.node().offset_debug()), "a node has no id");
    builder.node(id);
  }
  if (builder.topology.switches.empty()) throw Error(input.name, 1, "not GraphML, or a graph without nodes");
  for (const pugi::xpath_node& found : select("edge")) {
    const auto end = [&](const char* attribute) {
      const std::string_view id = found.node().attribute(attribute).value();
      if (builder.knows(id)) return builder.node(id);
      throw Error(input.name, line_at(found.node().offset_debug()),
                  fmt::format("an edge's {} \"{}\" is not a node", attribute, printable(id)));
    };
    const size_t source = end("source");
    builder.link_on_free_ports(source, end("target"));
  }
  return std::move(builder.topology);
}

bool is_weight(std::string_view text) {
  double weight = 0;
  return std::from_chars(text.begin(), text.end(), weight).ptr == text.end();
}

class LinkListReader {
 public:
  explicit LinkListReader(const Input& input) : input_(input) {}

  Topology read() {
    for (const std::string_view line : split_lines(input_.text)) {
      ++line_;
      if (line.starts_with("```")) continue;  // pasted from Markdown
      const auto words = split(line.substr(0, line.find('#')), " \t");
      if (words.size() == 1 && words[0].find(':') == std::string_view::npos) {
        builder_.node(words[0]);
      } else if (words.size() == 2) {
        link(words[0], words[1]);
      } else if (words.size() == 3 && is_weight(words[2])) {
        weighted(words[0], words[1]);
      } else if (!words.empty()) {
        fail(fmt::format(R"(expected a link such as "s1:1 s2:3", found "{}")", printable(trim(line).substr(0, 80))));
      }
    }
    return std::move(builder_.topology);
  }

 private:
  [[noreturn]] void fail(std::string_view cause) const { throw Error(input_.name, line_, cause); }

  Topology::End end(std::string_view text) {
    const auto parsed = parse_switch_port(text);
    if (!parsed) fail(fmt::format("\"{}\" is not SWITCH:PORT with a port from 1 to 65279", printable(text)));
    return {.node = builder_.node(parsed->first), .port = parsed->second};
  }
  void link(std::string_view first, std::string_view second) {
    const Topology::End a = end(first);
    const Topology::End b = end(second);
    if (a == b) fail(fmt::format("{} is linked to itself", printable(first)));
    // Files often list a link once from each side.
    if (const auto known = peers_.find(a); known != peers_.end() && known->second.first == b) return;
    for (const auto& [from, to, text] : {std::tuple(a, b, first), std::tuple(b, a, second)}) {
      const auto [entry, is_new] = peers_.try_emplace(from, to, line_);
      if (!is_new) fail(fmt::format("{} already has a link, on line {}", printable(text), entry->second.second));
    }
    builder_.topology.links.push_back({.a = a, .b = b});
  }
  void weighted(std::string_view first, std::string_view second) {
    const size_t a = builder_.node(first);
    const size_t b = builder_.node(second);
    if (pairs_.insert(std::minmax(a, b)).second) builder_.link_on_free_ports(a, b);
  }

  const Input& input_;
  size_t line_ = 0;
  TopologyBuilder builder_;
  std::map<Topology::End, std::pair<Topology::End, size_t>> peers_;
  std::set<std::pair<size_t, size_t>> pairs_;
};

}  // namespace

std::optional<std::pair<std::string_view, Port>> parse_switch_port(std::string_view text) {
  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos || colon == 0) return std::nullopt;
  const auto number = parse_number(text.substr(colon + 1));
  if (!number || *number == 0 || *number >= port::kFirstReserved) return std::nullopt;
  return std::pair(text.substr(0, colon), static_cast<Port>(*number));
}

Topology parse_topology(const Input& input) {
  return trim(input.text).starts_with('<') ? parse_graphml(input) : LinkListReader(input).read();
}

}  // namespace flowproof
