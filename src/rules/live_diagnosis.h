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

  // With a `snapshot`, it reasons about that, and leaves out the packets that have come to fare otherwise since.
  LiveDiagnosis(Network& network, Switch& at, ProbeRetry& retry, Diagnosis::Scope scope, const Limits& limits,
                uint64_t seed, const Pipeline* snapshot = nullptr);

  Diagnosis& diagnosis() { return diagnosis_; }
  void set_limits(const Limits& limits) { limits_ = limits; }
  // Adds a probe to those that the diagnosis will think of; with a `rule`, to prove that. `on_seen` is called from
  // advance(), if the packet's fate is established.
  void ask(const Header& packet, size_t vantage, SharedRule rule = nullptr,
           std::function<void(const Observation&)> on_seen = {});
  // Sends the next batch once the last is in. Returns whether the diagnosis is over.
  bool advance();
  // For a changed rule or vantage. If it matters to what was seen, the diagnosis is spoilt, and must be dropped.
  void note(const Delta& delta);
  void spoil() { spoilt_ = true; }
  bool is_spoilt() const { return spoilt_; }
  size_t sent() const { return sent_; }
  size_t unanswered() const { return unanswered_; }

 private:
  struct Asked {
    Observation observation;  // its expected fates stay empty unless its fate is established
    std::function<void(const Observation&)> on_seen;
  };
  struct Batch {
    std::vector<Asked> results;
    size_t out = 0;
  };

  Network& network_;
  ProbeRetry& retry_;
  const Pipeline* snapshot_;
  Limits limits_;
  Diagnosis diagnosis_;
  std::shared_ptr<Batch> batch_ = std::make_shared<Batch>();
  size_t sent_ = 0;
  size_t rounds_ = 0;
  size_t unanswered_ = 0;
  bool spoilt_ = false;
};

}  // namespace flowproof
