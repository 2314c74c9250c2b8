// What one action does to a flock, by the interpreter's own machine. Where the machine tests a bit on which the
// packets differ, the flock splits, and the action is run anew for the others.
#pragma once

#include <functional>

#include "paths/flock.h"

namespace flowproof::flocking {

// What a ct action has told the connection tracker: the zone, mark and label in `header`.
struct Commitment {
  SetHeader header;
  bool translated = false;

  bool operator==(const Commitment&) const = default;
};

struct Surroundings {
  bool in_clone = false;
  bool in_bucket = false;
  const Commitment* earlier = nullptr;  // the last that these packets made in the zone of this ct action
};

struct Effect {
  bool goes_on = true;  // with the rest of its action list
  bool overran = false;
  std::string unknown;  // if not empty, the rest means nothing
  std::vector<std::pair<Port, SetHeader>> sent;
  // Of a ct action. If the packets differ in their zone, these two have zero for it.
  std::optional<Commitment> commitment;
  std::optional<Flock::Packet> tracked;  // as it goes to the action's table
};

using TakeEffect = std::function<void(Flock&, Effect&)>;

// Calls `take` for each part of the flock, as it is afterwards. Not for outputs, but to the controller; nor
// for actions that may lead to a lookup, but ct.
void run_action(const Pipeline& pipeline, const Action& action, Flock flock, const Surroundings& around,
                const TakeEffect& take);
// The same for the recirculation that a select group needs.
void recirculate(const Pipeline& pipeline, Flock flock, const Surroundings& around, const TakeEffect& take);

}  // namespace flowproof::flocking
