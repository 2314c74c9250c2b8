// Decides whether a rule has a probe, cheapest method first: random packets inside the rule, subtraction of the rules
// that overlap it, packets steered through the tables, and last the solver. Whatever found it, a probe has been
// through the plain interpreter, and a verdict other than `timeout` or `unsupported` is exact.
#pragma once

#include "base/random.h"
#include "probe/question.h"

namespace flowproof {

struct SearchOptions {
  static constexpr int64_t kDefaultBudget = 5'000'000;
  uint64_t seed = 1;
  int64_t budget = kDefaultBudget;  // steps for one rule; a million take roughly a tenth of a second
  int second_thoughts = 1;          // more packets to try, once there is a probe, for one that tells more
  bool solver_only = false;         // for tests of the cheap methods against the solver
};

// A view of a pipeline, which it must not outlive. Its methods may run in parallel.
class Prober {
 public:
  // Earlier vantages are preferred. Either all of them are live or none is.
  Prober(const Pipeline& pipeline, std::vector<Vantage> vantages, SearchOptions options = {})
      : pipeline_(&pipeline), vantages_(std::move(vantages)), options_(options) {}

  // Depends only on the question, the pipeline, the seed and `stream`.
  Finding decide(const Question& question, uint64_t stream = 0) const;
  // The same, but null where it would take the solver.
  std::optional<Finding> decide_cheaply(const Question& question, uint64_t stream = 0) const;
  // Only the cheap methods: a quick yes, or no answer.
  std::optional<Probe> guess(const Question& question, Random& random) const;
  // Another probe for the question, with as many bits drawn anew as a few tries allow; else the same packet.
  // Null if even that is no longer a probe.
  std::optional<Probe> vary(const Question& question, const Header& packet, size_t vantage, Random& random) const;

  Prober looking_at(const Pipeline& other) const { return {other, vantages_, options_}; }
  const Pipeline& pipeline() const { return *pipeline_; }
  const std::vector<Vantage>& vantages() const { return vantages_; }
  const SearchOptions& options() const { return options_; }

  // Some packet that the rule of a lone table takes, if one is found without the solver.
  std::optional<Header> packet_for(const Rule& rule, uint64_t stream) const;

 private:
  const Pipeline* pipeline_;
  std::vector<Vantage> vantages_;
  SearchOptions options_;
};

// Every port injects and observes, and no header value is reserved. Tunnel fields are used only where nothing else
// will do.
std::vector<Vantage> open_vantages(const Pipeline& pipeline);

}  // namespace flowproof
