#include "support/simulation.h"

#include "model/frame.h"

namespace flowproof::testing {
namespace {

// Message types of OpenFlow 1.3. A reply's is one more than its request's.
constexpr uint8_t kFeaturesRequest = 5;
constexpr uint8_t kPacketIn = 10;
constexpr uint8_t kMultipartRequest = 18;
constexpr uint8_t kBarrierRequest = 20;

Bytes packet_in(Port in_port, uint64_t cookie, ByteView frame) {
  Bytes body(34);
  store_be(body, 0, 4, UINT32_MAX);
  store_be(body, 4, 2, frame.size());
  body[6] = 1;  // sent by an action
  store_be(body, 8, 8, cookie);
  store_be(body, 16, 8, 0x0001000c80000004);  // a match on the input port alone
  store_be(body, 24, 4, in_port == port::kController ? 0xfffffffd : in_port);
  append(body, frame);
  return message_of(kPacketIn, 0, body);
}

}  // namespace

Bytes message_of(uint8_t type, uint32_t xid, ByteView body) {
  Bytes message{openflow::kVersion13, type, 0, 0, 0, 0, 0, 0};
  append(message, body);
  store_be(message, 2, 2, message.size());
  openflow::set_xid(message, xid);
  return message;
}

Simulation::Simulation(uint64_t seed, std::string_view manners, Duration max_delay, Port leaves)
    : random_(seed), max_delay_(max_delay), monitor_({.seed = seed}, StampKey()) {
  for (ConnectionId id = 1; id <= 1U + leaves; ++id) {
    SimulatedSwitch& at = switches_.emplace_back(id, StampKey());
    lab::set_manners(at.character.manners, manners);
    at.character.random = Random(seed, id);
    const Port ports = id == 1 ? leaves : 1;
    for (Port port = 1; port <= ports; ++port) at.real.ports[port] = {};
    at.relay.from_controller(message_of(0, 1), now_);
    at.facade.from_switch(message_of(0, 1), now_);
  }
}

bool Simulation::run(Duration limit, const std::function<bool()>& done) {
  for (const Time end = now_ + limit; now_ < end; now_ += std::chrono::milliseconds(1)) {
    step();
    if (done && done()) return true;
  }
  return false;
}

std::vector<Event> Simulation::events(std::string_view name) const {
  std::vector<Event> found;
  std::ranges::copy_if(events_, std::back_inserter(found), [&](const Event& event) { return event.name == name; });
  return found;
}

void Simulation::carry(Wire& wire, Bytes& sent, const std::function<void(ByteView)>& deliver) {
  if (!sent.empty()) wire.emplace_back(now_ + Duration(random_.below(max_delay_.count() + 1)), std::exchange(sent, {}));
  for (; !wire.empty() && wire.front().first <= now_; wire.pop_front()) deliver(wire.front().second);
}

void Simulation::step() {
  std::vector<Notice> notices;
  for (SimulatedSwitch& at : switches_) {
    carry(at.down, at.relay.to_switch, [&](ByteView bytes) { at.facade.from_client(bytes, now_); });
    at.facade.tick(now_);
    at.framer.feed(std::exchange(at.facade.to_switch, {}), [&](ByteView message) { obey(at, message); });
    carry(at.up, at.facade.to_client, [&](ByteView bytes) { at.relay.from_switch(bytes, now_); });
    at.relay.tick(now_);
    at.controller_framer.feed(std::exchange(at.relay.to_controller, {}),
                              [&](ByteView message) { at.at_controller.emplace_back(message.begin(), message.end()); });
    std::ranges::move(std::exchange(at.relay.notices, {}), std::back_inserter(notices));
  }
  monitor_.step(std::move(notices), now_);
  for (Order& order : monitor_.take_orders()) {
    Relay& relay = switches_.at(order.connection - 1).relay;
    relay.obey(std::move(order), now_);
  }
  std::ranges::move(monitor_.take_events(), std::back_inserter(events_));
  monitor_.think();
}

void Simulation::obey(SimulatedSwitch& at, ByteView message) {
  if (openflow::version_of(message) != openflow::kVersion13) return;
  const uint8_t type = message[1];
  const openflow::Type known = openflow::type_of(message);
  if (type == kFeaturesRequest || type == kBarrierRequest) {
    Bytes body(type == kFeaturesRequest ? 24 : 0);
    if (!body.empty()) store_be(body, 0, 8, at.id);
    at.facade.from_switch(message_of(type + 1, openflow::xid_of(message), body), now_);
  } else if (type == kMultipartRequest && message.size() >= 16) {
    answer_multipart(at, message);
  } else if (known == openflow::Type::kFlowMod || known == openflow::Type::kGroupMod) {
    openflow::ActionCache cache;
    for (const Command& command : openflow::decode_commands(message, {}, cache).value_or(std::vector<Command>())) {
      apply(at.real, command);
    }
  } else if (known == openflow::Type::kPacketOut) {
    const std::optional<openflow::PacketOut> packet = openflow::decode_packet_out(message);
    if (!packet) return;
    for (const Action& action : packet->actions->list) {
      const auto* output = std::get_if<action::Output>(&action.step);
      if (output == nullptr) continue;
      output->port == port::kTable ? receive(at, packet->in_port, packet->frame)
                                   : transmit(at, output->port, packet->frame);
    }
  }
}

// The switches start empty, so only the description and the list of ports have content.
void Simulation::answer_multipart(SimulatedSwitch& at, ByteView request) {
  constexpr uint64_t kDescription = 0;
  constexpr uint64_t kPortList = 13;
  const uint64_t kind = load_be(request, 8, 2);
  Bytes body(kind == kDescription ? 8 + 1056 : 8);
  store_be(body, 0, 2, kind);
  for (const auto& [number, state] : at.real.ports) {
    if (kind != kPortList) break;
    Bytes record(64);
    store_be(record, 0, 4, number);
    append(body, record);
  }
  at.facade.from_switch(message_of(kMultipartRequest + 1, openflow::xid_of(request), body), now_);
}

void Simulation::receive(SimulatedSwitch& at, Port in_port, ByteView frame) {
  std::optional<Header> header = parse_frame(frame);
  if (!header) return;
  header->set(field::kInPort, in_port);
  const Run run = interpret(at.real, *header);
  for (const Emission& emission : run.emissions) {
    if (emission.port != port::kController) {
      transmit(at, emission.port, frame);
    } else if (run.steps.back().rule != nullptr) {
      at.facade.from_switch(packet_in(in_port, run.steps.back().rule->cookie, frame), now_);
    }
  }
}

void Simulation::transmit(SimulatedSwitch& from, Port out_port, ByteView frame) {
  if (!from.real.ports.contains(out_port)) return;
  from.id == 1 ? receive(switches_.at(out_port), 1, frame) : receive(hub(), static_cast<Port>(from.id - 1), frame);
}

}  // namespace flowproof::testing
