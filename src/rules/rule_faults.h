// The faulty rules of one switch: from a failed probe to one `fault` event, and from there to `recovered`.
#pragma once

#include "rules/fault_report.h"
#include "rules/live_diagnosis.h"
#include "rules/probe_cover.h"
#include "rules/recheck.h"

namespace flowproof {

// For a provable rule whose probe may not be sent: the fault, if the switch does not list the rule as it should.
std::optional<RuleFault> fault_in_table(const Switch& at, const Rule* rule);

class RuleFaults {
 public:
  // `send` passes a flow command of ours to the switch.
  RuleFaults(Network& network, Switch& at, ProbeRetry& retry, Recheck& recheck, Expiry& expiry,
             std::function<void(const std::string&)> send)
      : network_(network), at_(at), retry_(retry), recheck_(recheck), expiry_(expiry), send_(std::move(send)) {}

  // One probe of the rule did not fare as it should.
  void suspect(const SharedRule& rule, const Header& packet, size_t vantage);
  // A fault that has been diagnosed and rechecked. From now on it is watched and, if that is asked for, repaired.
  void open(RuleFault fault, const std::vector<std::string>& diff);
  // The switch no longer lists a rule that it had before we were restarted.
  void note_lost(const SharedRule& rule);
  bool is_open(const Rule* rule) const { return open_.contains(rule); }
  // Whether the rule is being looked into, or is known to be wrong.
  bool is_busy_with(const Rule* rule) const { return suspects_.contains(rule) || open_.contains(rule); }
  // `is_sent` is false for rules that were only read back.
  void note(const Delta& delta, bool is_sent = true);
  void note_new_vantages();
  void tick();
  // Whether some fault may yet be mended, or be found to be.
  bool is_repairing() const;

 private:
  struct Failure {
    SharedRule rule;
    Observation observation;
  };
  struct OpenFault {
    RuleFault fault;
    std::optional<Fault> report;  // null if it is only a consequence of another
    FaultId id = 0;               // it is closed while the switch is away, and opened again if the rule still fails
    Time opened;
    Time next_check;
    bool checking = false;
    bool by_dump = false;  // so there may be no probe to show that it is back
    unsigned passes = 0;
    unsigned repairs = 0;
    bool may_repair = true;  // it has been checked since the last repair
    Time next_repair;
  };

  void drop_explained_failures();
  void start_diagnosis();
  std::vector<RuleProbe> probes_on_the_way(const std::vector<Failure>& failures) const;
  void end_diagnosis();
  void close(const Rule* rule, Recovery why);
  void close_pending();
  bool renew_witness(OpenFault& open);
  void take_check(const SharedRule& rule, const Observation& witness, const std::optional<Fate>& fate);
  void check(OpenFault& open);
  void check_dump(OpenFault& open);
  void repair(OpenFault& open);
  Header retag(Header packet, size_t vantage) const;
  void set_faulty(const Rule* rule, bool faulty);

  Network& network_;
  Switch& at_;
  ProbeRetry& retry_;
  Recheck& recheck_;
  Expiry& expiry_;
  std::function<void(const std::string&)> send_;
  std::map<const Rule*, SharedRule> suspects_;
  std::vector<Failure> failures_;  // established, and waiting for a diagnosis
  std::vector<Failure> diagnosed_;
  std::optional<LiveDiagnosis> diagnosis_;
  unsigned spoilt_in_a_row_ = 0;
  std::map<const Rule*, OpenFault> open_;
  Time next_round_;
  std::vector<std::pair<const Rule*, Recovery>> to_close_;  // found to be over, while the open ones were gone through
};

}  // namespace flowproof
