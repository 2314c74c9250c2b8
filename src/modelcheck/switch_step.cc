#include "modelcheck/switch_step.h"

#include "openflow/wire.h"

namespace flowproof::check {

Id initial_switch(World& world, size_t node) {
  const Layout::Switch& slots = world.layout.switches[node];
  Tables tables;
  for (const auto& [number, slot] : slots.ports) {
    PortSetting port{.number = number, .plugged = slots.peers.contains(number)};
    for (size_t host = 0; host < world.scenario.hosts.size(); ++host) {
      if (world.scenario.hosts[host].places.front() != Place{node, number}) continue;
      port.plugged = true;
      port.host = static_cast<int>(host);
    }
    tables.ports.push_back(port);
  }
  return world.catalog.switches.add({.tables = world.catalog.tables.add(tables)});
}

SwitchStep::SwitchStep(World& world, size_t node, Id state, std::vector<Choice>& choices)
    : world_(world),
      catalog_(world.catalog),
      node_(node),
      state_(catalog_.switches[state]),
      tables_(catalog_.tables[state_.tables]),
      draft_(catalog_),
      choices_(choices) {}

Effect SwitchStep::finish() {
  state_.tables = catalog_.tables.add(tables_);
  return draft_.finish(catalog_.switches.add(state_));
}

size_t SwitchStep::choose(size_t among) {
  if (chosen_ == choices_.size()) choices_.push_back({.among = among});
  return choices_[chosen_++].taken;
}

PortSetting* SwitchStep::find_port(Port number) {
  const auto found = std::ranges::find(tables_.ports, number, &PortSetting::number);
  return found == tables_.ports.end() ? nullptr : &*found;
}

Pipeline SwitchStep::pipeline(bool with_rules) const {
  Pipeline result;
  result.miss = world_.scenario.version == openflow::kVersion10 ? Miss::kController : Miss::kDrop;
  for (const PortSetting& port : tables_.ports) {
    result.ports[port.number] = {.live = port.is_up(),
                                 .forwards = (port.config & PortSetting::kNoForward) == 0,
                                 .floods = port.is_up() && (port.config & PortSetting::kNoFlood) == 0};
  }
  for (const auto& [id, group] : tables_.groups) result.set_group(catalog_.groups[group].group);
  if (!with_rules) return result;
  for (const Id entry : tables_.entries) result.insert(catalog_.entries[entry].rule);
  return result;
}

void SwitchStep::observe(Observation::Kind kind, Port port, Id packet, Id subject, std::string detail) {
  draft_.observe({kind, node_, port, packet, subject, std::move(detail)});
}

void SwitchStep::raise(Event event, Id packet) {
  event.node = node_;
  const Id id = catalog_.events.add(event);
  const uint8_t round = packet != 0 ? catalog_.packets[packet].round : round_;
  draft_.push(world_.layout.switches[node_].events, catalog_.letters.add({id, packet, round}));
  observe(Observation::Kind::kRaised, event.port, packet, id);
}

void SwitchStep::remove(Id id, std::optional<Removal> reason) {
  const Entry& entry = catalog_.entries[id];
  std::erase(tables_.entries, id);
  const bool expired = reason && *reason <= kHardTimeout;
  observe(Observation::Kind::kRuleRemoved, 0, 0, id, expired ? "expires" : "is removed");
  if (!reason || !entry.reports_removal) return;
  raise({.kind = Event::Kind::kRuleRemoved, .reason = *reason, .rules = {entry.source}});
}

void SwitchStep::expire(Id entry) {
  const Rule& rule = *catalog_.entries[entry].rule;
  const bool can_idle = rule.idle_timeout != 0 && (rule.hard_timeout == 0 || rule.idle_timeout < rule.hard_timeout);
  const bool either = can_idle && rule.hard_timeout != 0 && catalog_.entries[entry].reports_removal;
  remove(entry, can_idle && (!either || choose(2) == 0) ? kIdleTimeout : kHardTimeout);
}

void SwitchStep::expire_hard_timeouts() {
  for (const Id entry : std::vector(tables_.entries)) {
    if (catalog_.entries[entry].rule->hard_timeout != 0) remove(entry, kHardTimeout);
  }
}

void SwitchStep::replug(Port number, int host) {
  PortSetting& port = *find_port(number);
  port.plugged = host >= 0;
  port.host = host;
  observe(Observation::Kind::kMishap, number, 0, 0,
          host >= 0 ? world_.scenario.hosts[host].name + " is plugged in" : "the port goes down");
  raise({.kind = Event::Kind::kPortStatus, .port = number, .ports = {port}});
}

}  // namespace flowproof::check
