// What one switch is to keep across a restart of ours, and what it has lost meanwhile.
//
// A rule is remembered only once it is in the data plane, and forgotten as soon as the controller wants it gone, so
// a crash errs toward silence. Rules with timeouts are not remembered.
#pragma once

#include "rules/probe_rounds.h"

namespace flowproof {

struct Remembered {
  std::vector<SharedRule> rules;
  std::string doubt;  // if set, why some of them may have been deleted without our writing it down
};

class SavedRules {
 public:
  SavedRules(Network& network, Switch& at, ProbeRounds& rounds, RuleFaults& faults)
      : network_(network), at_(at), rounds_(rounds), faults_(faults) {}

  void note(const Delta& delta);
  void note_settled(const SharedRule& rule);
  void set_paused(bool paused) { paused_ = paused; }
  // Remembers the whole pipeline, and nothing else; nothing at all, for another instance's switch.
  void keep_all();

  // For the dump of a switch that has connected again. A faulty rule is still wanted, so it is put in as it should be.
  // Others that have gone are only counted: a switch may have been restarted, or have had another controller.
  void compare_after_absence(std::vector<openflow::FlowRecord>& flows);
  // Puts back into the pipeline what the switch's dump lacks or has otherwise.
  Delta restore(const Remembered& before);
  void tick();

 private:
  void report_unnamed(size_t rules, std::string_view what);
  bool has_probe(const Rule* rule) const;
  void edit(MemoryEdit::Kind kind, std::vector<SharedRule> rules);

  Network& network_;
  Switch& at_;
  ProbeRounds& rounds_;
  RuleFaults& faults_;
  bool paused_ = false;
  std::vector<SharedRule> lost_, changed_;
  Time report_at_;
};

}  // namespace flowproof
