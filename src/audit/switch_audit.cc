#include "audit/switch_audit.h"

namespace flowproof {
namespace {

bool is_hidden(const Switch& at, const Pipeline& snapshot, const Rule& rule, const OwnProbe& probe,
               const std::set<const Rule*>& faulty) {
  const auto meets_fault = [&](const Supposing& supposing) {
    return !faulty.empty() && std::ranges::any_of(interpret(snapshot, probe.packet, supposing).steps,
                                                  [&](const Step& step) { return faulty.contains(step.rule); });
  };
  if (meets_fault({})) return true;
  // Silence shows a rule only if the packet would be seen without it.
  const Rule* const without = &rule;
  return probe.is_silent &&
         (meets_fault({.without = {&without, 1}}) || (at.listed && at.listed->find(rule) == nullptr));
}

}  // namespace

std::optional<std::string> why_unproved(const Switch& at, const Pipeline& snapshot, const Rule& rule,
                                        const OwnProbes& probes, const std::set<const Rule*>& faulty) {
  using enum OwnProbe::Result;
  constexpr const char* kHidden = "a fault in another rule hides it";
  const auto own = probes.find(&rule);
  const OwnProbe::Result result = own == probes.end() ? kUnclear : own->second->result;
  if (result == kRight)
    return is_hidden(at, snapshot, rule, *own->second, faulty) ? std::optional(kHidden) : std::nullopt;
  if (result == kWrong && !faulty.empty()) return kHidden;
  if (result == kHeldBack)
    return "the switch's own table differs, so that a probe could reach a controller or a tunnel, or change its state";
  if (!at.pipeline.share(&rule)) return kChangedMeanwhile;
  if (!at.can_probe()) return at.why_unprobed();
  const ProbeSet::Entry* entry = at.probes.find(&rule);
  if (entry == nullptr || entry->stale) return "the rules or ports around it changed during the audit";
  if (entry->reason) return *entry->reason;
  if (entry->verdict != Verdict::kProvable) return std::string(name_of(entry->verdict));
  return rule.idle_timeout != 0 ? "a probe would restart its idle timeout" : "its probes gave no clear result";
}

bool is_inconclusive(const Switch& at, const Pipeline& snapshot, const Rule& rule, const OwnProbe& probe,
                     const std::set<const Rule*>& faulty) {
  return probe.result != OwnProbe::Result::kRight || is_hidden(at, snapshot, rule, probe, faulty);
}

bool has_provable_rule(const Switch& at) {
  constexpr size_t kMostSolved = 64;
  const Prober prober(at.pipeline, open_vantages(at.pipeline));
  std::vector<const Rule*> hard;
  for (const Rule* rule : at.pipeline.rules()) {
    const std::optional<Finding> finding = prober.decide_cheaply({.rule = rule});
    if (finding && finding->probe) return true;
    if (!finding && hard.size() < kMostSolved) hard.push_back(rule);
  }
  return std::ranges::any_of(hard, [&](const Rule* rule) { return prober.decide({.rule = rule}).probe.has_value(); });
}

}  // namespace flowproof
