// All that watches one switch, and the one place through which its pipeline's changes reach them.
#pragma once

#include "confirm/confirmer.h"
#include "confirm/postponed_drops.h"
#include "route/catch_rules.h"
#include "rules/rule_watch.h"

namespace flowproof {

class SwitchMonitor final : public RuleListener {
 public:
  SwitchMonitor(Network& network, ProbeSender& sender, Switch& watched);

  Switch& at;
  CatchRules catch_rules;
  RuleWatch rules;
  Confirmer confirmer;

  // The connection that we would probe through, whether or not another instance watches the switch.
  std::optional<ConnectionId> writable;
  Time left_at;
  bool is_removed = false;  // it was a bridge of this machine, and is no more
  Time next_read_back;

  void note(const Delta& delta, bool restarts_timers) override;
  void note_made(const Delta& delta, bool restarts_timers) override;
  void note_listed(const Delta& delta) override { rules.suspicions.note_listed(delta); }
  bool note_command(const Command& command) override { return catch_rules.note_command(command); }
  void mend_own_rules() override { catch_rules.mend(); }
  std::optional<Rule> postponed(const Rule& drop) const override { return postponed_drop(at, drop); }

  // Makes the pipeline hold these, keeping the rules that it has already.
  void replace_tables(const std::vector<openflow::FlowRecord>& flows, const std::vector<Group>& groups);
  // Expects these again, from before a restart, though the switch may not list them.
  void recall(const Remembered& before);
  void expire(const Rule* rule);
  void set_ports(std::map<Port, openflow::PortInfo> ports);
  void set_miss(Miss miss);
  void refresh_vantages();
  void tick();
  // Leaves the controller's rules as it meant them.
  void stop() { drops_.finish_all(); }

 private:
  // A flow command of our own making. It is declined if the controller has sent a change that we have not seen yet.
  void send_command(const std::string& text, std::function<void()> if_declined = {});

  Network& network_;
  ProbeSender& sender_;
  PostponedDrops drops_;
  bool ports_changed_ = false;
};

}  // namespace flowproof
