// Finds sequences of packets for rules behind connection or learned state. Every sequence that it gives has been run
// through the model of the switch's state. That it gives none proves nothing.
#pragma once

#include "base/random.h"
#include "probe/sequence.h"

namespace flowproof {

class KnownPackets;

// A view of a pipeline, which it must not outlive. Its methods may run in parallel.
class SequenceSearch {
 public:
  // `known`: lone packets that are probes of other rules. Sequences are made from them.
  SequenceSearch(const Pipeline& pipeline, std::span<const Vantage> vantages, std::span<const Header> known,
                 unsigned threads);
  SequenceSearch(const SequenceSearch&) = delete;
  SequenceSearch& operator=(const SequenceSearch&) = delete;
  ~SequenceSearch();

  // `hint`: an input packet that would show the rule if the connection tracker answered as needed; may be null.
  // The result depends only on the arguments, here and in the constructor, and not on the threads.
  std::shared_ptr<const SequenceProbe> find(const Rule& rule, const Header* hint, Random& random) const;
  // The same packets as a probe of another rule, or null.
  std::shared_ptr<const SequenceProbe> retry(const Rule& rule, const SequenceProbe& sequence) const;
  // All rules that the packets pass, the clauses of conjunctions too; each once.
  std::vector<const Rule*> rules_on(const SequenceProbe& sequence) const;

 private:
  const Pipeline& pipeline_;
  std::vector<Vantage> vantages_;
  std::unique_ptr<const KnownPackets> known_;
};

}  // namespace flowproof
