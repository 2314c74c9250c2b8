#include "traffic/path_json.h"

#include <fmt/core.h>

#include "model/frame.h"
#include "openflow/text.h"

namespace flowproof {
namespace {

Fate fate_of(std::span<const Passage::Exit> exits) {
  Fate fate;
  for (const Passage::Exit& exit : exits) fate.emplace_back(exit.port, as_parsed(exit.header));
  return fate;
}

}  // namespace

std::string packet_flow(const Header& packet) {
  const std::string frame = openflow::header_text(packet);
  const std::string tunnel = openflow::tunnel_text(packet);
  return frame + (frame.empty() || tunnel.empty() ? "" : ",") + tunnel;
}

Json port_json(Port port) { return port == port::kNone ? Json() : Json(port); }

Json to_json(const Fabric& fabric, const Hop& hop) {
  return {{"switch", fabric.nodes[hop.node].name}, {"in_port", hop.in_port}, {"out_port", port_json(hop.out_port)}};
}

Json to_json(const Ending& ending) {
  Json json{{"end", name_of(ending.end)}};
  if (ending.end == End::kDropped) json["cause"] = name_of(ending.cause);
  if (ending.end != End::kDelivered) json["reason"] = describe(ending);
  return json;
}

Json to_json(const Fabric& fabric, const Trace& trace) {
  Json paths = Json::array();
  for (const Trace::Way& way : trace.ways) {
    Json path = to_json(way.ending);
    path["hops"] = Json::array();
    for (const Trace::Visit& visit : way.hops) {
      Json hop = to_json(fabric, visit);
      hop["rules"] = Json::array();
      for (const Step& step : visit.steps) {
        if (step.rule != nullptr) {
          hop["rules"].push_back(to_json(*step.rule));
        } else {
          hop["missed_tables"].push_back(step.table);
        }
      }
      path["hops"].push_back(std::move(hop));
    }
    path["packet"] = openflow::header_text(across_link(way.packet, 0));
    if (!way.packet.is_zero(field::kTunnel)) path["tunnel"] = openflow::tunnel_text(way.packet);
    if (way.by_chance) path["by_chance"] = true;
    paths.push_back(std::move(path));
  }
  return {{"paths", std::move(paths)}, {"complete", trace.complete}};
}

Json to_json(std::span<const Passage::Exit> exits) { return to_json(fate_of(exits)); }
std::string to_text(std::span<const Passage::Exit> exits, const Header& sent) { return to_text(fate_of(exits), sent); }

Json rule_or_miss_json(const Rule* rule) {
  if (rule != nullptr) return to_json(*rule);
  return {{"table", nullptr}, {"priority", nullptr}, {"match", nullptr}, {"actions", nullptr}};
}

std::string rule_or_miss_text(const Rule* rule) { return rule != nullptr ? "rule " + to_text(*rule) : "a table miss"; }

Json to_json(const CacheFault& fault) {
  const CacheVerdict& verdict = fault.verdict;
  Json fields{{"kind", "cache"}, {"how", name_of(verdict.kind)}};
  fields.update(rule_or_miss_json(verdict.rule.get()));
  fields.update({{"expected", to_json(verdict.expected)},
                 {"observed", to_json(verdict.observed)},
                 {"packet", probe_json(verdict.packet)},
                 {"entry", fault.flow.key},
                 {"entry_actions", fault.flow.actions.text},
                 {"offloaded", fault.flow.offloaded}});
  return fields;
}

std::string to_text(const CacheFault& fault) {
  const CacheVerdict& verdict = fault.verdict;
  std::string how(name_of(verdict.kind));
  std::ranges::replace(how, '_', ' ');
  return fmt::format("a cache entry is {}: by {}, {} should go {}, and goes {}", how,
                     rule_or_miss_text(verdict.rule.get()), openflow::header_text(verdict.packet),
                     to_text(verdict.expected, verdict.packet), to_text(verdict.observed, verdict.packet));
}

}  // namespace flowproof
