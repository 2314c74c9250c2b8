#include "route/catch_plan.h"

#include <fmt/core.h>

#include "probe/colouring.h"

namespace flowproof {
namespace {

constexpr uint16_t kFilterPriority = 65534;

// Renames the new colours so that as many switches as possible keep theirs.
void align(std::vector<unsigned>& colours, unsigned count, const std::vector<unsigned>& old) {
  std::map<std::pair<unsigned, unsigned>, size_t> shared;
  for (size_t node = 0; node < colours.size(); ++node) {
    if (old[node] < count) ++shared[{colours[node], old[node]}];
  }
  std::vector<std::pair<std::pair<unsigned, unsigned>, size_t>> pairs(shared.begin(), shared.end());
  std::ranges::stable_sort(pairs, std::greater(), [](const auto& pair) { return pair.second; });
  std::map<unsigned, unsigned> renamed;
  std::set<unsigned> free;
  for (unsigned colour = 0; colour < count; ++colour) free.insert(colour);
  for (const auto& [pair, switches] : pairs) {
    if (!renamed.contains(pair.first) && free.erase(pair.second) != 0) renamed.insert(pair);
  }
  for (unsigned& colour : colours) {
    if (!renamed.contains(colour)) renamed[colour] = free.extract(free.begin()).value();
    colour = renamed[colour];
  }
}

SharedActions actions_of(const std::string& text) { return openflow::parse_flow("actions=" + text).rule.actions; }

}  // namespace

std::set<unsigned> neighbour_colours(const Switch& at) {
  std::set<unsigned> colours;
  for (const auto& [port, peer] : at.links) colours.insert(peer.at->colour);
  colours.erase(at.colour);
  return colours;
}

std::vector<Match> marks(const ProbeTag& tag, unsigned colour, const Switch& at) {
  std::vector<Match> matches;
  for (const Match& carrier : tag.carriers) {
    const bool expressible = at.dialect.version > openflow::kVersion11 || !carrier.fixes(field::kEthType, eth::kIpv6);
    if (const std::optional<Match> match = tag.match(colour, carrier); match && expressible) matches.push_back(*match);
  }
  return matches;
}

bool is_postponed_drop(const Rule& rule) {
  const ActionList& list = rule.actions->list;
  const auto* write = list.size() == 2 ? list[0].as<action::Write>() : nullptr;
  return write != nullptr && write->bits.fixes(field::kEthDst, kDoomedAddress);
}

unsigned recolour(Network& network) {
  Topology topology;
  std::map<const Switch*, size_t> nodes;
  std::vector<unsigned> old;
  for (const auto& [id, one] : network.switches) {
    nodes[&one] = old.size();
    old.push_back(one.colour);
  }
  topology.switches.resize(nodes.size());
  for (const auto& [one, node] : nodes) {
    for (const auto& [port, peer] : one->links) topology.links.push_back({{node}, {nodes.at(peer.at)}});
  }
  const Conflicts conflicts = conflicts_of(topology, network.options.filter_tag ? 2 : 1);
  constexpr int kQuickly = 5000;
  Colouring fresh = colour(conflicts, kQuickly);
  bool old_will_do = true;
  for (size_t node = 0; node < old.size(); ++node) {
    old_will_do &= old[node] < fresh.count &&
                   std::ranges::none_of(conflicts[node], [&](size_t other) { return old[other] == old[node]; });
  }
  if (old_will_do) return fresh.count;
  align(fresh.colours, fresh.count, old);
  for (auto& [id, one] : network.switches) one.colour = fresh.colours[nodes.at(&one)];
  return fresh.count;
}

std::vector<Rule> own_rules_for(const Network& network, const Switch& at) {
  const MonitorOptions& options = network.options;
  const SharedActions drop = actions_of("drop");
  const SharedActions to_us = actions_of(
      at.is_beside && at.is_open_vswitch ? fmt::format("controller(id={})", kOwnControllerId) : "CONTROLLER:65535");
  std::vector<Rule> rules;
  const auto add = [&](const std::vector<Match>& matches, uint16_t priority, const SharedActions& actions) {
    // We test each rule every few seconds, which keeps it alive; if we are killed, they go by themselves.
    constexpr uint16_t kIdleSeconds = 30;
    for (const Match& match : matches) {
      rules.push_back({.match = match,
                       .actions = actions,
                       .cookie = kOwnCookie,
                       .priority = priority,
                       .idle_timeout = actions == to_us ? kIdleSeconds : uint16_t{0}});
    }
  };
  for (const unsigned colour : neighbour_colours(at)) {
    if (options.filter_tag) {
      add(marks(*options.filter_tag, colour, at), kFilterPriority, drop);
    } else {
      for (const ProbeTag& tag : options.tags) add(marks(tag, colour, at), kCatchPriority, to_us);
    }
  }
  if (options.filter_tag && !at.links.empty()) {
    for (const ProbeTag& tag : options.tags) add(marks(tag, at.colour, at), kCatchPriority, to_us);
  }
  if (options.postpones_drops) add({{term(field::kEthDst, kDoomedAddress)}}, kFilterPriority, drop);
  // Last, so that on a switch that works in order, the others are in place once this one is.
  add({heartbeat_match()}, kCatchPriority, to_us);
  if (const size_t room = options.room_for_own_rules ? options.room_for_own_rules(at) : SIZE_MAX; rules.size() > room)
    rules.erase(rules.begin(), rules.end() - (room > 0 ? 1 : 0));
  return rules;
}

}  // namespace flowproof
