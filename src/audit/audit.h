// One pass over a running network from beside its controller.
//
// Each switch goes through stages: its probes are searched for, a covering set is sent, and those that fail are
// diagnosed. The recheck and the repair of what is found are the monitor's own.
#pragma once

#include "audit/switch_audit.h"
#include "rules/rule_watch.h"

namespace flowproof {

struct AuditOptions {
  size_t batch = 4096;        // probes between two looks at the results
  bool from_scratch = false;  // diagnosis first forgets what detection saw
  bool diagnoses = false;
  bool postcards = false;  // a second pass, with the rules instrumented
  // What the datapath had cached when we began, by bridge. A probe goes through each entry.
  std::map<std::string, std::vector<Match>> cache_entries;
};

class Audit {
 public:
  Audit(Network& network, const AuditOptions& options, const std::vector<RuleWatch*>& switches);

  // Call after each step. Returns false once it is done. Throws Error if a switch stops answering.
  bool advance();
  // Call before the monitor stops: takes back what postcards changed.
  void abandon();
  bool is_done() const { return progress() == jobs_.size(); }
  std::vector<SwitchAudit> results() const;
  // How many switches are done.
  size_t progress() const;

 private:
  enum class Stage : uint8_t {
    kSearching,
    kDetecting,
    kDiagnosing,
    kRechecking,
    kRepairing,
    kInstrumenting,
    kReadingInstrumented,
    kRestoring,
    kReadingRestored,
    kDone
  };
  struct Job {
    RuleWatch* watch = nullptr;
    Stage stage = Stage::kSearching;
    // The rules as they were when the probes went out. The controller may change the switch's pipeline meanwhile.
    std::unique_ptr<Pipeline> snapshot;
    std::optional<LiveDiagnosis> diagnosis;
    OwnProbes own_probes;
    SwitchAudit result;
    std::optional<SwitchAudit> plain_result;  // during the pass with postcards
    std::unique_ptr<Pipeline> instrumented;
    Pipeline proved;  // in the pass before that
    Time started;
    Time stage_began;

    uint64_t tables_read = 0;
    unsigned attempts = 0;
    std::shared_ptr<std::vector<std::optional<bool>>> standing;  // for each fault; null until its recheck is over
  };

  void advance(Job& job);
  bool can_start(const Job& job);
  void start_diagnosis(Job& job, bool detecting);
  static void ask_about_rules(Job& job);
  static void ask_for_proof(Job& job, const RuleProbe& probe, std::vector<std::shared_ptr<OwnProbe>> proofs);
  // Sends the own probes of the rules that a shared one has left in doubt. Returns whether there are any.
  static bool split_cover(Job& job);
  void ask_about_cache(Job& job);
  void conclude(Job& job);
  static void recheck(Job& job);
  void end_recheck(Job& job);
  void await_repairs(Job& job);
  // The rest is in audit_postcards.cc.
  void finish_pass(Job& job);
  void reread(Job& job, Stage then);
  void take_reading(Job& job);
  void instrument(Job& job);
  void restore(Job& job);

  Network& network_;
  AuditOptions options_;
  std::vector<Job> jobs_;
};

}  // namespace flowproof
