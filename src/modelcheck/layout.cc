#include "modelcheck/layout.h"

#include <algorithm>

#include "base/error.h"

namespace flowproof::check {
namespace {

void check_size(const Scenario& scenario) {
  const size_t switches = scenario.topology.switches.size();
  if (switches == 0 || switches > kMaxSwitches || scenario.hosts.size() > kMaxHosts) {
    throw Error(fmt::format("a network must have 1 to {} switches and at most {} hosts", kMaxSwitches, kMaxHosts));
  }
  for (const Host& host : scenario.hosts) {
    if (host.script.size() + host.discovered > kMaxPacketsPerHost) {
      throw Error(fmt::format("{} may send at most {} packets", host.name, kMaxPacketsPerHost));
    }
  }
}

}  // namespace

Layout::Layout(const Scenario& scenario) : switches(scenario.topology.switches.size()), hosts(scenario.hosts.size()) {
  using enum Channel::Kind;
  check_size(scenario);
  std::map<Place, Actors> senders;
  const auto plug = [&](Place place, Actors sender) {
    if (!senders.emplace(place, sender).second) {
      throw Error(fmt::format("port {}:{} is used twice", scenario.topology.switches[place.node], place.port));
    }
  };
  for (const auto& [a, b] : scenario.topology.links) {
    for (const auto& [near, far] : {std::pair(a, b), std::pair(b, a)}) {
      plug(near, switch_actor(far.node));
      switches[near.node].peers[near.port] = far;
    }
  }
  for (size_t host = 0; host < hosts.size(); ++host) {
    for (const Place place : scenario.hosts[host].places) plug(place, host_actor(host));
  }

  const auto add = [&](Channel::Kind kind, uint32_t node, Port port, Actors reader, Actors writers) {
    channels.push_back({kind, static_cast<Slot>(size), node, port, reader, writers});
    return static_cast<Slot>(size++);
  };
  // A switch's words lie together, because the store shares runs of words among states.
  for (uint32_t node = 0; node < switches.size(); ++node) {
    Switch& one = switches[node];
    one.state = size++;
    one.events = add(kEvents, node, 0, kControllerActor, switch_actor(node));
    one.commands = add(kCommands, node, 0, switch_actor(node), kControllerActor);
    for (const auto& [place, sender] : senders) {
      if (place.node == node) one.ports[place.port] = add(kPort, node, place.port, switch_actor(node), sender);
    }
    for (uint32_t host = 0; host < hosts.size(); ++host) {
      const std::vector<Place>& places = scenario.hosts[host].places;
      if (places.front().node != node) continue;
      Actors writers = 0;
      for (const Place place : places) writers |= switch_actor(place.node);
      hosts[host].state = size++;
      hosts[host].inbox = add(kInbox, host, 0, host_actor(host), writers);
    }
  }
  std::ranges::stable_sort(channels, {}, [](const Channel& channel) {
    return std::pair(channel.kind != kCommands, channel.kind != kEvents);
  });
}

}  // namespace flowproof::check
