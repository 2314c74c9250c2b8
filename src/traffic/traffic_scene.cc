#include "traffic/traffic_scene.h"

#include <fmt/core.h>

#include <boost/container_hash/hash.hpp>

#include "traffic/path_json.h"

namespace flowproof {
namespace {

const Rule* deciding_rule(const Run& run) { return run.steps.empty() ? nullptr : run.steps.back().rule; }

PathFaults::Sighting sighting_of(const Switch& at, const Run& run, const Header& packet) {
  PathFaults::Sighting sighting{at.id, deciding_rule(run), packet};
  for (const Step& step : run.steps) boost::hash_combine(sighting.route, step.rule);
  return sighting;
}

// The earlier rules on the packet's way whose loss would send it to that port.
Json other_suspects(const Pipeline& pipeline, const Run& run, const Header& packet, Port port) {
  Json rules = Json::array();
  for (const Step& step : run.steps) {
    if (step.rule == nullptr || step.rule == deciding_rule(run)) continue;
    const Run without = interpret(pipeline, packet, {.without = {&step.rule, 1}});
    const auto copies_to = [&](Port wanted) { return std::ranges::count(without.emissions, wanted, &Emission::port); };
    if (!without.doubt &&
        (port == port::kNone ? copies_to(port::kController) == std::ssize(without.emissions) : copies_to(port) != 0))
      rules.push_back(to_json(*step.rule));
  }
  return rules;
}

}  // namespace

void TrafficCounts::skip(std::string_view reason) {
  const auto known = unjudged.find(reason);
  ++(known != unjudged.end() ? known : unjudged.emplace(reason, 0).first)->second;
}

Json TrafficCounts::to_json() const {
  uint64_t skipped = 0;
  for (const auto& [reason, count] : unjudged) skipped += count;
  return {
      {"right", right}, {"strayed", strayed}, {"unjudged", skipped}, {"malformed", malformed}, {"reasons", unjudged}};
}

void TrafficScene::note_wrong(const Deviation& deviation) {
  Switch& where = at(deviation.node);
  const Run run = interpret(where.pipeline, deviation.packet);
  const Passage expected = passage_of(fabric.nodes[deviation.node], run, deviation.packet);
  const Rule* rule = deciding_rule(run);
  Json fields{{"how", deviation.how}};
  fields.update(rule_or_miss_json(rule));
  fields.update({{"expected", to_json(expected.exits)},
                 {"observed", deviation.observed},
                 {"packet", probe_json(deviation.packet)}});
  fields.update(deviation.more);
  if (deviation.port) {
    if (Json others = other_suspects(where.pipeline, run, deviation.packet, *deviation.port); !others.empty())
      fields["or_else"] = std::move(others);
  }
  std::string summary = fmt::format("real traffic strays: by {}, {} should go {}, and goes {}", rule_or_miss_text(rule),
                                    openflow::header_text(deviation.packet), to_text(expected.exits, deviation.packet),
                                    deviation.observed_text);
  if (!faults.note_wrong(sighting_of(where, run, deviation.packet),
                         {std::move(fields), std::move(summary), deviation.may_be_congestion})) {
    return;
  }
  where.wake = true;
  for (const Step& step : run.steps) {
    if (step.rule != nullptr) aim(where, where.pipeline.share(step.rule));
  }
}

void TrafficScene::note_right(size_t node, const Header& packet) {
  if (!faults.empty()) faults.note_right(sighting_of(at(node), interpret(at(node).pipeline, packet), packet));
}

std::string_view kind_of_stray(const Passage& expected, Port port) {
  if (port == port::kNone) return "black_hole";
  return expected.exits.empty() ? "bypass" : "detour";
}

}  // namespace flowproof
