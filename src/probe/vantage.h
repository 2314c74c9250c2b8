// Where probes can enter a switch, and what of their fate can be seen.
#pragma once

#include <map>
#include <vector>

#include "model/run.h"

namespace flowproof {

// What the switch at the far end of a link does with what we send it.
struct Catcher {
  std::vector<Match> caught;     // comes back to us
  std::vector<Match> filtered;   // is dropped by our rules
  std::vector<Match> contested;  // may be taken by a rule of the controller's instead

  bool operator==(const Catcher&) const = default;
};

// In a live network a probe must also do no harm.
struct LiveLimits {
  std::map<Port, Catcher> catchers;  // every other port may lead to a host
  bool may_reach_hosts = false;
  bool may_commit = false;           // to the connection tracker
  bool may_reach_controller = true;  // because we are in its path, and take our packets out
  bool is_open_vswitch = false;
  uint16_t least_controller_length = 0;  // a packet-in cut shorter than this would not be known for ours

  std::optional<uint16_t> own_controller_id;  // what rules send to it comes to us alone
  bool is_hooked = false;  // the catchers are hooks on the switch's own ports, which know a probe whatever its header

  bool operator==(const LiveLimits&) const = default;
};

struct Vantage {
  std::vector<Port> in_ports;
  size_t preferred_ports = 0;  // the first so many are better than the rest
  Match tag;                   // every probe matches this
  std::vector<Match> avoid;    // and none of these
  bool tunnels = false;        // every port may be a tunnel: tunnel fields are ours to choose, and can be seen
  std::optional<LiveLimits> live;

  bool operator==(const Vantage&) const = default;
};

// Why a run makes no probe.
enum class Obstacle : uint8_t {
  kNone,
  kDoubt,
  kHostPort,
  kTagLost,
  kReachesController,
  kLearning,
  kCommit,
  kMeter,
  kSwitchSpecific,
  kShunnedRule,
  kUnhookedPort,
  kNoHookedWayIn,
};

Obstacle obstacle_in(const Run& run, const Vantage& vantage);
// For what a probe would do if its rule were absent. Behind hooks it may then go to a controller, as the rule's real
// packets would: the switch's own table is known there, and no probe is sent while that lacks the rule.
Obstacle obstacle_in_absence(const Run& run, const Vantage& vantage);
std::string_view describe(Obstacle obstacle);

// The emissions that would be seen, in a fixed order. It points into its run.
using Outcome = boost::container::small_vector<const Emission*, 4>;
// One of these happens; without select groups there is only one.
using Outcomes = boost::container::small_vector<Outcome, 1>;
Outcomes outcomes_of(const Run& run, const Vantage& vantage);
bool look_alike(const Outcome& a, const Outcome& b, const Vantage& vantage);
bool may_be_silent(const Outcomes& outcomes);

enum class Contrast : uint8_t {
  kDiffer,  // for certain
  kSame,
  kByChance,    // only if a select group picks the right bucket
  kByLearning,  // depending on what NORMAL has learned
  kByGroup,     // depending on a group that is not defined
};
Contrast contrast(const Outcomes& a, const Outcomes& b, const Vantage& vantage);

}  // namespace flowproof
