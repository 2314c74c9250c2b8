// Keeps up with what a switch itself lists, over a connection of our own, whoever changes it.
//
// With Intent::kListed that is what the switch should do, and goes into its pipeline. Otherwise it goes into
// Switch::listed, and only tells where to look.
//
// Rules come from Open vSwitch's flow monitor. That says nothing of groups, so those are asked for again whenever the
// switch says that one was changed, and four times a second besides. A deleted meter takes its rules along, which the
// flow monitor does tell. Without a flow monitor, the whole table is read again.
#pragma once

#include "openflow/flow_monitor.h"
#include "source/change_tracker.h"
#include "source/rule_source.h"

namespace flowproof {

class ListedRules final : public RuleSource {
 public:
  // Unless it `follows`, it reads only when asked to catch up.
  ListedRules(Network& network, ConnectionId connection, uint8_t version, Switch& at, RuleListener& listener,
              const ChangeTracker& tracker, bool follows);

  // Call once, when the connection's tables have been read.
  void start();
  // A message that the switch sent unasked. Those of other kinds are ignored.
  void take(ByteView message);
  void tick();
  // Reads all rules and groups again, as the pipeline that it keeps may be another now.
  void read_afresh();
  // The connection has ended.
  void abandon();
  // No change is known to be missing.
  bool is_current() const { return !is_paused_ && !is_behind_; }

  void catch_up(Handler then) override;
  bool is_prompt() const override { return has_monitor_; }
  Duration grace() const override;

 private:
  // One question to the switch, and its answer so far.
  struct Reading {
    bool with_rules = false;
    bool failed = false;
    Time began;
    uint64_t applied = 0;
    std::vector<SharedRule> rules;
    Bytes group_bytes;
    std::vector<Group> groups;
    std::vector<Handler> waiting;
  };

  Pipeline& target();
  void apply(const Delta& delta, bool restarts_timers);
  void take_update(openflow::FlowUpdate update);
  void read();
  void read_groups();
  void end_reading();

  Network& network_;
  ConnectionId connection_;
  uint8_t version_;
  Switch& at_;
  RuleListener& listener_;
  const ChangeTracker& tracker_;
  bool follows_;
  bool has_monitor_ = false;
  bool is_paused_ = false;
  bool is_behind_ = false;
  bool owes_rules_ = false;
  std::optional<Reading> reading_;
  std::vector<Handler> waiting_;  // for a reading that has not begun
  Time next_reading_ = Time::max();
  Bytes last_group_bytes_;
  openflow::ActionCache cache_;
};

}  // namespace flowproof
