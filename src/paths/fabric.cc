#include "paths/fabric.h"

#include <fmt/core.h>

#include "paths/expiry.h"

namespace flowproof {

Fabric make_fabric(const Topology& topology, std::span<const Pipeline* const> pipelines) {
  Fabric fabric;
  for (size_t node = 0; node < pipelines.size(); ++node)
    fabric.nodes.push_back({.name = topology.switches[node], .id = node + 1, .pipeline = pipelines[node]});
  for (const auto& [a, b] : topology.links) {
    fabric.nodes[a.node].links[a.port] = b;
    fabric.nodes[b.node].links[b.port] = a;
  }
  for (Fabric::Node& node : fabric.nodes) {
    for (const auto& [number, state] : node.pipeline->ports) {
      if (number < port::kFirstReserved && !node.links.contains(number)) node.edge_ports.push_back(number);
    }
  }
  return fabric;
}

std::string_view name_of(End end) {
  static constexpr std::array kNames{"delivered", "dropped", "loop", "unknown"};
  return kNames[static_cast<size_t>(end)];
}

std::string_view name_of(DropCause cause) {
  static constexpr std::array kNames{"", "rule", "ttl", "miss", "turned_back", "dead_port"};
  return kNames[static_cast<size_t>(cause)];
}

std::string describe(const Ending& ending) {
  static constexpr std::array kCauses{"",
                                      "a rule drops it",
                                      "its time to live runs out",
                                      "no rule matches",
                                      "it is sent back to the port that it came in by",
                                      "it is sent to no port that works"};
  if (ending.end == End::kUnknown) return "the model cannot follow " + ending.unknown;
  return ending.end == End::kLoop ? "it comes round to the same port again"
                                  : kCauses[static_cast<size_t>(ending.cause)];
}

DropCause drop_cause(const RunFacts& run, const Header& input) {
  if (run.turned_back) return DropCause::kTurnedBack;
  const Rule* last = run.steps.empty() ? nullptr : run.steps.back().rule;
  if (last == nullptr) return DropCause::kMiss;
  unsigned countdowns = 0;
  for (const Step& step : run.steps) countdowns += countdowns_in(step.rule);
  if (matches_any(short_lived(countdowns), input)) return DropCause::kExpired;
  // FLOOD and NORMAL may rightly find nowhere to send a packet.
  bool names_port = false;
  for_each_action(last->actions->list, [&](const Action& action) {
    const auto* output = action.as<action::Output>();
    names_port |=
        output != nullptr ? output->port < port::kFirstReserved : action.as<action::OutputToField>() != nullptr;
  });
  return names_port ? DropCause::kDeadPort : DropCause::kRule;
}

std::string unknown_in(const RunFacts& run) {
  if (!run.doubt) return "";
  return run.doubt->kind == Doubt::Kind::kAmbiguous ? "rules that overlap at equal priority"
                                                    : std::string(run.doubt->what);
}

std::string_view unknown_in(Port out_port, const Header& sent, bool is_link) {
  if (out_port == port::kNormal) return "NORMAL, which sends where the switch has learned to";
  if (out_port == port::kNone) return "a group that is not defined";
  return is_link && !sent.is_zero(field::kTunnel) ? "a tunnel" : "";
}

}  // namespace flowproof
