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
  if (intended != nullptr && (listed == nullptr || !listed->actions->same_as(*intended->actions))) {
    rounds_.hurry(at_.pipeline.share(intended));
    held_back_.push_back(at_.pipeline.share(intended));
  }
  if (intended != nullptr || listed == nullptr) return;
  size_t hurried = 0;
  for (const Rule* rule : at_.pipeline.table(entry.table).overlapping(Cube(entry.match), 0)) {
    if (rule->priority <= entry.priority && hurried++ < kMostOverlaps) rounds_.hurry(at_.pipeline.share(rule));
  }
}

// Such a rule gets no verdict, and the operator must know.
void Suspicions::report_held_back() {
  if (held_back_.empty() || !at_.can_probe() || !network_.is_due(next_report_)) return;
  next_report_ = network_.now + std::chrono::milliseconds(200);
  std::ranges::sort(held_back_);
  held_back_.erase(std::ranges::unique(held_back_).begin(), held_back_.end());
  std::erase_if(held_back_, [&](const SharedRule& rule) {
    const ProbeSet::Entry* entry = at_.probes.find(rule.get());
    return entry == nullptr || entry->verdict != Verdict::kProvable || retry_.may_send(entry->packet());
  });
  network_.set_degraded(at_, "table_differs", !held_back_.empty(),
                        held_back_.empty()
                            ? ""
                            : fmt::format("the switch does not list rule {} as it should, and a probe of it could "
                                          "reach a controller or a tunnel, or change the switch's state",
                                          to_text(*held_back_[0])));
}

void Suspicions::tick() {
  while (!listed_.empty() && network_.is_due(listed_.begin()->first))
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
