// Hints that something may be wrong, from outside the probes. A hint has a probe sent ahead of its turn. Only where
// that probe could do harm is the switch's own table taken for the verdict.
#pragma once

#include "rules/probe_rounds.h"

namespace flowproof {

class Suspicions {
 public:
  Suspicions(Network& network, Switch& at, ProbeRetry& retry, RuleFaults& faults, ProbeRounds& rounds)
      : network_(network), at_(at), retry_(retry), faults_(faults), rounds_(rounds) {}

  // What the switch lists has changed so. Where it then differs from what it should have, the rules are probed.
  void note_listed(const Delta& delta);
  // An entry of the datapath's cache is new or, if `is_urgent`, has changed. The match fixes its input port.
  void note_cache_entry(const Match& entry, bool is_urgent);
  void tick();

 private:
  void look_at(const Rule& entry);
  void report_held_back();

  Network& network_;
  Switch& at_;
  ProbeRetry& retry_;
  RuleFaults& faults_;
  ProbeRounds& rounds_;
  std::multimap<Time, SharedRule> listed_;
  std::deque<Match> entries_;
  std::map<SharedRule, Time> held_back_;  // may be, since the switch lists them or a rival otherwise; and since when
  Time next_report_;
};

}  // namespace flowproof
