// Hints that something may be wrong, from outside the probes. A hint only has a probe sent ahead of its turn.
#pragma once

#include "rules/probe_rounds.h"

namespace flowproof {

class Suspicions {
 public:
  Suspicions(Network& network, Switch& at, ProbeRetry& retry, ProbeRounds& rounds)
      : network_(network), at_(at), retry_(retry), rounds_(rounds) {}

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
  ProbeRounds& rounds_;
  std::multimap<Time, SharedRule> listed_;
  std::deque<Match> entries_;
  std::vector<SharedRule> held_back_;  // may be: the switch lists them otherwise
  Time next_report_;
};

}  // namespace flowproof
