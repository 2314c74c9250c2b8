#include "lab/blueprint.h"

#include <deque>
#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "base/text.h"

namespace flowproof::lab {
namespace {

constexpr size_t kMaxSwitches = 256;

class Drafter {
 public:
  Blueprint blueprint;

  explicit Drafter(Topology topology = {}) {
    for (const std::string& name : topology.switches) add_switch(name);
    for (const auto& [a, b] : topology.links) {
      for (const Topology::End& end : {a, b}) blueprint.network.ports[end.node].push_back(end.port);
    }
    for (std::vector<Port>& ports : blueprint.network.ports) std::ranges::sort(ports);
    blueprint.network.topology.links = std::move(topology.links);
  }
  size_t size() const { return blueprint.network.switches.size(); }
  size_t add_switch(const std::string& name) {
    if (size() == kMaxSwitches) throw Error(fmt::format("a lab holds at most {} switches", kMaxSwitches));
    blueprint.network.topology.switches.push_back(name);
    blueprint.network.switches.push_back({.name = name});
    blueprint.network.ports.emplace_back();
    return size() - 1;
  }
  void link(size_t a, size_t b) { blueprint.network.topology.links.push_back({new_port(a), new_port(b)}); }
  void add_host(size_t node) { blueprint.hosts.push_back(new_port(node)); }

  void add_routes() {
    std::vector<std::vector<Topology::Link>> outward(size());
    for (const auto& [a, b] : blueprint.network.topology.links) {
      outward[a.node].push_back({a, b});
      outward[b.node].push_back({b, a});
    }
    for (size_t host = 0; host < blueprint.hosts.size(); ++host) {
      const std::vector<size_t> distance = distances_from(blueprint.hosts[host].node, outward);
      for (size_t node = 0; node < size(); ++node) {
        std::vector<Port> ways;
        if (distance[node] == 0) ways.push_back(blueprint.hosts[host].port);
        for (const auto& [near, far] : outward[node]) {
          if (distance[far.node] < distance[node]) ways.push_back(near.port);
        }
        if (ways.empty()) continue;
        // Hosts take turns among equal ways, so that every link carries some.
        const std::string flow = fmt::format("priority=100,ip,nw_dst={},actions=output:{}", host_address(host + 1),
                                             ways[(host + (host / ways.size() * (node % 2))) % ways.size()]);
        blueprint.network.switches[node].rules.push_back(std::make_shared<const Rule>(openflow::parse_flow(flow).rule));
      }
    }
  }

 private:
  Topology::End new_port(size_t node) {
    std::vector<Port>& ports = blueprint.network.ports[node];
    ports.push_back(ports.empty() ? 1 : ports.back() + 1);
    return {node, ports.back()};
  }
  static std::vector<size_t> distances_from(size_t start, const std::vector<std::vector<Topology::Link>>& outward) {
    std::vector<size_t> distance(outward.size(), SIZE_MAX);
    distance[start] = 0;
    for (std::deque<size_t> waiting{start}; !waiting.empty(); waiting.pop_front()) {
      for (const auto& [near, far] : outward[waiting.front()]) {
        if (distance[far.node] != SIZE_MAX) continue;
        distance[far.node] = distance[near.node] + 1;
        waiting.push_back(far.node);
      }
    }
    return distance;
  }
};

void draft_fat_tree(Drafter& drafter, size_t k) {
  if (k % 2 != 0) throw Error("a fat tree's K must be even");
  const size_t half = k / 2;
  for (size_t core = 0; core < half * half; ++core) drafter.add_switch(fmt::format("core{}", core + 1));
  for (size_t pod = 0; pod < k; ++pod) {
    const size_t first = drafter.size();
    for (size_t i = 0; i < half; ++i) {
      const size_t node = drafter.add_switch(fmt::format("agg{}", (pod * half) + i + 1));
      for (size_t j = 0; j < half; ++j) drafter.link(node, (i * half) + j);
    }
    for (size_t i = 0; i < half; ++i) {
      const size_t node = drafter.add_switch(fmt::format("edge{}", (pod * half) + i + 1));
      for (size_t j = 0; j < half; ++j) drafter.link(node, first + j);
      for (size_t j = 0; j < half; ++j) drafter.add_host(node);
    }
  }
}

std::optional<Drafter> draft_shape(const std::string& description) {
  const size_t comma = description.find(',');
  const std::string shape = description.substr(0, comma);
  if (shape != "star" && shape != "triangle" && shape != "linear" && shape != "fattree" && shape != "fat-tree")
    return std::nullopt;
  const size_t usual = shape == "linear" ? 2 : 4;
  const size_t count = comma == std::string::npos ? usual : parse_number(description.substr(comma + 1)).value_or(0);
  if (count == 0 || count > kMaxSwitches)
    throw Error(fmt::format("\"{}\": the size must be from 1 to {}", printable(description), kMaxSwitches));
  Drafter drafter;
  if (shape.starts_with("fat")) {
    draft_fat_tree(drafter, count);
    return drafter;
  }
  const bool star = shape == "star";
  if (star) drafter.add_switch("s0");
  for (size_t number = 1; number <= (shape == "triangle" ? 3 : count); ++number) {
    const size_t node = drafter.add_switch(fmt::format("s{}", number));
    if (node > 0) drafter.link(star ? 0 : node - 1, node);
  }
  if (shape == "triangle") drafter.link(0, 2);
  for (size_t node = star ? 1 : 0; node < drafter.size(); ++node) drafter.add_host(node);
  return drafter;
}

}  // namespace

std::string host_address(size_t number) {
  return fmt::format("10.0.{}.{}", number / 250, (number % 250) + (number >= 250 ? 1 : 0));
}
std::string host_mac(size_t number) { return fmt::format("02:00:00:00:{:02x}:{:02x}", number / 256, number % 256); }

Blueprint plan_lab(const std::string& description) {
  std::optional<Drafter> drafter = draft_shape(description);
  if (!drafter && std::filesystem::is_directory(description)) {
    Blueprint blueprint{.network = openflow::read_network(description)};
    if (blueprint.network.switches.size() > kMaxSwitches)
      throw Error(fmt::format("a lab holds at most {} switches", kMaxSwitches));
    for (const openflow::SwitchDump& one : blueprint.network.switches) {
      if (one.names.maps() != nullptr)
        throw Error(fmt::format("{}.flows: a lab needs ports and tables by number (dump with --no-names)", one.name));
    }
    return blueprint;
  }
  if (!drafter) {
    drafter.emplace(parse_topology(read_input(description)));
    for (size_t node = 0; node < drafter->size(); ++node) drafter->add_host(node);
  }
  drafter->add_routes();
  return std::move(drafter->blueprint);
}

void save_network(const openflow::Network& network, const std::string& folder) {
  std::filesystem::create_directories(folder);
  const Topology& topology = network.topology;
  std::ofstream links(folder + "/links.txt");
  // The names come first, because their order gives the datapath ids.
  for (const std::string& name : topology.switches) links << name << '\n';
  for (const auto& [a, b] : topology.links)
    links << fmt::format("{}:{} {}:{}\n", topology.switches[a.node], a.port, topology.switches[b.node], b.port);
  for (const openflow::SwitchDump& one : network.switches) {
    std::ofstream flows(fmt::format("{}/{}.flows", folder, one.name));
    for (const SharedRule& rule : one.rules) flows << openflow::flow_text(*rule) << '\n';
    if (one.groups.empty()) continue;
    std::ofstream groups(fmt::format("{}/{}.groups", folder, one.name));
    for (const SharedGroup& group : one.groups) groups << openflow::group_text(*group) << '\n';
  }
  if (!links.flush()) throw Error(fmt::format("{}: cannot write", folder));
}

}  // namespace flowproof::lab
