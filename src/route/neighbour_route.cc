#include "route/neighbour_route.h"

#include "model/frame.h"
#include "route/catch_plan.h"
#include "route/postcards.h"

namespace flowproof {
namespace {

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

// A packet-out to the table skips the datapath's cache and any offload, so a neighbour injects where there is one.
const LinkPeer* injector_for(const Switch& at, Port in_port) {
  const auto link = at.links.find(in_port);
  return link != at.links.end() && link->second.up && link->second.at->connection ? &link->second : nullptr;
}

void add_tagged(std::vector<Vantage>& vantages, const Vantage& untagged, const Match& tag) {
  if (std::ranges::any_of(untagged.avoid, [&](const Match& avoided) { return avoided.covers(tag); })) return;
  vantages.emplace_back(untagged).tag = tag;
}

}  // namespace

struct NeighbourRoute::Check {
  Switch& at;
  Controls controls;
  size_t out = 0;
  bool is_in = false;  // the first control is back
  bool failed = false;
  bool swept = false;
  bool overtook = true;
};

Vantage NeighbourRoute::untagged_vantage(const Switch& at) const {
  Vantage vantage = cautious_vantage(network_.options, at);
  LiveLimits limits = vantage.live.value_or(LiveLimits());
  limits.may_reach_hosts = network_.options.may_reach_hosts;
  std::vector<Port> others;
  for (const auto& [number, info] : at.ports) {
    const PortPeer peer = at.peer_of(number);
    const auto* link = std::get_if<LinkPeer>(&peer);
    const bool usable = link != nullptr && link->up && link->at->has_confirmed(heartbeat_match());
    // A link that we cannot use is still no way to a host, and must not be taken for one.
    if (link != nullptr) limits.catchers[number] = usable ? catcher_at(*link) : Catcher();
    if (info.receives) (usable ? vantage.in_ports : others).push_back(number);
  }
  vantage.preferred_ports = vantage.in_ports.size();
  vantage.in_ports.insert(vantage.in_ports.end(), others.begin(), others.end());
  vantage.live = std::move(limits);
  return vantage;
}

std::vector<Vantage> NeighbourRoute::vantages(const Switch& at) const {
  const MonitorOptions& options = network_.options;
  std::vector<Vantage> vantages;
  const bool is_bypassed = at.bridge && !at.bridge->bypass.empty();
  if (at.route == RouteKind::kNone || is_bypassed || !at.has_confirmed(heartbeat_match())) return vantages;
  const Vantage untagged = untagged_vantage(at);
  std::set<unsigned> catching{at.colour};
  if (options.filter_tag) catching = at.links.empty() ? std::set{at.colour + 1} : neighbour_colours(at);
  for (const ProbeTag& tag : options.tags) {
    for (const unsigned colour : catching) {
      for (const Match& mark : marks(tag, colour, at)) {
        for (const Match& own :
             options.filter_tag ? marks(*options.filter_tag, at.colour, at) : std::vector<Match>(1)) {
          if (own.overlaps(mark)) add_tagged(vantages, untagged, Match(mark).set(own));
        }
      }
    }
  }
  return vantages;
}

std::vector<Vantage> PostcardRoute::vantages(const Switch& at) const {
  std::vector<Vantage> vantages;
  if (!at.has_confirmed(heartbeat_match())) return vantages;
  Vantage untagged = untagged_vantage(at);
  if (untagged.live) untagged.live->own_controller_id = kOwnControllerId;
  add_tagged(vantages, untagged, {term(field::kEthSrc, kPostcardSource)});
  return vantages;
}

bool NeighbourRoute::passes_cache(const Switch& at, Port in_port) const { return injector_for(at, in_port) != nullptr; }

Duration NeighbourRoute::patience(const Switch& at, Port in_port) const {
  const LinkPeer* link = injector_for(at, in_port);
  return std::max(at.round_trip.patience(), link != nullptr ? link->at->round_trip.patience() : Duration::zero());
}

void NeighbourRoute::inject(Switch& at, const ProbeRequest& request, uint64_t serial) {
  const auto in_port = static_cast<Port>(request.packet.get(field::kInPort));
  const LinkPeer* link = injector_for(at, in_port);
  const Switch& from = link != nullptr ? *link->at : at;
  for (unsigned copy = 0; copy < request.copies; ++copy) {
    const Bytes frame = compose_frame(request.packet, sender_.stamp(serial + copy));
    network_.send(from,
                  link != nullptr
                      ? openflow::encode_packet_out(from.dialect.version, frame, port::kController, link->port)
                      : openflow::encode_packet_out(from.dialect.version, frame, in_port, port::kTable),
                  token::kPacket);
  }
}

void NeighbourRoute::send_controls(Switch& at, const ProbeRequest& request, Controls controls) {
  const auto in_port = static_cast<Port>(request.packet.get(field::kInPort));
  const auto check = std::make_shared<Check>(Check{at, std::move(controls)});
  if (const LinkPeer* link = injector_for(at, in_port)) {
    send_control(check, *link->at, link->port, heartbeat_header(), {&at, in_port});
  } else {
    send_control(check, at, port::kTable, heartbeat_header(), {&at, port::kNone});
  }
}

void NeighbourRoute::send_control(const std::shared_ptr<Check>& check, Switch& from, Port out_port,
                                  const Header& packet, Echo expected) {
  ++check->out;
  sender_.ping(from, out_port, packet, [this, check, expected](const std::optional<Echo>& echo) {
    take_control(check, echo && echo->by_own_rule && echo->at == expected.at &&
                            (expected.port == port::kNone || echo->port == expected.port));
  });
}

void NeighbourRoute::take_control(const std::shared_ptr<Check>& check, bool arrived) {
  const ProbeResult* result = check->controls.so_far();
  if (result == nullptr) return;
  Switch& at = check->at;
  check->failed |= !arrived;
  if (!std::exchange(check->is_in, true) && arrived) {
    for (const Sighting& exit : exits_of(*result->request)) {
      if (exit.port == port::kController) continue;
      const auto link = at.links.find(exit.port);
      if (link == at.links.end()) {
        check->failed = true;
      } else {
        send_control(check, at, exit.port, exit.packet(), {link->second.at, link->second.port});
      }
    }
  }
  if (--check->out > 0) return;
  // A probe that has not been seen may be queued on a link where nobody expects it. A heartbeat on each comes after it.
  constexpr size_t kFewLinks = 8;
  if (result->request->brisk && !check->failed && result->copies[0].empty() && !std::exchange(check->swept, true)) {
    check->overtook = at.links.size() <= kFewLinks;
    for (const auto& [port, link] : at.links) {
      if (check->overtook && link.up) send_control(check, at, port, heartbeat_header(), {link.at, link.port});
    }
    if (check->out > 0) return;
  }
  check->controls.done(!check->failed, check->overtook);
}

}  // namespace flowproof
