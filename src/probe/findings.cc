#include "probe/findings.h"

#include <fmt/core.h>

namespace flowproof::findings {

Finding without_probe(Verdict verdict, std::string reason, std::vector<const Rule*> because) {
  return {.verdict = verdict, .because = std::move(because), .reason = std::move(reason)};
}

Finding shadowed(const Rule& rule, std::vector<const Rule*> by) {
  const bool tie = std::ranges::any_of(by, [&](const Rule* other) { return other->priority == rule.priority; });
  std::string reason = name_rules(by) + (by.size() == 1 ? " takes" : " take") + " every packet first";
  if (tie) reason += ", or may: the order at equal priority is undefined";
  return without_probe(Verdict::kShadowed, std::move(reason), std::move(by));
}

Finding redundant(std::vector<const Rule*> like, bool like_a_miss) {
  std::string reason = like.empty() ? "a table miss" : name_rules(like);
  if (like_a_miss && !like.empty()) reason += " and a table miss";
  reason += like.size() + static_cast<size_t>(like_a_miss) > 1 ? " do the same" : " does the same";
  return without_probe(Verdict::kRedundant, std::move(reason), std::move(like));
}

Finding unsupported(const Doubt& doubt) {
  if (doubt.kind == Doubt::Kind::kAmbiguous) {
    std::vector<const Rule*> pair{doubt.rule, doubt.rival};
    std::string reason = "it depends on " + name_rules(pair) + ", which overlap at equal priority";
    return without_probe(Verdict::kUnsupported, std::move(reason), std::move(pair));
  }
  if (doubt.rule == nullptr) return without_probe(Verdict::kUnsupported, fmt::format("not supported: {}", doubt.what));
  return without_probe(Verdict::kUnsupported,
                       fmt::format("not supported: {}, in {}", doubt.what, name_rules({&doubt.rule, 1})), {doubt.rule});
}

Finding in_unused_table(const Rule& rule) {
  return without_probe(Verdict::kUnreachable, fmt::format("no rule leads to table {}", rule.table));
}

Finding never_matched() {
  return without_probe(Verdict::kUnreachable, "no packet comes to its table in a state that it matches");
}

Finding always_beaten(const Pipeline& pipeline, const Rule& rule) {
  std::vector<const Rule*> above = pipeline.table(rule.table).overlapping(Cube(rule.match), rule.priority);
  std::erase(above, &rule);
  return shadowed(rule, std::move(above));
}

Finding ends_the_same(std::vector<const Rule*> stand_ins) {
  std::ranges::sort(stand_ins, comes_before);
  stand_ins.erase(std::unique(stand_ins.begin(), stand_ins.end()), stand_ins.end());
  return without_probe(Verdict::kRedundant, "every packet ends up the same without it", std::move(stand_ins));
}

Finding needs_state(std::string_view effect, bool for_certain) {
  return without_probe(Verdict::kStateful,
                       fmt::format("it {} only with connection or learned state that a lone packet does not have{}",
                                   effect, for_certain ? "" : ", if at all"));
}

Finding changes_only_state() {
  return without_probe(Verdict::kStateful, "it changes only what later packets meet: a connection or a learned rule");
}

Finding differs_by_learning() {
  return without_probe(Verdict::kStateful, "the difference depends on the addresses that NORMAL has learned");
}

Finding needs_group(GroupId id) {
  return without_probe(Verdict::kUnsupported, fmt::format("it depends on group {}, which is not defined", id));
}

Finding differs_by_chance() {
  return unsupported({.what = "a difference that depends on the bucket that a select group picks"});
}

}  // namespace flowproof::findings
