#include "route/route_choice.h"

#include <fmt/format.h>

namespace flowproof {
namespace {

void connect_cables(Network& network, Switch& at, LinkWatch& links) {
  for (const auto& [number, peer] : std::map(at.links)) {
    const auto port = at.local_ports.find(number);
    if (port == at.local_ports.end() || port->second.peer_bridge.empty())
      links.disconnect({at.id, number}, Recovery::kPortGone);
  }
  for (const auto& [number, port] : at.local_ports) {
    Switch* far = port.peer_bridge.empty() ? nullptr : network.find(port.peer_bridge);
    if (far != nullptr && far->bridge) links.connect(at, number, *far, port.peer_port);
  }
}

// The neighbour route learns both from its own rules and its links. Here there are none, but Open vSwitch has a change
// in its tables when it answers, and the queues say when they lose a frame.
void presume_prompt_and_lossless(Switch& at) {
  constexpr size_t kPresumedPackets = 200;
  at.lag.add({});
  at.loss.add(0, kPresumedPackets);
}

// Whether or not the switch at its far end has connected yet.
bool has_link(const Network& network, const Switch& at) {
  if (!network.options.links)
    return std::ranges::any_of(at.local_ports, [](const auto& port) { return !port.second.peer_bridge.empty(); });
  const Topology& listed = *network.options.links;
  return std::ranges::any_of(listed.links, [&](const Topology::Link& link) {
    return at.is_called(listed.switches[link.a.node]) || at.is_called(listed.switches[link.b.node]);
  });
}

bool goes_by_neighbours(const Switch& at) {
  return at.route == RouteKind::kNeighbour || at.route == RouteKind::kPostcards;
}

}  // namespace

void match_bridges(Network& network, const std::vector<LocalBridge>& bridges, LinkWatch& links) {
  for (auto& [id, at] : network.switches) {
    const auto found = std::ranges::find(bridges, id, &LocalBridge::datapath_id);
    const std::optional<LocalBridge> bridge =
        found != bridges.end() && found->is_watched ? std::optional(*found) : std::nullopt;
    if (bridge == at.bridge) continue;
    at.bridge = bridge;
    const std::map<Port, LocalPort> before = std::exchange(at.local_ports, {});
    for (const LocalPort& port : bridge ? bridge->ports : std::vector<LocalPort>()) {
      at.local_ports[port.number] = port;
      const auto known = before.find(port.number);
      if (!before.empty() && (known == before.end() || known->second != port))
        at.port_changed_at[port.number] = network.now;
    }
    network.topology_changed = true;
  }
  for (auto& [id, at] : network.switches) {
    if (!network.options.links) connect_cables(network, at, links);
  }
}

void choose_routes(Network& network) {
  for (auto& [id, at] : network.switches) {
    const bool is_hooked = at.bridge && at.bridge->exposure.empty();
    const RouteKind otherwise = at.links.empty() ? RouteKind::kNone : RouteKind::kNeighbour;
    const RouteKind route = is_hooked ? RouteKind::kLocal : otherwise;
    if (std::exchange(at.route, route) != route) {
      at.has_vantage = false;
      if (is_hooked) presume_prompt_and_lossless(at);
    }
    if (!at.is_ours()) continue;
    const std::string_view instead = !has_link(network, at)
                                         ? "it has no known link either, so its rules go unchecked"
                                         : "it is probed through its neighbours instead, as far as they are watched";
    network.set_degraded(at, "hooks", at.bridge && !is_hooked,
                         at.bridge ? fmt::format("{}; {}", at.bridge->exposure, instead) : "");
    if (!is_hooked) network.set_degraded(at, "overload", false);
    network.set_degraded(at, "bypass", at.bridge && !at.bridge->bypass.empty(),
                         at.bridge ? at.bridge->bypass + "; its rules go unchecked meanwhile" : "");
  }
}

bool needs_own_rules(const Switch& at) {
  return goes_by_neighbours(at) ||
         std::ranges::any_of(at.links, [](const auto& link) { return goes_by_neighbours(*link.second.at); });
}

}  // namespace flowproof
