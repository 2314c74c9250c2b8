#include "support/simulated_machine.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLatency = 200us;
constexpr StampKey kKey{.secret = {1}, .hook_key = {16, 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1}};

MonitorOptions as_local(MonitorOptions options) {
  options.is_local = true;
  return options;
}

}  // namespace

SimulatedMachine::SimulatedMachine(const std::vector<std::string>& flows, MonitorOptions options)
    : monitor(as_local(std::move(options)), kKey) {
  for (const std::string& flow : flows) peer.change(flow);
  publish();
}

void SimulatedMachine::publish() {
  monitor.network().now = now_;
  monitor.take_bridges({bridge});
}

void SimulatedMachine::connect(bool is_beside) {
  const ConnectionId id = ++last_connection_;
  Relay& relay =
      connections_.emplace(id, Connection{Relay(id, {.alone = is_beside}, kKey), is_beside}).first->second.relay;
  if (!is_beside) relay.from_controller(message_of(0, 1), now_);
  relay.from_switch(message_of(0, 1), now_);
}

void SimulatedMachine::disconnect() {
  for (auto& [id, connection] : std::exchange(connections_, {})) {
    connection.relay.close(now_);
    std::ranges::move(connection.relay.notices, std::back_inserter(notices_));
  }
}

void SimulatedMachine::remove_bridge() {
  disconnect();
  bridge.ports.clear();
  monitor.network().now = now_;
  monitor.take_bridges({});
}

void SimulatedMachine::send_from_controller(ByteView message) {
  for (auto& [id, connection] : connections_) {
    if (!connection.is_beside) connection.relay.from_controller(message, now_);
  }
}

bool SimulatedMachine::run(Duration limit, const std::function<bool()>& done) {
  for (const Time end = now_ + limit; now_ < end;) {
    const Time next = step();
    const bool is_done = done && done();
    now_ = is_done ? now_ + kLatency : std::min(end, std::max(next, now_ + kLatency));
    if (is_done) return true;
  }
  return false;
}

bool SimulatedMachine::await(std::string_view event, Duration limit) {
  const auto count = [&] { return std::ranges::count(events_, event, &Event::name); };
  return run(limit, [&, before = count()] { return count() > before; });
}

void SimulatedMachine::work_switch() {
  for (const Injection& injection : std::exchange(queue_, {})) {
    const auto port = std::ranges::find(bridge.ports, injection.hook, &LocalPort::hook);
    if (port != bridge.ports.end() && peer.port_names.contains(port->number))
      peer.receive(port->number, injection.frame);
  }
  for (auto& entry : connections_) {
    Connection& connection = entry.second;
    const auto tell = [&] {
      for (const Bytes& message : std::exchange(peer.unasked, {})) {
        const bool is_update = openflow::type_of(message) == openflow::Type::kFlowMonitorReply;
        for (auto& [id, to] : connections_) {
          if (to.is_beside || !is_update) to.relay.from_switch(message, now_);
        }
      }
    };
    tell();
    connection.from_monitor.feed(std::exchange(connection.relay.to_switch, {}), [&](ByteView message) {
      for (const Bytes& reply : peer.take(message, connection.is_beside)) connection.relay.from_switch(reply, now_);
      tell();
    });
  }
  for (auto& [number, frame] : std::exchange(peer.sent, {})) {
    const auto port = std::ranges::find(bridge.ports, number, &LocalPort::number);
    const bool is_hooked = port != bridge.ports.end() && port->hook != kNoHook && port->name == peer.port_names[number];
    if (is_hooked && std::ranges::equal(ByteView(frame).last(kKey.hook_key.size()), kKey.hook_key)) {
      catches_.push_back({port->hook, now_, std::move(frame)});
    } else {
      ++frames_at_guests;
    }
  }
}

Time SimulatedMachine::step() {
  ++steps;
  if (!is_frozen) work_switch();
  Time next = Time::max();
  for (auto& [id, connection] : connections_) {
    next = std::min(next, connection.relay.tick(now_).value_or(next));
    std::ranges::move(std::exchange(connection.relay.notices, {}), std::back_inserter(notices_));
  }

  LocalRoute& route = monitor.local_route();
  monitor.network().now = now_;
  for (const HookCatch& caught : std::exchange(catches_, {})) route.take_catch(caught);
  next = std::min(next, monitor.step(std::exchange(notices_, {}), now_));
  for (Injection& injection : route.take_injections()) {
    ++injected;
    overflows ? void(++drops_) : queue_.push_back(std::move(injection));
  }
  if (route.wants_loads()) {
    std::vector<PortLoad> loads;
    for (const LocalPort& port : bridge.ports)
      loads.push_back({.hook = port.hook,
                       .drops = drops_,
                       .has_backlog = std::ranges::count(queue_, port.hook, &Injection::hook) != 0,
                       .overflows = drops_});
    route.take_loads(loads);
  }
  if (on_step) on_step();
  next = std::min(next, monitor.network().take_next_tick());

  for (Order& order : monitor.take_orders()) {
    if (const auto to = connections_.find(order.connection); to != connections_.end()) {
      to->second.relay.obey(std::move(order), now_);
    } else if (order.kind == Order::Kind::kDial) {
      ++dials;
      if (accepts_connections &&
          std::ranges::none_of(connections_, [](const auto& one) { return one.second.is_beside; }))
        connect(true);
    }
  }
  std::ranges::move(monitor.take_events(), std::back_inserter(events_));
  bool is_busy = monitor.think() || (!is_frozen && !queue_.empty());
  for (auto& [id, connection] : connections_) {
    connection.to_controller.feed(std::exchange(connection.relay.to_controller, {}), [&](ByteView message) {
      at_controller.emplace_back(message.begin(), message.end());
    });
    is_busy |= !connection.relay.notices.empty() || (!is_frozen && !connection.relay.to_switch.empty());
  }
  return is_busy ? now_ : next;
}

}  // namespace flowproof::testing
