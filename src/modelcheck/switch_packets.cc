// What a switch does with packets.
#include "base/error.h"
#include "model/interpreter.h"
#include "modelcheck/frames.h"
#include "modelcheck/hosts.h"
#include "modelcheck/switch_step.h"
#include "openflow/wire.h"

namespace flowproof::check {
namespace {

using Seen = Observation::Kind;

constexpr uint8_t kMaxLaps = 2;
constexpr uint8_t kMaxBounces = 4;
constexpr uint16_t kDoNotBuffer = 0xffff;
// Stands for "output to the flow table" among the actions of a packet-out.
constexpr std::string_view kToTable = "table";

std::string why_dropped(const Run& run, bool by_rules) {
  if (run.turned_back) return "its output port is the port that it came in on";
  if (!by_rules) return "the packet-out sends it nowhere";
  const Step& last = run.steps.back();
  if (last.rule == nullptr) return fmt::format("no rule of table {} matches", last.table);
  return "by the rule " + openflow::flow_text(*last.rule);
}

// The metadata when the run first turns to the controller. An emission does not keep it.
uint64_t metadata_of(const Run& run) {
  Header header;
  for (const Step& step : run.steps) {
    if (step.rule == nullptr) continue;
    for (const Action& one : step.rule->actions->list) {
      const auto* output = one.as<action::Output>();
      if (one.as<action::Controller>() != nullptr || (output != nullptr && output->port == port::kController)) {
        return header.get(field::kMetadata);
      }
      if (const auto* write = one.as<action::Write>()) {
        for (const Term& bits : write->bits.terms()) header.write(bits);
      }
    }
  }
  return header.get(field::kMetadata);
}

}  // namespace

void SwitchStep::receive(Port port, Id id) {
  Packet packet = catalog_.packets[id];
  observe(Seen::kArrived, port, id);
  if ((find_port(port)->config & (PortSetting::kDown | PortSetting::kNoReceive)) != 0) {
    observe(Seen::kDropped, port, id, 0, "the port does not receive");
    return;
  }
  const Place here{node_, port};
  if (std::ranges::binary_search(packet.trail, here)) {
    if (stop_loop(packet, port, ++packet.laps == kMaxLaps)) return;
    packet.trail.clear();
  }
  packet.trail.insert(std::ranges::lower_bound(packet.trail, here), here);
  look_up(packet, port);
}

// A packet that loops is taken out of the network, so that every run ends.
bool SwitchStep::stop_loop(const Packet& packet, Port port, bool is_endless) {
  if (world_.scenario.checks(Property::kNoForwardingLoops)) {
    const std::string what = packet_name(world_.scenario, packet.serial);
    draft_.find(violation_of(Property::kNoForwardingLoops,
                             packet.bounces > kMaxBounces
                                 ? fmt::format("{} goes back and forth between {} and the controller", what, name())
                                 : fmt::format("{} enters {} by port {} a second time", what, name(), port)));
  } else if (is_endless) {
    draft_.find(remark(Finding::Kind::kCut,
                       "a packet keeps looping, and was not followed further; "
                       "--property no-forwarding-loops shows how"));
  } else {
    return false;
  }
  if (packet.owed) draft_.entry.settled.insert(debt_of(catalog_, packet));
  return true;
}

Run SwitchStep::run_through(const Pipeline& pipeline, const Packet& packet, Port in_port) {
  Header header = header_of(catalog_.bytes[packet.frame]);
  header.set(field::kInPort, in_port);
  std::vector<const Rule*> losers;
  Run run = interpret(pipeline, header);
  while (run.doubt && run.doubt->kind == Doubt::Kind::kAmbiguous) {
    draft_.find(remark(Finding::Kind::kNote, "rules of equal priority overlap on " + name() + "; each was let win"));
    losers.push_back(choose(2) == 0 ? run.doubt->rival : run.doubt->rule);
    run = interpret(pipeline, header, {.without = losers});
  }
  if (run.doubt) throw Error(fmt::format("{}: the switch model lacks {}", name(), run.doubt->what));
  if (run.metered) draft_.find(remark(Finding::Kind::kNote, "meters are taken to let every packet through"));
  return run;
}

void SwitchStep::look_up(const Packet& packet, Port in_port) {
  const Pipeline rules = pipeline();
  emit_all(run_through(rules, packet, in_port), packet, in_port, true);
}

void SwitchStep::run_actions(const Packet& packet, Port in_port, const Actions& actions) {
  ActionList list = actions.list;
  for (Action& step : list) {
    if (step.as<action::Resubmit>() != nullptr || step.as<action::Conntrack>() != nullptr) {
      throw Error(fmt::format("{}: the switch model lacks resubmit and ct in a packet-out", name()));
    }
    const auto* output = step.as<action::Output>();
    if (output != nullptr && output->port == port::kTable)
      step = {action::Controller{.userdata = std::string(kToTable)}};
  }
  Pipeline only_these = pipeline(false);
  only_these.insert(std::make_shared<Rule>(Rule{.actions = std::make_shared<Actions>(list, actions.text)}));
  emit_all(run_through(only_these, packet, in_port), packet, in_port, false);
}

void SwitchStep::emit_all(const Run& run, const Packet& packet, Port in_port, bool by_rules) {
  const Selection chosen = run.choices.empty() ? Selection() : run.choices[choose(run.choices.size())];
  const Rule* rule = run.steps.back().rule;
  bool emitted = false;
  for (uint32_t i = 0; i < run.emissions.size(); ++i) {
    const Emission& emission = run.emissions[i];
    if (emission.port == port::kNone || (emission.by_chance && std::ranges::count(chosen, i) == 0)) continue;
    emitted = true;
    Packet copy = packet;
    copy.frame = catalog_.bytes.add(rewritten(catalog_.bytes[packet.frame], emission.header));
    if (emission.controller != nullptr && emission.controller->userdata == kToTable && !by_rules) {
      look_up(copy, in_port);
    } else if (emission.port == port::kController) {
      const bool missed = by_rules && (rule == nullptr || (world_.scenario.version != openflow::kVersion10 &&
                                                           rule->priority == 0 && rule->match.terms().empty()));
      const Event event{.kind = Event::Kind::kPacketIn,
                        .port = in_port,
                        .reason = static_cast<uint8_t>(missed ? 0 : 1),
                        .table = run.steps.back().table,
                        .cookie = by_rules && rule != nullptr ? rule->cookie : UINT64_MAX,
                        .metadata = metadata_of(run),
                        .tunnel = emission.header.get(field::kTunnelId)};
      send_to_controller(copy, event, rule == nullptr ? tables_.miss_length : emission.max_length);
    } else if (emission.port == port::kNormal) {
      draft_.find(remark(Finding::Kind::kNote, "NORMAL is taken to flood, as a switch that has learned nothing"));
      for (const PortSetting& other : tables_.ports) {
        if (other.number != in_port && (other.config & PortSetting::kNoFlood) == 0) send(copy, other.number);
      }
    } else {
      send(copy, emission.port);
    }
  }
  if (!emitted) observe(Seen::kDropped, in_port, catalog_.packets.add(packet), 0, why_dropped(run, by_rules));
}

void SwitchStep::send(Packet packet, Port number) {
  const PortSetting* port = find_port(number);
  packet.bounces = 0;
  if (port == nullptr || !port->is_up()) {
    observe(Seen::kDropped, number, catalog_.packets.add(packet), 0,
            fmt::format("nothing is on port {}", openflow::port_text(number)));
    return;
  }
  if (port->host < 0) {
    const Id id = catalog_.packets.add(packet);
    observe(Seen::kForwarded, number, id);
    draft_.push(world_.layout.slot_of(world_.layout.switches[node_].peers.at(number)), id);
    return;
  }
  // How it came no longer matters, and forgetting it makes states equal.
  packet.trail.clear();
  packet.laps = 0;
  packet.seen_by_controller = false;
  const Id id = catalog_.packets.add(packet);
  const bool accepted = accepts(world_, port->host, packet);
  observe(Seen::kForwarded, number, id, 0, accepted ? "" : "ignored");
  if (accepted) draft_.push(world_.layout.hosts[port->host].inbox, id);
}

void SwitchStep::send_to_controller(Packet packet, Event event, uint16_t max_length) {
  const Scenario& scenario = world_.scenario;
  const PortSetting* port = find_port(event.port);
  if (port != nullptr && (port->config & PortSetting::kNoPacketIn) != 0) {
    observe(Seen::kDropped, event.port, catalog_.packets.add(packet), 0, "the port sends no packet-ins");
    return;
  }
  if (++packet.bounces > kMaxBounces && stop_loop(packet, event.port, true)) return;
  const std::string what = packet_name(scenario, packet.serial);
  if (packet.seen_by_controller) {
    draft_.find(violation_of(Property::kWaitPathSetup,
                             fmt::format("{} goes to the controller a second time, from {}", what, name())));
  }
  if (packet.late) {
    draft_.find(violation_of(
        Property::kNoControllerInvolved,
        fmt::format("{} goes to the controller from {}, though its flow has been delivered both ways", what, name())));
  }
  packet.seen_by_controller = scenario.checks(Property::kWaitPathSetup);
  const Id id = catalog_.packets.add(packet);
  event.frame = catalog_.bytes[packet.frame];
  event.length = event.frame.size();
  if (scenario.buffers && max_length != kDoNotBuffer) {
    // Named after the packet: the order of arrival leaves no mark, and a stale id frees no other host's packet.
    event.buffer_id = (packet.serial + 1U) << 8;
    while (state_.buffers.contains(event.buffer_id)) ++event.buffer_id;
    state_.buffers[event.buffer_id] = {.packet = id, .in_port = event.port};
    event.frame.resize(std::min<size_t>(event.frame.size(), max_length));
  }
  raise(std::move(event), id);
}

}  // namespace flowproof::check
