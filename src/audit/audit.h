// One pass over a running network from beside its controller. It drives a Monitor whose connections are its own.
#pragma once

#include "openflow/dump.h"
#include "service/monitor.h"

namespace flowproof {

struct AuditOptions {
  std::vector<std::string> names;                        // of the switches on connections 1, 2, …
  std::map<std::string, openflow::SwitchDump> expected;  // by name; the others are held to their own dumps
  size_t batch = 4096;                                   // probes between two looks at the results
  bool from_scratch = false;                             // diagnosis first forgets what detection saw
  bool diagnoses = false;
  bool postcards = false;  // a second pass, with the rules instrumented
};

struct SwitchAudit {
  std::string name;
  std::string dp_id;
  std::vector<RuleFault> faults;
  std::vector<RecoveredRule> table;
  size_t rules = 0;
  size_t proved = 0;
  std::map<std::string, size_t> unproved;  // by reason
  size_t probes = 0;                       // distinct packets
  size_t detection_probes = 0;
  Duration detection_time{};
  Duration total_time{};
  std::vector<bool> repaired;  // for each fault, if repairs were asked for
  std::set<std::string> degradations;
};

class Audit {
 public:
  explicit Audit(AuditOptions options) : options_(std::move(options)), jobs_(options_.names.size()) {}

  // Call after each step of the monitor. Returns false once it is done. Throws Error if a switch does not answer.
  bool advance(Monitor& monitor);
  // Call before the monitor stops: takes back what postcards changed.
  void abandon(Monitor& monitor);
  bool is_done() const { return is_done_; }
  std::vector<SwitchAudit> results() const;
  // How many switches are done.
  size_t progress() const;

 private:
  enum class Stage : uint8_t {
    kSearching,
    kDetecting,
    kDiagnosing,
    kRereading,
    kRechecking,
    kRepairing,
    kInstrumenting,
    kReadingInstrumented,
    kRestoring,
    kReadingRestored,
    kDone
  };
  struct Job {
    SwitchMonitor* agent = nullptr;
    Stage stage = Stage::kSearching;
    std::optional<LiveDiagnosis> inquiry;
    SwitchAudit result;
    std::optional<SwitchAudit> plain_result;  // during the pass with postcards
    std::unique_ptr<Pipeline> instrumented;
    Pipeline proved;  // in the pass before that
    Time started;
    Time resume_at;
    uint64_t tables_read = 0;
    unsigned attempts = 0;
    unsigned checks = 0;
    bool awaits_repairs = false;
    bool was_disturbed = false;
    std::shared_ptr<std::vector<std::optional<bool>>> failing;  // for each fault; null until its answer is in
  };

  bool meet_switches(Monitor& monitor);
  void advance(Job& job, Network& network);
  void start_diagnosis(Job& job, Network& network, bool detecting);
  void conclude(Job& job, Network& network);
  void start_check(Job& job, Network& network);
  static void reread(Job& job, Network& network, Stage then);
  static void take_reading(Job& job, Network& network);
  static void recheck(Job& job);
  void end_recheck(Job& job, Network& network);
  static void repair(Job& job, Network& network);
  void finish_pass(Job& job, Network& network) const;
  static void instrument(Job& job, Network& network);
  static void restore(Job& job, Network& network);

  AuditOptions options_;
  std::vector<Job> jobs_;
  std::optional<Time> deadline_;
  bool has_met_ = false;
  bool has_begun_ = false;
  bool is_done_ = false;
};

}  // namespace flowproof
