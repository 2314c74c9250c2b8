#include "rules/saved_rules.h"

#include <fmt/core.h>

#include "base/text.h"
#include "route/catch_plan.h"

namespace flowproof {

void SavedRules::edit(MemoryEdit::Kind kind, std::vector<SharedRule> rules) {
  network_.memory_edits.push_back({kind, at_.id, std::move(rules)});
}

void SavedRules::note(const Delta& delta) {
  if (!network_.options.remembers_rules) return;
  std::vector<SharedRule> gone;
  for (const Delta::RuleChange& change : delta.rules) {
    if (change.before && (change.changes_forwarding() || change.after->expires())) gone.push_back(change.before);
  }
  if (!gone.empty()) edit(MemoryEdit::Kind::kForget, std::move(gone));
}

void SavedRules::note_settled(const SharedRule& rule) {
  if (!network_.options.remembers_rules || paused_ || at_.owner || at_.intent != Intent::kRelayed) return;
  const Rule* current = at_.pipeline.find(*rule);
  if (current != nullptr && current->actions->same_as(*rule->actions) && !current->expires())
    edit(MemoryEdit::Kind::kKeep, {at_.pipeline.share(current)});
}

void SavedRules::keep_all() {
  if (!network_.options.remembers_rules || at_.intent != Intent::kRelayed) return;
  std::vector<SharedRule> rules;
  for (const Rule* rule : !at_.is_blind() ? at_.pipeline.rules() : std::vector<const Rule*>()) {
    if (!rule->expires() && !is_postponed_drop(*rule) && at_.pipeline.graph().learned_in(rule->table) == nullptr)
      rules.push_back(at_.pipeline.share(rule));
  }
  edit(MemoryEdit::Kind::kKeepOnly, std::move(rules));
}

void SavedRules::report_unnamed(size_t rules, std::string_view what) {
  if (rules == 0) return;
  const std::string detail = fmt::format("{} {}", count_of(rules, "rule"), what);
  network_.report("rules_changed", &at_, {{"rules", rules}, {"detail", detail}}, detail);
}

bool SavedRules::has_probe(const Rule* rule) const {
  const ProbeSet::Entry* entry = at_.probes.find(rule);
  return entry != nullptr && entry->verdict == Verdict::kProvable;
}

void SavedRules::compare_after_absence(std::vector<openflow::FlowRecord>& flows) {
  const auto stays_wanted = [&](const Rule* rule) { return faults_.is_open(rule) && !rule->expires(); };
  std::set<const Rule*> listed;
  std::erase_if(flows, [&](const openflow::FlowRecord& record) {
    const Rule* known = *listed.insert(at_.pipeline.find(record.rule)).first;
    return stays_wanted(known);
  });
  size_t gone = 0;
  for (const Rule* rule : at_.pipeline.rules()) {
    if (stays_wanted(rule)) {
      flows.push_back({.rule = *rule, .age_seconds = 1});
    } else if (!rule->expires() && !listed.contains(rule)) {
      ++gone;
    }
  }
  report_unnamed(gone, "gone from the switch while it was disconnected, and no longer expected");
}

Delta SavedRules::restore(const Remembered& before) {
  // A switch that has lost more has been restarted, and one line says that better than thousands.
  constexpr size_t kMostNamed = 256;
  Delta delta;
  size_t differing = 0;
  for (const SharedRule& rule : before.rules) {
    const Rule* listed = at_.pipeline.find(*rule);
    if (listed != nullptr && listed->actions->same_as(*rule->actions)) continue;
    if (++differing > kMostNamed || !before.doubt.empty()) continue;
    // Switches respell actions, so whether other ones are wrong is left to the probes.
    (listed == nullptr ? lost_ : changed_).push_back(rule);
    delta.rules.push_back({.before = at_.pipeline.insert(rule), .after = rule});
    rounds_.hurry(rule);
  }
  report_unnamed(differing - delta.rules.size(),
                 "gone or changed while the monitor was down, and not reported one by one: " +
                     (before.doubt.empty() ? "there are too many" : before.doubt));
  // Many controllers install everything again when a switch connects.
  report_at_ = network_.now + network_.options.settle;
  return delta;
}

void SavedRules::tick() {
  if ((lost_.empty() && changed_.empty()) || !network_.is_due(report_at_)) return;
  const auto is_unchecked = [&](const SharedRule& rule) {
    return at_.pipeline.share(rule.get()) && !has_probe(rule.get());
  };
  report_unnamed(std::ranges::count_if(std::exchange(changed_, {}), is_unchecked),
                 "listed with other actions than before the monitor was down, which no probe can check");
  report_at_ = network_.now + std::chrono::milliseconds(100);
  std::erase_if(lost_, [&](const SharedRule& rule) {
    if (!at_.pipeline.share(rule.get()) || faults_.is_open(rule.get())) return true;
    if (faults_.is_busy_with(rule.get())) return false;
    if (!has_probe(rule.get()) || !rounds_.last_proof(rule.get())) faults_.note_lost(rule);
    return true;
  });
  network_.wake_at(report_at_);
}

}  // namespace flowproof
