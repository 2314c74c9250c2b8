#include "traffic/path_faults.h"

#include <fmt/core.h>

#include "traffic/path_json.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr size_t kMaxCases = 1024;
// A switch that stalls looks like one that drops, until the packets come out after all.
constexpr Duration kLongestStall = 1s;
constexpr Duration kQuietForRecovery = 5s;
constexpr Duration kForgetAfter = 5min;

// The next connection between the same two programs counts as the same flow.
Header flow_of(Header packet) {
  for (const Slice slice : {field::kSrcPort, field::kTcpFlags, field::kIpTtl, field::kEcn}) packet.set(slice, 0);
  return packet;
}

}  // namespace

bool PathFaults::note_wrong(const Sighting& sighting, Stray stray) {
  const Key key(sighting.at, sighting.rule);
  const bool is_new = !cases_.contains(key);
  if (is_new && cases_.size() == kMaxCases) return false;
  Case& one = cases_[key];
  if (is_new) {
    one.rule = network_.switches.at(sighting.at).pipeline.share(sighting.rule);
    one.flow = flow_of(sighting.packet);
    one.route = sighting.route;
    one.first_wrong = network_.now;
  }
  ++one.wrong;
  one.wrong_for_certain += static_cast<size_t>(!stray.may_be_congestion);
  one.last_wrong = network_.now;
  one.right_of_flow = 0;
  if (flow_of(sighting.packet) == one.flow) one.last_wrong_of_flow = network_.now;
  if (one.fault == 0 && (is_new || !stray.may_be_congestion)) one.stray = std::move(stray);
  next_round_ = network_.now;
  return is_new;
}

void PathFaults::note_right(const Sighting& sighting) {
  const auto found = cases_.find({sighting.at, sighting.rule});
  if (found == cases_.end()) return;
  Case& one = found->second;
  const bool is_its_flow = flow_of(sighting.packet) == one.flow;
  // The fault may be in an earlier table, which other packets come through by other rules.
  if (is_its_flow || sighting.route == one.route) one.last_right = network_.now;
  if (!is_its_flow) return;
  ++one.right_of_flow;
  if (one.fault == 0 && one.wrong_for_certain == 0) cases_.erase(found);
}

bool PathFaults::is_established(const Case& one) const {
  if (one.wrong_for_certain >= 2) return true;
  // Where other packets of the rule get through, only a flow that stays lost is more than bad luck.
  const bool lasts = one.last_right < one.first_wrong || one.last_wrong_of_flow >= one.first_wrong + kLongestStall;
  return one.wrong >= 3 && lasts && network_.now >= one.first_wrong + kLongestStall;
}

void PathFaults::close(const Key& key, Recovery why) {
  if (const auto closed = cases_.extract(key)) network_.faults.close(closed.mapped().fault, why);
}

void PathFaults::note_change(const Switch& at, const Delta& delta) {
  for (const Delta::RuleChange& change : delta.rules) {
    if (!change.before || !cases_.contains({at.id, change.before.get()})) continue;
    if (change.changes_forwarding()) {
      close({at.id, change.before.get()}, change.after ? Recovery::kRuleChanged : Recovery::kNotExpected);
      continue;
    }
    auto moved = cases_.extract({at.id, change.before.get()});
    moved.key().second = change.after.get();
    moved.mapped().rule = change.after;
    cases_.insert(std::move(moved));
  }
}

void PathFaults::tick() {
  if (cases_.empty() || !network_.is_due(next_round_)) return;
  next_round_ = network_.now + 100ms;
  network_.wake_at(next_round_);
  std::vector<std::pair<Key, Recovery>> over;
  for (auto& [key, one] : cases_) {
    const Duration quiet = network_.now - one.last_wrong;
    const bool works =
        one.right_of_flow >= 3 ? quiet >= kLongestStall : one.last_right > one.last_wrong && quiet >= kQuietForRecovery;
    if (!network_.switches.contains(key.first) || (one.fault != 0 && !network_.faults.is_open(one.fault)) ||
        quiet >= kForgetAfter) {
      over.emplace_back(key, Recovery::kNoStrays);
    } else if (works) {
      over.emplace_back(key, Recovery::kGoesRight);
    } else if (one.fault == 0 && is_established(one)) {
      one.fault = network_.faults.open({.kind = FaultKind::kPath,
                                        .at = &network_.switches.at(key.first),
                                        .rule = one.rule,
                                        .subject = "traffic of " + rule_or_miss_text(one.rule.get()),
                                        .fields = one.stray.fields},
                                       one.stray.summary);
    }
  }
  for (const auto& [key, why] : over) close(key, why);
}

}  // namespace flowproof
