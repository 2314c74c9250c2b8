// Where a switch's intended rules come from. A source keeps the switch's pipeline as it should be, and tells a listener
// what has changed.
#pragma once

#include "network/network.h"

namespace flowproof {

// Open vSwitch goes through its cache at least twice a second.
constexpr Duration kSlowestCache = std::chrono::milliseconds(900);

class RuleSource {
 public:
  // With false if the switch did not answer.
  using Handler = std::function<void(bool caught_up)>;

  RuleSource() = default;
  RuleSource(const RuleSource&) = delete;
  RuleSource& operator=(const RuleSource&) = delete;
  virtual ~RuleSource() = default;

  // Calls `then` once the pipeline holds every change that the switch has been given by now. No alarm is raised before.
  virtual void catch_up(Handler then) = 0;
  // Whether it hears of each change as it is made. If not, one may come and go between two calls of catch_up().
  virtual bool is_prompt() const = 0;
  // For how long after a change a probe may still meet the old state, since nothing has confirmed the change.
  virtual Duration grace() const = 0;
};

class RuleListener {
 public:
  RuleListener() = default;
  RuleListener(const RuleListener&) = delete;
  RuleListener& operator=(const RuleListener&) = delete;
  virtual ~RuleListener() = default;

  // The pipeline has been changed so, by a message that we relay.
  virtual void note(const Delta& delta, bool restarts_timers) = 0;
  // Likewise, by a change that the switch has made already.
  virtual void note_made(const Delta& delta, bool restarts_timers) = 0;
  // What the switch lists has changed so, and what it should have has not.
  virtual void note_listed(const Delta& delta) = 0;

  // Whether a command of the controller's changes or removes a rule of ours. If so, call mend_own_rules() after it.
  virtual bool note_command(const Command& command) = 0;
  virtual void mend_own_rules() = 0;
  // Drop-postponing: the rule as it is to be installed at first, if it can be.
  virtual std::optional<Rule> postponed(const Rule& drop) const = 0;
};

}  // namespace flowproof
