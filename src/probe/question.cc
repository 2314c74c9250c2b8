#include "probe/question.h"

#include <fmt/core.h>

#include "model/validity.h"

namespace flowproof {

std::string_view name_of(Verdict verdict) {
  static constexpr std::array<std::string_view, kVerdicts> kNames{
      "provable", "shadowed", "redundant", "unreachable", "stateful", "unsupported", "timeout", "unobservable"};
  return kNames[static_cast<size_t>(verdict)];
}

std::string name_rules(RuleSpan rules) {
  constexpr size_t kNamed = 4;
  if (rules.empty()) return "other rules";
  const bool by_line = rules[0]->line != 0;
  std::string text = by_line ? "line" : "the rule";
  if (rules.size() > 1) text += 's';
  if (!by_line) text += " of priority";
  const size_t named = std::min(rules.size(), kNamed);
  for (size_t i = 0; i < named; ++i) {
    if (i > 0) text += i + 1 == rules.size() ? " and" : ",";
    text += ' ' + std::to_string(by_line ? rules[i]->line : rules[i]->priority);
  }
  if (named < rules.size()) text += fmt::format(" and {} more", rules.size() - named);
  return text;
}

namespace {

Obstacle or_shunned_rule(Obstacle obstacle, const Question& question, const Run& run) {
  if (obstacle != Obstacle::kNone || !question.shuns) return obstacle;
  const bool shunned = std::ranges::any_of(run.steps, [&](const Step& step) {
    return step.rule != nullptr && step.rule != question.rule && question.shuns(step.rule);
  });
  return shunned ? Obstacle::kShunnedRule : Obstacle::kNone;
}

}  // namespace

Obstacle obstacle_for(const Question& question, const Run& run, const Vantage& vantage) {
  return or_shunned_rule(obstacle_in(run, vantage), question, run);
}

Obstacle obstacle_for_absence(const Question& question, const Run& run, const Vantage& vantage) {
  return or_shunned_rule(obstacle_in_absence(run, vantage), question, run);
}

bool can_inject(const Header& packet, const Vantage& vantage) {
  return std::ranges::find(vantage.in_ports, packet.get(field::kInPort)) != vantage.in_ports.end() &&
         vantage.tag.matches(packet) && !matches_any(vantage.avoid, packet);
}

namespace {

// Open vSwitch skips changes to the network header of a packet without a protocol, and others do not.
bool rewrite_is_uncertain(const Header& packet, const Run& run) {
  if (!matches_any(without_protocol(), packet)) return false;
  return std::ranges::any_of(run.emissions, [&](const Emission& emission) {
    using namespace field;
    return std::ranges::any_of(std::array{kIpSrc, kIpDst, kIpTos, kIpTtl, kIpProto, kArpSha, kArpTha},
                               [&](Slice slice) { return emission.header.get(slice) != packet.get(slice); });
  });
}

}  // namespace

Trial try_probe(const Pipeline& pipeline, const Question& question, const Vantage& vantage, Probe& probe) {
  if (!can_inject(probe.packet, vantage)) return {};
  interpret(pipeline, probe.packet, question.present, probe.present);
  return try_absence(pipeline, question, vantage, probe);
}

Trial try_absence(const Pipeline& pipeline, const Question& question, const Vantage& vantage, Probe& probe) {
  Trial trial;
  // A clause of a conjunction never takes a packet itself.
  trial.hit = probe.present.took(question.rule);
  if (!trial.hit && !question.rule->actions->conjunctive) return trial;
  trial.obstacle = obstacle_for(question, probe.present, vantage);
  if (trial.obstacle != Obstacle::kNone) return trial;
  interpret(pipeline, probe.packet, question.otherwise(), probe.absent);
  trial.obstacle = obstacle_for_absence(question, probe.absent, vantage);
  if (rewrite_is_uncertain(probe.packet, probe.present) || rewrite_is_uncertain(probe.packet, probe.absent)) {
    trial.obstacle = Obstacle::kDoubt;
  }
  if (trial.obstacle != Obstacle::kNone) return trial;

  const Outcomes absent = outcomes_of(probe.absent, vantage);
  trial.contrast = contrast(outcomes_of(probe.present, vantage), absent, vantage);
  trial.good = trial.contrast == Contrast::kDiffer && (!question.accepts || question.accepts(probe));
  const auto preferred = std::span(vantage.in_ports).first(vantage.preferred_ports);
  const bool well_placed =
      preferred.empty() || std::ranges::find(preferred, probe.packet.get(field::kInPort)) != preferred.end();
  trial.merit = (probe.present.turned_back ? 0 : 8) + (well_placed ? 4 : 0) + (may_be_silent(absent) ? 0 : 2) +
                (probe.absent.turned_back ? 0 : 1);
  return trial;
}

}  // namespace flowproof
