#include "probe/sequence_search.h"

#include <boost/unordered/unordered_flat_set.hpp>

#include "probe/rehearsal.h"

namespace flowproof {
namespace {

std::vector<Datagram> packets_of(const SequenceProbe& sequence) {
  std::vector<Datagram> packets = sequence.before;
  packets.push_back({sequence.probe.packet, sequence.quoted});
  return packets;
}

// How many packets may be run for one rule. A small pipeline can afford more.
int64_t runs_for(const Pipeline& pipeline, const Rule& rule) {
  const Cube wanted(rule.match);
  // To have a connection marked takes a search of its own.
  const bool wants_mark = !wanted.value.is_zero(field::kCtMark) || !wanted.value.is_zero(field::kCtLabel);
  const int64_t in_all = wants_mark ? 1'200'000 : 300'000;
  return std::clamp<int64_t>(in_all / static_cast<int64_t>(pipeline.size() + 1), 32, 2000);
}

}  // namespace

SequenceSearch::SequenceSearch(const Pipeline& pipeline, std::span<const Vantage> vantages,
                               std::span<const Header> known, unsigned threads)
    : pipeline_(pipeline),
      vantages_(vantages.begin(), vantages.end()),
      known_(std::make_unique<const KnownPackets>(pipeline, vantages, known, threads)) {}

SequenceSearch::~SequenceSearch() = default;

std::shared_ptr<const SequenceProbe> SequenceSearch::find(const Rule& rule, const Header* hint, Random& random) const {
  if (vantages_.empty()) return nullptr;
  Dialogue::Setting setting{pipeline_, vantages_, rule};
  return Rehearsal(setting, *known_, random, runs_for(pipeline_, rule)).find(hint);
}

std::shared_ptr<const SequenceProbe> SequenceSearch::retry(const Rule& rule, const SequenceProbe& sequence) const {
  Dialogue::Setting setting{pipeline_, vantages_, rule};
  Dialogue dialogue(setting);
  return dialogue.send_all(packets_of(sequence)) ? dialogue.probe() : nullptr;
}

std::vector<const Rule*> SequenceSearch::rules_on(const SequenceProbe& sequence) const {
  std::vector<const Rule*> rules;
  boost::unordered_flat_set<const Rule*> seen{nullptr};
  const auto add = [&](const Rule* rule) {
    if (seen.insert(rule).second) rules.push_back(rule);
  };
  SwitchState state;
  for (const Datagram& packet : packets_of(sequence)) {
    const Journey passage = state.send(pipeline_, packet);
    for (const Step& step : passage.run.steps) add(step.rule);
    std::ranges::for_each(passage.clauses, add);
  }
  return rules;
}

}  // namespace flowproof
