// All that checks the rules of one switch. The monitor's rounds and the audit's pass both work with these.
#pragma once

#include "rules/saved_rules.h"
#include "rules/suspicions.h"

namespace flowproof {

struct RuleWatch {
  // `on_expired` is to take a rule out of the pipeline, and `send` passes a flow command of ours to the switch.
  RuleWatch(Network& network, ProbeSender& sender, Switch& watched, std::function<void(const Rule*)> on_expired,
            std::function<void(const std::string&)> send)
      : at(watched),
        retry(network, sender, at),
        expiry(network, at, std::move(on_expired)),
        recheck(network, at, retry, expiry),
        faults(network, at, retry, recheck, expiry, std::move(send)),
        rounds(network, sender, at, retry, expiry, faults),
        suspicions(network, at, retry, faults, rounds),
        saved(network, at, rounds, faults) {}
  RuleWatch(const RuleWatch&) = delete;
  RuleWatch& operator=(const RuleWatch&) = delete;

  Switch& at;
  ProbeRetry retry;
  Expiry expiry;
  Recheck recheck;
  RuleFaults faults;
  ProbeRounds rounds;
  Suspicions suspicions;
  SavedRules saved;
};

}  // namespace flowproof
