// The properties that are judged when the network is quiet, and users' own.
#include <fmt/core.h>

#include "modelcheck/model.h"

namespace flowproof::check {
namespace {

// How often sleeping threads may wake, beyond their bound, to finish what they may have put off.
constexpr uint8_t kMaxLingering = 2;

std::string ip_text(uint32_t ip) {
  return fmt::format("{}.{}.{}.{}", ip >> 24, (ip >> 16) & 255, (ip >> 8) & 255, ip & 255);
}

std::string unpaid(const Scenario& scenario, uint64_t debt) {
  if (debt >> 32 == 0) return packet_name(scenario, debt) + " is never delivered";
  return fmt::format("the ARP request of {} for {} is never answered", ip_text(debt >> 32), ip_text(debt));
}

}  // namespace

Id Model::post(Id before, Id id) {
  return postings_.get(pair_of(before, id), [&] {
    const LedgerEntry& entry = catalog().ledger_entries[id];
    Ledger next = catalog().ledgers[before];
    next.owed.insert(entry.owed.begin(), entry.owed.end());
    next.settled.insert(entry.settled.begin(), entry.settled.end());
    if (next.after_failure) next.settled.insert(entry.owed.begin(), entry.owed.end());
    if (next.after_move) next.excused_by_move.insert(entry.owed.begin(), entry.owed.end());
    if (entry.sends) next.lingered = 0;
    return catalog().ledgers.add(next);
  });
}

std::vector<Finding> Model::unfinished_business(const State& state) const {
  std::vector<Finding> findings;
  const Ledger& now = ledger(state);
  for (const Property property : {Property::kNoBlackHoles, Property::kNoBlackHolesMobile}) {
    const auto debt = std::ranges::find_if(now.owed, [&](uint64_t one) {
      return !now.settled.contains(one) && (property == Property::kNoBlackHoles || !now.excused_by_move.contains(one));
    });
    if (scenario().checks(property) && debt != now.owed.end()) {
      findings.push_back(violation_of(property, unpaid(scenario(), *debt)));
    }
  }
  if (!scenario().checks(Property::kNoForgottenPackets)) return findings;
  for (size_t node = 0; node < layout().switches.size(); ++node) {
    const auto& buffers = catalog().switches[state[layout().switches[node].state]].buffers;
    if (buffers.empty()) continue;
    const std::string& name = scenario().topology.switches[node];
    const std::string what = packet_name(scenario(), catalog().packets[buffers.begin()->second.packet].serial);
    findings.push_back(
        violation_of(Property::kNoForgottenPackets, fmt::format("{} is left in a buffer of {}", what, name), name));
  }
  return findings;
}

bool Model::may_linger(const State& state) const {
  return catalog().controllers[state[Layout::kController]].timers.sleeping && ledger(state).lingered < kMaxLingering;
}

void Model::judge(Transition& transition) {
  if (may_linger(transition.state)) return;
  for (const Finding& finding : unfinished_business(transition.state)) {
    transition.findings.push_back(catalog().findings.add(finding));
  }
}

Model::Watched Model::interned(const Watcher::Verdict& verdict) {
  Watched result{.state = verdict.state};
  for (const Finding& finding : verdict.findings) result.findings.push_back(catalog().findings.add(finding));
  return result;
}

void Model::watch(Transition& transition, bool quiet) {
  Id& own = transition.state[Layout::kWatcher];
  const auto heed = [&](const Watched& watched) {
    transition.findings.insert(transition.findings.end(), watched.findings.begin(), watched.findings.end());
    return watched.state;
  };
  for (const Id all : transition.observations) {
    const Id wanted = filtered_.get(all, [&] {
      std::vector<Observation> kept = catalog().observations[all];
      std::erase_if(kept,
                    [&](const Observation& one) { return (interests_.kinds >> static_cast<int>(one.kind) & 1) == 0; });
      return catalog().observations.add(kept);
    });
    if (wanted == 0) continue;
    own = heed(observed_.get(pair_of(own, wanted), [&] {
      return interned(watcher_->observe(own, catalog(), catalog().observations[wanted]));
    }));
  }
  const bool rests = quiet && interests_.quiet;
  if (!interests_.steps && !rests) return;
  View view{.application = catalog().controllers[transition.state[Layout::kController]].application};
  for (const Layout::Switch& slots : layout().switches) view.switches.push_back(transition.state[slots.state]);
  const Id seen = catalog().views.add(view);
  const auto inspect = [&](Memo<Watched>& memo, bool at_rest) {
    return heed(
        memo.get(pair_of(own, seen), [&] { return interned(watcher_->inspect(own, catalog(), view, at_rest)); }));
  };
  if (interests_.steps && has_joined(transition.state)) own = inspect(stepped_, false);
  // What this changes is not kept: the reduction keeps every quiet state, but not every way to it.
  if (rests) inspect(rested_, true);
}

}  // namespace flowproof::check
