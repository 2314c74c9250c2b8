// The complete search: it finds a probe, or shows that there is none, or runs out of budget.
//
// The solver proposes a packet; the machine runs it symbolically with and without the rule; if the outcomes agree,
// every packet with that path and those outcomes is ruled out, and the solver is asked again.
#pragma once

#include "probe/question.h"

namespace flowproof {

enum class Goal : uint8_t {
  kProbe,
  kHit,  // any packet that the rule takes
  // These two let earlier packets have left any state behind, and so give a yes or no, but no packet.
  kDifferenceWithState,
  kHitWithState,
};

struct Exploration {
  enum class End : uint8_t { kFound, kExhausted, kOutOfBudget };
  End end = End::kExhausted;
  Header packet;

  // What was met on the way.
  bool matched = false;
  bool hit = false;
  std::optional<Doubt> doubt;  // the gravest
  Obstacle obstacle = Obstacle::kNone;
  bool compared = false;  // some packet ran to its end both ways
  bool by_chance = false;
  bool by_learning = false;
  std::optional<GroupId> by_group;
  bool leaves_other_state = false;
  std::vector<const Rule*> stand_ins;  // rules that took a packet in the rule's place
};

// `cube` holds the input bits that every useful packet has. The solver leans toward `preferred`.
Exploration explore(const Pipeline& pipeline, const Question& question, const Vantage& vantage, const Cube& cube,
                    const Header& preferred, Goal goal, int64_t budget);

}  // namespace flowproof
