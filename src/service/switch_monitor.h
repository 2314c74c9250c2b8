// All that watches one switch, and the one place through which its pipeline's changes reach them.
#pragma once

#include "confirm/confirmer.h"
#include "route/catch_rules.h"
#include "rules/probe_rounds.h"
#include "rules/saved_rules.h"

namespace flowproof {

class SwitchMonitor {
 public:
  SwitchMonitor(Network& network, ProbeSender& sender, Switch& watched);
  SwitchMonitor(const SwitchMonitor&) = delete;
  SwitchMonitor& operator=(const SwitchMonitor&) = delete;

  Switch& at;
  CatchRules catch_rules;
  ProbeRetry retry;
  Expiry expiry;
  RuleFaults faults;
  ProbeRounds rounds;
  Confirmer confirmer;
  SavedRules saved_rules;
  // The connection that we would probe through, whether or not another instance watches the switch.
  std::optional<ConnectionId> writable;
  uint64_t changes_seen = 0;
  // The last change of the probing connection that is in the pipeline. A command of ours must not overtake a later one.
  uint64_t applied = 0;
  Time left_at;
  uint64_t tables_read = 0;
  bool needs_read_back = false;
  Time next_read_back;

  // The pipeline has been changed so.
  void note(const Delta& delta, bool restarts_timers = true);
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
  void stop();

  // A flow command of our own making. It is declined if the controller has sent a change that we have not seen yet.
  void send_command(const std::string& text, std::function<void()> if_declined = {});
  // Drop-postponing: the rule as it is installed at first, if it can be. The next switch drops what it sends.
  std::optional<Rule> postponed(const Rule& drop) const;

 private:
  void finish_drops();
  void send_final_drop(const SharedRule& drop);

  Network& network_;
  bool ports_changed_ = false;
  std::vector<SharedRule> drops_to_finish_;
  std::vector<SharedRule> declined_drops_;
};

}  // namespace flowproof
