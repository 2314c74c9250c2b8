// What one pass found on one switch, and how its rules are counted.
#pragma once

#include "network/switch.h"
#include "probe/diagnosis.h"
#include "rules/probe_cover.h"

namespace flowproof {

struct SwitchAudit {
  std::string name;
  std::string dp_id;
  RouteKind route = RouteKind::kNone;
  std::vector<RuleFault> faults;
  std::vector<RecoveredRule> table;
  size_t rules = 0;
  size_t proved = 0;
  std::map<std::string, size_t> unproved;  // by reason
  bool is_unprobed = false;                // it has provable rules, and none of them could be probed
  size_t held_back = 0;                    // rules whose probes the switch's own table makes unsafe
  size_t probes = 0;                       // distinct packets
  size_t detection_probes = 0;
  Duration detection_time{};
  Duration total_time{};
  std::vector<bool> repaired;  // for each fault, if repairs were asked for
  std::set<std::string> degradations;
};

// The probe that was sent to prove a rule.
struct OwnProbe {
  enum class Result : uint8_t { kUnclear, kHeldBack, kRight, kWrong };
  Header packet;
  Result result = Result::kUnclear;
  bool is_silent = false;          // it was right by not being seen
  std::optional<RuleProbe> spare;  // the rule's own, while another rule's stands in for it
};
using OwnProbes = std::map<const Rule*, std::shared_ptr<OwnProbe>>;

constexpr const char* kChangedMeanwhile = "the controller changed it during the audit";

// Why a rule of `snapshot` is not proved; null if it is. A rule is proved only if its probe came back right, and
// would not have done so for another reason: `faulty` are the rules that do not work.
std::optional<std::string> why_unproved(const Switch& at, const Pipeline& snapshot, const Rule& rule,
                                        const OwnProbes& probes, const std::set<const Rule*>& faulty);
// Whether the probe leaves its rule in doubt, by failing or by passing one of the `faulty` rules.
bool is_inconclusive(const Switch& at, const Pipeline& snapshot, const Rule& rule, const OwnProbe& probe,
                     const std::set<const Rule*>& faulty);
// Whether `flowproof probes` would call one of its rules provable.
bool has_provable_rule(const Switch& at);

}  // namespace flowproof
