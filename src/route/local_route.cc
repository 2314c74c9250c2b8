#include "route/local_route.h"

#include "model/frame.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLoadInterval = 200ms;
constexpr Duration kOverloadMemory = 500ms;
constexpr Duration kLastingOverload = 3s;

// A switch sends nothing to a port that is down or blocked, and more than the rules say to a mirror.
bool is_observable(const Switch& at, Port number) {
  const auto info = at.ports.find(number);
  const auto local = at.local_ports.find(number);
  return info != at.ports.end() && info->second.receives && local != at.local_ports.end() &&
         local->second.hook != kNoHook && local->second.is_up && !local->second.is_mirror;
}

bool leads_elsewhere(const Switch& at, Port number) {
  const auto local = at.local_ports.find(number);
  return local != at.local_ports.end() && local->second.kind != LocalPort::Kind::kDevice;
}

bool is_same_name(std::string_view whole, std::string_view in_openflow) {
  constexpr size_t kLongestInOpenFlow = 15;
  return whole.substr(0, kLongestInOpenFlow) == in_openflow.substr(0, kLongestInOpenFlow);
}

// The frames of STP, LACP, CFM, LLDP and BFD.
std::vector<Match> link_protocol_frames() {
  using namespace field;
  constexpr uint16_t kBfdPort = 3784;
  return {{term(kEthDst, 0x0180c2000000)},
          {term(kEthType, 0x8809)},
          {term(kEthType, 0x8902)},
          {term(kEthType, 0x88cc)},
          Match{term(kEthType, eth::kIpv4)}.set(kIpProto, ip::kUdp).set(kDstPort, kBfdPort)};
}

}  // namespace

// A port that has trouble, and yet does not expose the bridge, leads nowhere: its device is gone.
bool is_fully_hooked(const Switch& at) {
  return at.bridge && at.bridge->exposure.empty() && std::ranges::all_of(at.ports, [&](const auto& port) {
           const auto local = at.local_ports.find(port.first);
           // A number may have gone to another interface.
           return local != at.local_ports.end() && is_same_name(local->second.name, port.second.name) &&
                  (local->second.hook != kNoHook || local->second.kind != LocalPort::Kind::kDevice ||
                   !local->second.trouble.empty());
         });
}

ProbeRoute::Traits LocalRoute::traits() const {
  // The window is half of what the userspace datapath's queue of one port holds.
  return {.rounds_per_header = 32,
          .window = 128,
          .shared_window = 512,
          .controlled_at_once = 32,
          .recheck_spacing = 20ms,
          .works_in_bursts = true};
}

std::vector<Vantage> LocalRoute::vantages(const Switch& at) const {
  if (!is_fully_hooked(at) || !at.bridge || !at.bridge->bypass.empty()) return {};
  Vantage vantage = cautious_vantage(network_.options, at);
  LiveLimits limits = vantage.live.value_or(LiveLimits());
  limits.is_hooked = true;
  for (const auto& [number, info] : at.ports) {
    if (leads_elsewhere(at, number)) continue;
    const bool observable = is_observable(at, number);
    (observable ? limits.catchers[number].caught : limits.catchers[number].filtered).emplace_back();
    if (observable && at.local_ports.at(number).takes_probes) vantage.in_ports.push_back(number);
  }
  if (vantage.in_ports.empty()) return {};
  vantage.preferred_ports = vantage.in_ports.size();
  vantage.live = std::move(limits);
  if (at.bridge->runs_link_protocols) std::ranges::move(link_protocol_frames(), std::back_inserter(vantage.avoid));
  return {std::move(vantage)};
}

// The hooks take care of the ports. What is left is what the switch's real table would do besides.
bool LocalRoute::may_send(const Switch& at, const Header& packet) const {
  if (!at.listed) return true;
  const Run run = interpret(*at.listed, packet);
  return leaves_no_trace(at, run) && std::ranges::all_of(run.emissions, [&](const Emission& emission) {
           if (!leads_elsewhere(at, emission.port)) return true;
           return at.local_ports.at(emission.port).kind == LocalPort::Kind::kPatch &&
                  is_harmless_beyond(at, emission.header);
         });
}

bool LocalRoute::leaves_no_trace(const Switch& at, const Run& run) const {
  const bool is_doubtful = run.doubt && run.doubt->kind != Doubt::Kind::kAmbiguous;
  const bool reaches_controller = std::ranges::any_of(run.emissions, [&](const Emission& emission) {
    const bool passes_us = !at.is_beside && (emission.controller == nullptr || emission.controller->controller_id == 0);
    return emission.port == port::kController && !passes_us;
  });
  return !is_doubtful && !reaches_controller && !run.learns && (!run.commits_any || network_.options.may_commit);
}

// Whichever patch port of another bridge the packet comes to.
bool LocalRoute::is_harmless_beyond(const Switch& from, Header packet) const {
  const auto is_followed = [&](const auto& hook) {
    const auto at = network_.switches.find(hook.second.bridge);
    return at != network_.switches.end() && at->second.is_ours() && !at->second.is_blind();
  };
  if (!std::ranges::all_of(hooks_, is_followed)) return false;
  for (const auto& [id, at] : network_.switches) {
    for (const auto& [number, port] : at.local_ports) {
      if (&at == &from || port.kind != LocalPort::Kind::kPatch) continue;
      packet.set(field::kInPort, number);
      const Run run = interpret(at.listed ? *at.listed : at.pipeline, packet);
      const auto goes_on = [&beyond = at](const Emission& emission) { return leads_elsewhere(beyond, emission.port); };
      if (!leaves_no_trace(at, run) || std::ranges::any_of(run.emissions, goes_on)) return false;
    }
  }
  return true;
}

void LocalRoute::set_hooks(const std::vector<LocalBridge>& bridges) {
  const std::map<HookId, Hooked> old = std::exchange(hooks_, {});
  for (const LocalBridge& bridge : bridges) {
    for (const LocalPort& port : bridge.ports) {
      if (port.hook == kNoHook) continue;
      const auto known = old.find(port.hook);
      Hooked& hooked = hooks_[port.hook] = known == old.end() ? Hooked() : known->second;
      hooked.bridge = bridge.datapath_id;
      hooked.port = port.number;
      hooked.is_mirror = port.is_mirror;
    }
  }
  next_loads_ = network_.now;
}

// The trailer lies inside the IP length, since a connection tracker trims what is past it, and checks the sums.
Bytes LocalRoute::frame_of(const Header& packet, uint64_t serial, bool is_urgent) {
  const Stamper::Stamp stamp = sender_.stamp(serial);
  Bytes payload(stamp.begin(), stamp.end());
  payload.resize(stamp.size() + sizeof serial);
  store_be(payload, stamp.size(), sizeof serial, serial | (is_urgent ? kWakesUs : 0));
  append(payload, key_);
  // Some protocols are padded to a multiple of eight bytes, and the key must be last.
  constexpr int kAlignments = 8;
  for (int i = 0; i < kAlignments; ++i, payload.insert(payload.begin(), 0)) {
    Bytes frame = compose_frame(packet, payload);
    if (std::ranges::equal(ByteView(frame).last(key_.size()), key_)) return frame;
  }
  return {};
}

void LocalRoute::inject(Switch& at, const ProbeRequest& request, uint64_t serial) {
  const auto port = at.local_ports.find(static_cast<Port>(request.packet.get(field::kInPort)));
  if (!at.has_vantage || port == at.local_ports.end()) return;
  for (unsigned copy = 0; copy < request.copies; ++copy) {
    Bytes frame = frame_of(request.packet, serial + copy, !request.routine);
    if (!frame.empty()) injections_.push_back({port->second.hook, std::move(frame)});
  }
}

void LocalRoute::take_catch(const HookCatch& caught) {
  const auto found = hooks_.find(caught.hook);
  if (found == hooks_.end() || found->second.is_mirror) return;
  const Hooked& hooked = found->second;
  const auto at = network_.switches.find(hooked.bridge);
  sender_.take_hooked(at == network_.switches.end() ? nullptr : &at->second, caught,
                      [&](const Switch& target) -> std::optional<Port> {
                        if (target.id == hooked.bridge)
                          return is_observable(target, hooked.port) ? std::optional(hooked.port) : std::nullopt;
                        // It has strayed into another bridge. If there is only one way there, that is how it left.
                        const auto is_way = [&](const auto& port) { return leads_elsewhere(target, port.first); };
                        if (std::ranges::count_if(target.local_ports, is_way) != 1) return std::nullopt;
                        return std::ranges::find_if(target.local_ports, is_way)->first;
                      });
}

void LocalRoute::ping(Switch& at, Port port, std::function<void(bool)> then) {
  const uint64_t serial = sender_.expect_echo(
      at, at.round_trip.patience(),
      [port, then = std::move(then)](const std::optional<Echo>& echo) { then(echo && echo->port == port); });
  if (!at.has_vantage || !is_observable(at, port)) return;
  const Bytes frame = frame_of(heartbeat_header(), serial, true);
  network_.send(at, openflow::encode_packet_out(at.dialect.version, frame, port::kController, port), token::kPacket);
}

void LocalRoute::send_controls(Switch& at, const ProbeRequest& request, Controls controls) {
  const auto in_port = static_cast<Port>(request.packet.get(field::kInPort));
  const auto check = std::make_shared<Check>(Check{.at = &at, .in_port = in_port, .controls = std::move(controls)});
  if (const auto port = at.local_ports.find(in_port); port != at.local_ports.end() && at.has_vantage) {
    check->hook = port->second.hook;
    if (const auto hooked = hooks_.find(check->hook); hooked != hooks_.end()) check->drops = hooked->second.drops;
  }
  await_queue(check);
}

// The thread that answers is the one that reads the ports, so each round trip gives it time to.
void LocalRoute::await_queue(const SharedCheck& check) {
  ping(*check->at, check->in_port, [this, check](bool arrived) {
    if (check->controls.so_far() == nullptr) return;
    arrived ? awaiting_loads_.push_back(check) : check->controls.done(false, false);
  });
}

bool LocalRoute::wants_loads() { return !hooks_.empty() && (!awaiting_loads_.empty() || network_.is_due(next_loads_)); }

void LocalRoute::take_loads(const std::vector<PortLoad>& loads) {
  // A switch reads 32 frames from a port at a time, so by then even a full queue has gone through.
  constexpr unsigned kMostLooks = 10;
  next_loads_ = network_.now + kLoadInterval;
  network_.wake_at(next_loads_);
  std::set<HookId> backlogged;
  bool loses_frames = false;
  for (const PortLoad& load : loads) {
    const auto hooked = hooks_.find(load.hook);
    if (hooked == hooks_.end()) continue;
    const bool is_known = std::exchange(hooked->second.drops, load.drops).has_value();
    if (std::exchange(hooked->second.overflows, load.overflows) < load.overflows && is_known) {
      loses_frames = true;
      if (const auto at = network_.switches.find(hooked->second.bridge); at != network_.switches.end())
        at->second.congested_until[hooked->second.port] = network_.now + kOverloadMemory;
    }
    if (load.has_backlog) backlogged.insert(load.hook);
  }
  note_overload(loses_frames);
  for (const SharedCheck& check : std::exchange(awaiting_loads_, {})) {
    const auto hooked = hooks_.find(check->hook);
    if (hooked == hooks_.end() || !check->drops || hooked->second.drops != check->drops) {
      check->controls.done(false, false);
    } else if (backlogged.contains(check->hook) && ++check->looks < kMostLooks) {
      await_queue(check);
    } else {
      try_exits(check);
    }
  }
}

void LocalRoute::try_exits(const SharedCheck& check) {
  const ProbeResult* result = check->controls.so_far();
  if (result == nullptr) return;
  std::set<Port> ports;
  for (const Sighting& exit : exits_of(*result->request)) ports.insert(exit.port);
  ports.erase(port::kController);
  // The switch may have read the probe, and not yet dealt with it.
  if (ports.empty()) ports.insert(check->in_port);
  check->exits_out = ports.size();
  for (const Port port : ports) {
    ping(*check->at, port, [check](bool arrived) {
      check->failed |= !arrived;
      if (--check->exits_out == 0) check->controls.done(!check->failed, true);
    });
  }
}

// One thread forwards for all the bridges, so a queue that overflows anywhere means that probes take guests' time.
void LocalRoute::note_overload(bool loses_frames) {
  const Time now = network_.now;
  if (loses_frames && now > last_loss_ + kLastingOverload) overloaded_since_ = now;
  if (loses_frames) last_loss_ = now;
  const bool lasts = now <= last_loss_ + kLastingOverload && last_loss_ >= overloaded_since_ + kLastingOverload;
  for (auto& [id, at] : network_.switches) {
    if (at.route != RouteKind::kLocal) continue;
    if (loses_frames) at.overloaded_until = now + kOverloadMemory;
    if (loses_frames && !lasts) continue;
    network_.set_degraded(at, "overload", lasts,
                          "the switch loses frames before it can read them, so it is probed slowly, and a probe that "
                          "is lost with them gives no verdict");
  }
}

// The rounds stop sending to a switch that returns nothing, until something does come back.
void LocalRoute::tick() {
  constexpr size_t kManyUnanswered = 32;
  if (hooks_.empty() || !network_.is_due(next_heartbeat_)) return;
  next_heartbeat_ = network_.now + kLoadInterval;
  for (auto& [id, at] : network_.switches) {
    if (at.route == RouteKind::kLocal && at.can_probe() && at.unanswered > kManyUnanswered)
      ping(at, network_.random.pick(at.probes.prober().vantages().at(0).in_ports), [](bool) {});
  }
}

}  // namespace flowproof
