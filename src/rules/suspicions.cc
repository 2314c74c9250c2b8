#include "rules/suspicions.h"

#include <fmt/format.h>

#include "probe/draw.h"

namespace flowproof {
namespace {

constexpr size_t kMostHints = 4096;

}  // namespace

void Suspicions::note_listed(const Delta& delta) {
  using namespace std::chrono_literals;
  for (const Delta::RuleChange& change : delta.rules) {
    if (!change.changes_forwarding()) continue;
    // The cache follows soon, but not at once.
    for (const Duration delay : {20ms, 150ms}) {
      if (listed_.size() < kMostHints)
        listed_.emplace(network_.now + delay, change.after ? change.after : change.before);
    }
  }
}

void Suspicions::note_cache_entry(const Match& entry, bool is_urgent) {
  is_urgent ? entries_.push_front(entry) : entries_.push_back(entry);
  if (entries_.size() > kMostHints) entries_.pop_back();
  at_.wake = true;
}

void Suspicions::look_at(const Rule& entry) {
  constexpr size_t kMostOverlaps = 16;
  if (!at_.listed) return;
  const Rule* intended = at_.pipeline.find(entry);
  const Rule* listed = at_.listed->find(entry);
  const auto suspect = [&](const Rule* rule) {
    rounds_.hurry(at_.pipeline.share(rule));
    held_back_.try_emplace(at_.pipeline.share(rule), network_.now);
  };
  if (intended != nullptr && (listed == nullptr || !listed->actions->same_as(*intended->actions))) suspect(intended);
  if (intended != nullptr || listed == nullptr) return;
  size_t suspected = 0;
  for (const Rule* rule : at_.pipeline.table(entry.table).overlapping(Cube(entry.match), 0)) {
    if (rule->priority <= entry.priority && suspected++ < kMostOverlaps) suspect(rule);
  }
}

void Suspicions::report_held_back() {
  // As long as a recheck takes, so that a rule which is deleted and added again is no fault.
  constexpr Duration kLasting = std::chrono::milliseconds(100);
  if (held_back_.empty() || !at_.can_probe() || !network_.is_due(next_report_)) return;
  next_report_ = network_.now + (kLasting / 2);
  network_.wake_at(next_report_);
  SharedRule unchecked;
  std::erase_if(held_back_, [&](const auto& held) {
    const auto& [rule, since] = held;
    const ProbeSet::Entry* entry = at_.probes.find(rule.get());
    if (entry == nullptr) return true;
    if (entry->stale) return false;
    if (entry->verdict != Verdict::kProvable || retry_.may_send(entry->packet())) return true;
    if (network_.now < since + kLasting) return false;
    std::optional<RuleFault> fault = fault_in_table(at_, rule.get());
    if (!fault) {
      unchecked = rule;
      return false;
    }
    faults_.open(std::move(*fault), {});
    return true;
  });
  if (!unchecked && !held_back_.empty()) return;
  network_.set_degraded(at_, "table_differs", unchecked != nullptr,
                        unchecked ? fmt::format("the switch's table is not as it should be, so that a probe of rule {} "
                                                "could reach a controller or a tunnel, or change the switch's state",
                                                to_text(*unchecked))
                                  : "");
}

void Suspicions::tick() {
  // A hint is of no use before the rule has a probe.
  const bool is_ready = at_.can_probe() && at_.probes.stale_count() < std::max<size_t>(at_.pipeline.size() / 2, 1);
  while (is_ready && !listed_.empty() && network_.is_due(listed_.begin()->first))
    look_at(*listed_.extract(listed_.begin()).mapped());
  report_held_back();
  if (!at_.can_probe() || at_.route != RouteKind::kLocal || at_.overloaded_until > network_.now) entries_.clear();
  for (; !entries_.empty() && network_.is_due(at_.quiet_at); entries_.pop_front()) {
    if (!at_.urgent_pace.allows(network_.now)) return network_.wake_at(at_.urgent_pace.next_burst());
    const std::optional<Header> packet =
        draw_packet(Cube(entries_.front()), at_.probes.prober().vantages().at(0), network_.random);
    if (packet) at_.urgent_pace.spend(rounds_.try_packet(*packet));
  }
}

}  // namespace flowproof
