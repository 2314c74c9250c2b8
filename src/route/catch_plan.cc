#include "route/catch_plan.h"

#include <fmt/core.h>

#include "probe/colouring.h"
#include "route/postcards.h"

namespace flowproof {
namespace {

constexpr uint16_t kCatchPriority = 65535;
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

std::set<unsigned> neighbour_colours(const Switch& at) {
  std::set<unsigned> colours;
  for (const auto& [port, peer] : at.links) colours.insert(peer.at->colour);
  colours.erase(at.colour);
  return colours;
}

// The tag's value for a colour, in each kind of packet that this switch can match it in.
std::vector<Match> marks(const ProbeTag& tag, unsigned colour, const Switch& at) {
  std::vector<Match> matches;
  for (const Match& carrier : tag.carriers) {
    const bool expressible = at.dialect.version > openflow::kVersion11 || !carrier.fixes(field::kEthType, eth::kIpv6);
    if (const std::optional<Match> match = tag.match(colour, carrier); match && expressible) matches.push_back(*match);
  }
  return matches;
}

SharedActions actions_of(const std::string& text) { return openflow::parse_flow("actions=" + text).rule.actions; }

Catcher catcher_at(const LinkPeer& peer) {
  Catcher catcher;
  uint16_t lowest = kCatchPriority;
  for (const OwnRule& own : peer.at->own_rules) {
    if (!own.confirmed || own.rule.match == heartbeat_match()) continue;
    // A rule on its way out may still catch, or no longer.
    auto& list = own.rule.actions->list.empty() ? catcher.filtered : catcher.caught;
    (own.wanted ? list : catcher.contested).push_back(own.rule.match);
    lowest = std::min(lowest, own.rule.priority);
  }
  Header wire;
  wire.fill(field::at(0, 0, 64 * kWireWords), true);
  wire.fill(field::kInPort, false);
  for (const Rule* rule : peer.at->first_table().overlapping(Cube({term(field::kInPort, peer.port)}), lowest)) {
    const auto overlaps = [&](const Match& ours) { return ours.overlaps(rule->match); };
    if ((rule->priority == kCatchPriority && std::ranges::any_of(catcher.caught, overlaps)) ||
        std::ranges::any_of(catcher.filtered, overlaps)) {
      catcher.contested.push_back(rule->match.keep(wire));
    }
  }
  return catcher;
}

Vantage untagged_vantage(const Network& network, const Switch& at) {
  const MonitorOptions& options = network.options;
  constexpr uint16_t kLongestProbe = 128;
  LiveLimits limits{.may_reach_hosts = options.may_reach_hosts,
                    .may_commit = options.may_commit,
                    .may_reach_controller = !options.controller_id || !at.is_open_vswitch,
                    .is_open_vswitch = at.is_open_vswitch,
                    .least_controller_length = at.buffers_packets ? kLongestProbe : uint16_t{0}};
  if (at.has_postcards) limits.own_controller_id = options.controller_id;
  // Switches treat these by their configuration, before or beside their tables.
  Vantage vantage{.avoid = {{term(field::kIsFragment, 1)}}};
  for (const Match& ip : packets_of(Protocol::kIp))
    vantage.avoid.push_back(Match(ip).set(term(field::kIpTtl, 0, 0xfe)));
  for (const OwnRule& own : at.own_rules) vantage.avoid.push_back(own.rule.match);

  std::vector<Port> others;
  for (const auto& [number, info] : at.ports) {
    const auto peer = at.links.find(number);
    const bool linked = peer != at.links.end();
    const bool usable = linked && peer->second.up && peer->second.at->has_confirmed(heartbeat_match());
    // A link that we cannot use is still no way to a host, and must not be taken for one.
    if (linked) limits.catchers[number] = usable ? catcher_at(peer->second) : Catcher();
    if (info.receives) (usable ? vantage.in_ports : others).push_back(number);
  }
  vantage.preferred_ports = vantage.in_ports.size();
  vantage.in_ports.insert(vantage.in_ports.end(), others.begin(), others.end());
  vantage.live = std::move(limits);
  return vantage;
}

}  // namespace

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
  const SharedActions to_us =
      actions_of(options.controller_id && at.is_open_vswitch ? fmt::format("controller(id={})", *options.controller_id)
                                                             : "CONTROLLER:65535");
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

std::vector<Vantage> vantages_for(const Network& network, const Switch& at) {
  const MonitorOptions& options = network.options;
  std::vector<Vantage> vantages;
  if (!at.has_confirmed(heartbeat_match())) return vantages;
  const Vantage untagged = untagged_vantage(network, at);
  const auto add = [&](const Match& tag) {
    if (std::ranges::any_of(untagged.avoid, [&](const Match& avoided) { return avoided.covers(tag); })) return;
    vantages.push_back(untagged);
    vantages.back().tag = tag;
  };
  // A postcard needs no catcher, and so no tag.
  if (at.has_postcards) {
    add({term(field::kEthSrc, kPostcardSource)});
    return vantages;
  }
  std::set<unsigned> catching{at.colour};
  if (options.filter_tag) catching = at.links.empty() ? std::set{at.colour + 1} : neighbour_colours(at);
  for (const ProbeTag& tag : options.tags) {
    for (const unsigned colour : catching) {
      for (const Match& mark : marks(tag, colour, at)) {
        for (const Match& own :
             options.filter_tag ? marks(*options.filter_tag, at.colour, at) : std::vector<Match>(1)) {
          if (own.overlaps(mark)) add(Match(mark).set(own));
        }
      }
    }
  }
  return vantages;
}

}  // namespace flowproof
