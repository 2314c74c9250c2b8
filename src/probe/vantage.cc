#include "probe/vantage.h"

namespace flowproof {
namespace {

// Whether a live emission comes back to us; otherwise, whether it is harmless.
std::pair<bool, Obstacle> fate_of(const Emission& emission, const LiveLimits& limits) {
  if (emission.port == port::kController) {
    const action::Controller* how = emission.controller;
    if (how != nullptr && how->controller_id == limits.own_controller_id) return {true, Obstacle::kNone};
    const bool plain = how == nullptr || (how->controller_id == 0 && !how->pause && how->reason == 1);
    const bool ours = plain && limits.may_reach_controller && emission.max_length >= limits.least_controller_length;
    return {ours, ours ? Obstacle::kNone : Obstacle::kReachesController};
  }
  if (emission.port == port::kNone) return {false, Obstacle::kDoubt};
  const auto found = limits.catchers.find(emission.port);
  if (found == limits.catchers.end() && limits.is_hooked) return {false, Obstacle::kUnhookedPort};
  if (found == limits.catchers.end()) return {false, limits.may_reach_hosts ? Obstacle::kNone : Obstacle::kHostPort};
  const Catcher& catcher = found->second;
  const Header& header = emission.header;
  if ((header.get(field::kInnerVlanPresent) != 0 && !limits.is_hooked) || matches_any(catcher.contested, header)) {
    return {false, Obstacle::kTagLost};
  }
  if (matches_any(catcher.caught, header)) return {true, Obstacle::kNone};
  return {false, matches_any(catcher.filtered, header) ? Obstacle::kNone : Obstacle::kTagLost};
}

std::strong_ordering compare(const Emission& a, const Emission& b, const Vantage& vantage) {
  if (const auto order = std::pair(a.port, a.undefined_group) <=> std::pair(b.port, b.undefined_group); order != 0)
    return order;
  const auto words = static_cast<ptrdiff_t>(vantage.tunnels ? kInputWords : kWireWords);
  const auto order = std::lexicographical_compare_three_way(a.header.words.begin(), a.header.words.begin() + words,
                                                            b.header.words.begin(), b.header.words.begin() + words);
  if (order != 0 || vantage.live) return order;
  const auto message = [](const Emission& emission) {
    const action::Controller* how = emission.controller;
    return how == nullptr ? std::pair(uint16_t{0}, std::string_view())
                          : std::pair(how->controller_id, std::string_view(how->userdata));
  };
  return message(a) <=> message(b);
}

Obstacle first_obstacle(const Run& run, const Vantage& vantage, Obstacle tolerated) {
  if (run.doubt) return Obstacle::kDoubt;
  if (!vantage.live) return Obstacle::kNone;
  const LiveLimits& limits = *vantage.live;
  if (run.learns || run.reads_learned) return Obstacle::kLearning;
  if (run.commits_any && !limits.may_commit) return Obstacle::kCommit;
  if (run.metered) return Obstacle::kMeter;
  if (run.switch_specific && !limits.is_open_vswitch) return Obstacle::kSwitchSpecific;
  for (const Emission& emission : run.emissions) {
    const Obstacle obstacle = fate_of(emission, limits).second;
    if (obstacle != Obstacle::kNone && obstacle != tolerated) return obstacle;
  }
  return Obstacle::kNone;
}

}  // namespace

Obstacle obstacle_in(const Run& run, const Vantage& vantage) { return first_obstacle(run, vantage, Obstacle::kNone); }

Obstacle obstacle_in_absence(const Run& run, const Vantage& vantage) {
  const bool is_hooked = vantage.live && vantage.live->is_hooked;
  return first_obstacle(run, vantage, is_hooked ? Obstacle::kReachesController : Obstacle::kNone);
}

std::string_view describe(Obstacle obstacle) {
  switch (obstacle) {
    case Obstacle::kHostPort: return "a probe would leave toward a host, with the rule or without it";
    case Obstacle::kTagLost:
      return "the next switch would not catch a probe: it is out of reach, or the tag is rewritten, hidden or "
             "contested";
    case Obstacle::kReachesController:
      return "a probe would be sent to a controller in a way that cannot be intercepted";
    case Obstacle::kLearning: return "a probe would meet learn or NORMAL";
    case Obstacle::kCommit: return "a probe would leave an entry in the connection tracker";
    case Obstacle::kMeter: return "a meter may drop a probe";
    case Obstacle::kSwitchSpecific: return "switches differ on a table miss with actions in the action set";
    case Obstacle::kShunnedRule: return "a probe would pass a rule that is faulty or has an idle timeout";
    case Obstacle::kUnhookedPort: return "a probe would leave by a patch port or a tunnel, with the rule or without it";
    case Obstacle::kNoHookedWayIn: return "no packet that may be sent from a hooked port shows it at a port that is up";
    default: return "no tagged packet from a port that can inject shows it";
  }
}

Outcomes outcomes_of(const Run& run, const Vantage& vantage) {
  Outcomes outcomes(std::max<size_t>(run.choices.size(), 1));
  for (size_t i = 0; i < outcomes.size(); ++i) {
    Outcome& outcome = outcomes[i];
    for (uint32_t index = 0; index < run.emissions.size(); ++index) {
      const Emission& emission = run.emissions[index];
      const bool happens =
          !emission.by_chance || (i < run.choices.size() && std::ranges::binary_search(run.choices[i], index));
      if (happens && (!vantage.live || fate_of(emission, *vantage.live).first)) outcome.push_back(&emission);
    }
    std::sort(outcome.begin(), outcome.end(),
              [&](const Emission* a, const Emission* b) { return compare(*a, *b, vantage) < 0; });
  }
  return outcomes;
}

bool look_alike(const Outcome& a, const Outcome& b, const Vantage& vantage) {
  return std::ranges::equal(a, b, [&](const Emission* x, const Emission* y) { return compare(*x, *y, vantage) == 0; });
}

bool may_be_silent(const Outcomes& outcomes) {
  return std::ranges::any_of(outcomes, [](const Outcome& outcome) { return outcome.empty(); });
}

Contrast contrast(const Outcomes& a, const Outcomes& b, const Vantage& vantage) {
  size_t shared = 0;
  bool learned = false;
  bool undefined = false;
  for (const auto& [ours, theirs] : {std::pair(&a, &b), std::pair(&b, &a)}) {
    for (const Outcome& outcome : *ours) {
      learned |= std::ranges::find(outcome, port::kNormal, &Emission::port) != outcome.end();
      undefined |= std::ranges::find(outcome, port::kNone, &Emission::port) != outcome.end();
      shared += static_cast<size_t>(
          std::ranges::any_of(*theirs, [&](const Outcome& other) { return look_alike(outcome, other, vantage); }));
    }
  }
  if (shared == a.size() + b.size()) return Contrast::kSame;
  if (undefined) return Contrast::kByGroup;
  if (learned) return Contrast::kByLearning;
  return shared == 0 ? Contrast::kDiffer : Contrast::kByChance;
}

}  // namespace flowproof
