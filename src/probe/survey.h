// Decides all the rules of a pipeline together, which is far quicker than one by one: a probe for one rule proves
// others on its way, and what is learned about a table serves every rule behind it.
#pragma once

#include <functional>

#include "probe/prober.h"

namespace flowproof {

struct SurveyOptions {
  unsigned threads = 1;
  // Both are called from any thread.
  std::function<void(size_t)> on_decided;  // with how many more rules are
  std::function<bool()> should_stop;
};

// The prober's vantages must not be live. Verdicts and probes depend on its seed, and not on the threads.
class Survey {
 public:
  Survey(const Prober& prober, const SurveyOptions& options);
  Survey(const Survey&) = delete;
  Survey& operator=(const Survey&) = delete;
  ~Survey();

  // These may run in parallel. Both give null for a rule that was not yet decided when the survey was stopped.
  std::optional<Verdict> verdict(const Rule& rule) const;
  std::optional<Finding> finding(const Rule& rule) const;

  // Rules share probes and sequences. Numbers run from 0; a rule without a probe has none.
  std::optional<size_t> probe_number(const Rule& rule) const;
  size_t probe_count() const;

 private:
  class Results;
  std::unique_ptr<Results> results_;
};

}  // namespace flowproof
