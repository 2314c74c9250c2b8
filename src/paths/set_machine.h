// What a switch does to a set of packets, at a cost that follows its rules and not the ways through them.
//
// All packets move through the tables together. Those that wait for the same table are joined where their states allow
// (flock.h), divided by that table, and run in one lot for each list of actions. The interpreter's machine says what
// an action does to a header. Only the order of things is written here once more: tables, clones, groups and ct.
#pragma once

#include "paths/crossing.h"
#include "paths/flock_lookup.h"

namespace flowproof::flocking {

// It remembers what it has worked out, so no rule may change while it lives.
class SetMachine {
 public:
  struct Options {
    size_t max_steps = SIZE_MAX;  // lookups of flocks; packets that are still on their way then end as unknown
    bool may_abridge = false;
    PathDetail detail = PathDetail::kEverything;
  };

  Crossing run(const Fabric::Node& node, SwitchModel& model, const HeaderSet& packets, const Incoming& incoming,
               const Options& options);

 private:
  class Pass;

  WordPool pool_;
  FlockLookup lookup_;
};

}  // namespace flowproof::flocking
