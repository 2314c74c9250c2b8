#include "support/bench.h"

#include "model/frame.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;

std::map<Port, openflow::PortInfo> ports_of(const ScriptedSwitch& peer) {
  std::map<Port, openflow::PortInfo> ports;
  for (const auto& [number, name] : peer.port_names) ports[number] = {.number = number, .name = name};
  return ports;
}

}  // namespace

std::vector<std::string> fields_of(const std::vector<Event>& events, std::string_view name, const std::string& field) {
  std::vector<std::string> values;
  for (const Event& event : events) {
    if (event.name != name) continue;
    const Json value = event.fields.value(field, Json());
    values.push_back(value.is_string() ? value.get<std::string>() : value.dump());
  }
  return values;
}

Header packet_of(const std::string& match) {
  Header packet;
  rule_of("in_port=1,udp,nw_src=10.9.9.9,nw_dst=10.9.9.8,nw_ttl=64,tp_src=9,tp_dst=9,actions=drop")
      ->match.write_to(packet);
  rule_of(match + ",actions=drop")->match.write_to(packet);
  return packet;
}

LocalBridge hooked_bridge(uint64_t datapath_id, const ScriptedSwitch& peer) {
  LocalBridge bridge{.name = "br0", .datapath_id = datapath_id, .socket = "br0.mgmt"};
  for (const auto& [number, name] : peer.port_names)
    bridge.ports.push_back({.number = number, .name = name, .hook = number, .is_up = true, .takes_probes = true});
  return bridge;
}

std::vector<Vantage> FakeRoute::vantages(const Switch& at) const {
  Vantage vantage;
  LiveLimits limits{.is_open_vswitch = true, .is_hooked = true};
  for (const auto& [number, info] : at.ports) {
    vantage.in_ports.push_back(number);
    limits.catchers[number].caught.emplace_back();
  }
  vantage.live = std::move(limits);
  return at.ports.empty() ? std::vector<Vantage>() : std::vector{vantage};
}

void FakeRoute::inject(Switch& /*at*/, const ProbeRequest& request, uint64_t serial) {
  for (unsigned copy = 0; copy < request.copies; ++copy) {
    log.emplace_back(request, compose_frame(request.packet, sender_.stamp(serial + copy)));
    under_way_.emplace_back(static_cast<Port>(request.packet.get(field::kInPort)), log.back().second);
  }
}

void FakeRoute::send_controls(Switch& /*at*/, const ProbeRequest& /*request*/, Controls controls) {
  controls_.push_back(std::move(controls));
}

void FakeRoute::deliver(ScriptedSwitch& to) {
  for (const auto& [port, frame] : std::exchange(under_way_, {})) losses > 0 ? void(--losses) : to.receive(port, frame);
  for (const Controls& controls : std::exchange(controls_, {})) controls.done(controls_arrive, true);
}

void FakeSource::catch_up(Handler then) {
  ++catch_ups;
  if (on_catch_up) on_catch_up();
  then(answers);
}

BenchSwitch::BenchSwitch(Network& network, ProbeSender& sender, DatapathId id)
    : at(network.switches.try_emplace(id, id, network.options).first->second), watch(network, sender, at), peer(id) {
  at.name = "s" + std::to_string(id);
  at.connection = id;
  at.is_open_vswitch = true;
  at.route = RouteKind::kLocal;
  at.lag.add({});
  watch.set_ports(ports_of(peer));
}

BenchSwitch& Bench::add_switch() {
  if (switches.empty()) {
    network.now = Time() + 1h;
    for (const RouteKind kind : {RouteKind::kNone, RouteKind::kNeighbour, RouteKind::kLocal})
      sender.set_route(kind, route);
  }
  BenchSwitch& one = switches.emplace_back(network, sender, switches.size() + 1);
  one.watch.rules.recheck.set_source(&source);
  one.watch.refresh_vantages();
  return one;
}

SharedRule Bench::install(const std::vector<std::string>& flows) {
  for (const std::string& flow : flows) {
    peer.change(flow);
    watch.note(apply(at.pipeline, openflow::parse_flow(flow)), true);
  }
  while (at.probes.stale_count() > 0) watch.rules.rounds.think();
  return at.pipeline.share(at.pipeline.find(*rule_of(flows.at(0))));
}

void Bench::intend(const std::string& command) {
  watch.note_made(apply(at.pipeline, openflow::parse_flow(command)), true);
}

void Bench::delete_port(Port number) {
  peer.delete_port(number);
  watch.set_ports(ports_of(peer));
}

void Bench::see(Port port, const Bytes& frame) {
  sender.take_hooked(&at, {.time = network.now, .frame = frame}, [&](const Switch& /*target*/) { return port; });
}

bool Bench::run(Duration limit, const std::function<bool()>& done) {
  for (const Time end = network.now + limit; network.now < end;) {
    step();
    if (done && done()) return true;
  }
  return false;
}

void Bench::obey(Order order) {
  if (order.kind != Order::Kind::kSend && order.kind != Order::Kind::kSendIfCurrent)
    return relay_orders.push_back(std::move(order));
  BenchSwitch& to = switches.at(order.connection - 1);
  if (to.is_deaf) return;
  for (const Bytes& reply : to.peer.take(order.message)) {
    const uint32_t token = openflow::xid_of(reply);
    token == token::kOwnRule ? to.watch.catch_rules.note_refusal(openflow::decode_error(reply))
                             : network.take_reply(order.connection, token, reply);
  }
}

void Bench::hear(BenchSwitch& from) {
  for (const auto& [port, frame] : std::exchange(from.peer.sent, {})) {
    if (const auto cable = from.cables.find(port); cable != from.cables.end()) {
      cable->second.first->peer.receive(cable->second.second, frame);
    } else if (&from == &first) {
      on_frame(port, frame);
    }
  }
  for (const Bytes& message : std::exchange(from.peer.unasked, {})) {
    if (const std::optional<openflow::PacketIn> packet = openflow::decode_packet_in(message)) {
      sender.take(from.at, *packet, network.now);
    } else if (on_unasked) {
      on_unasked(message);
    }
  }
}

void Bench::step() {
  network.now += 1ms;
  for (Order& order : std::exchange(network.orders, {})) obey(std::move(order));
  route.deliver(peer);
  for (BenchSwitch& one : switches) hear(one);
  if (std::exchange(network.vantages_changed, false)) {
    for (BenchSwitch& one : switches) one.watch.refresh_vantages();
  }
  sender.tick();
  for (BenchSwitch& one : switches) one.watch.tick();
  if (on_tick) on_tick();
  if (at.can_probe()) watch.rules.rounds.think();
}

}  // namespace flowproof::testing
