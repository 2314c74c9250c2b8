#include "probe/survey.h"

#include "base/parallel.h"

namespace flowproof {

class Survey::Results {
 public:
  struct Entry {
    std::optional<Finding> finding;
    std::optional<size_t> probe;
  };
  boost::unordered_flat_map<const Rule*, Entry> entries;
  size_t probes = 0;
};

Survey::Survey(const Prober& prober, const SurveyOptions& options) : results_(std::make_unique<Results>()) {
  const std::vector<const Rule*> rules = prober.pipeline().rules();
  for (const Rule* rule : rules) results_->entries[rule];
  parallel_for(rules.size(), options.threads, [&](size_t i) {
    if (options.should_stop && options.should_stop()) return;
    results_->entries.at(rules[i]).finding = prober.decide({.rule = rules[i]}, i);
    if (options.on_decided) options.on_decided(1);
  });
  for (const Rule* rule : rules) {
    Results::Entry& entry = results_->entries.at(rule);
    if (entry.finding && entry.finding->probe) entry.probe = results_->probes++;
  }
}

Survey::~Survey() = default;

std::optional<Verdict> Survey::verdict(const Rule& rule) const {
  const std::optional<Finding>& found = results_->entries.at(&rule).finding;
  return found ? std::optional(found->verdict) : std::nullopt;
}

std::optional<Finding> Survey::finding(const Rule& rule) const { return results_->entries.at(&rule).finding; }

std::optional<size_t> Survey::probe_number(const Rule& rule) const { return results_->entries.at(&rule).probe; }

size_t Survey::probe_count() const { return results_->probes; }

}  // namespace flowproof
