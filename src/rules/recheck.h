// Decides whether a failed probe is a fault. Nothing is reported, by the monitor or the audit, without this.
//
// The failure must repeat, with controls. Then the source of the rules must catch up, and show that nobody has changed
// what the packet should do, nor did so just before. Last, the rule must not simply have timed out.
#pragma once

#include "route/probe_retry.h"
#include "rules/expiry.h"
#include "source/rule_source.h"

namespace flowproof {

class Recheck {
 public:
  struct Result {
    std::optional<Observation> failure;  // if it stands
    bool came_back = false;              // as it should, so the first probe was merely lost
  };
  using Handler = std::function<void(const Result&)>;

  Recheck(Network& network, Switch& at, ProbeRetry& retry, Expiry& expiry)
      : network_(network), at_(at), retry_(retry), expiry_(expiry) {}

  // Null while the switch is not connected.
  void set_source(RuleSource* source) { source_ = source; }
  // Calls the handler once.
  void run(SharedRule rule, const Header& packet, size_t vantage, Handler handler);
  void tick();

 private:
  struct Case {
    SharedRule rule;
    Observation seen;
    Handler handler;
    Time began;
    unsigned confirmations = 0;
    unsigned postponements = 0;
  };
  using SharedCase = std::shared_ptr<Case>;

  void observe(const SharedCase& one);
  void judge(const SharedCase& one);
  bool may_be_lagging(const Case& one) const;

  Network& network_;
  Switch& at_;
  ProbeRetry& retry_;
  Expiry& expiry_;
  RuleSource* source_ = nullptr;
  std::multimap<Time, SharedCase> postponed_;
};

}  // namespace flowproof
