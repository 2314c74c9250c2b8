// Runs a Diagnosis against a live switch.
#pragma once

#include "route/probe_retry.h"

namespace flowproof {

class LiveDiagnosis {
 public:
  struct Limits {
    size_t probes = SIZE_MAX;
    size_t batch = 256;
    size_t rounds = SIZE_MAX;
  };

  LiveDiagnosis(Switch& at, ProbeRetry& retry, Diagnosis::Scope scope, const Limits& limits, uint64_t seed);

  Diagnosis& diagnosis() { return diagnosis_; }
  void set_limits(const Limits& limits) { limits_ = limits; }
  // Adds a probe to those that the diagnosis will think of.
  void ask(const Header& packet, size_t vantage);
  // Sends the next batch once the last is in. Returns whether the diagnosis is over.
  bool advance();
  // For a changed rule or vantage. If it matters to what was seen, the diagnosis is spoilt, and must be dropped.
  void note(const Delta& delta);
  void spoil() { spoilt_ = true; }
  bool is_spoilt() const { return spoilt_; }
  size_t sent() const { return sent_; }
  size_t unanswered() const { return unanswered_; }

 private:
  struct Batch {
    std::vector<std::pair<Observation, bool>> results;  // and whether it was established
    size_t out = 0;
  };

  ProbeRetry& retry_;
  Limits limits_;
  Diagnosis diagnosis_;
  std::shared_ptr<Batch> batch_ = std::make_shared<Batch>();
  size_t sent_ = 0;
  size_t rounds_ = 0;
  size_t unanswered_ = 0;
  bool spoilt_ = false;
};

// The fields of a `fault` event, and a line for people.
Json to_json(const RuleFault& fault);
std::string to_text(const RuleFault& fault);
// What the switch runs, against what it should: "- " missing, "~ " out of order, "! " other actions, "? " unknown.
std::vector<std::string> diff_of(const std::vector<RecoveredRule>& table, const std::vector<RuleFault>& faults);
// The flow commands that would mend a fault, in an order that makes nothing worse on the way.
std::vector<std::string> repairs_for(const RuleFault& fault);

}  // namespace flowproof
