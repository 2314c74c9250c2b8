// Probes for priorities: packets in the overlaps, which show that a rule beats the ones below it. The idea is from
// "RuleScope: Inspecting Forwarding Faults for Software-Defined Networking".
//
// A probe that fares as expected clears a rival only of beating *all* the matching rules that act like the winner,
// and so only where all of those match. Planning goes on until these regions cover every overlap that can be seen.
// If the whole plan passes, then no order of the table's rules, with any of them missing, forwards otherwise.
#pragma once

#include "probe/fate.h"
#include "probe/prober.h"

namespace flowproof {

// The rules of one table that match a packet, and what the packet would do if each of them won.
struct Contest {
  struct Contender {
    const Rule* rule = nullptr;  // null stands for a miss, and is last
    std::vector<Fate> fates;     // empty if there is no telling
    bool harmless = true;
  };
  TableId table = 0;
  std::vector<Contender> contenders;  // the winner first
};

// One for each table that the packet comes to, at its first lookup there; or only for the given table.
std::vector<Contest> contests_for(const Pipeline& pipeline, const Header& packet, const Vantage& vantage,
                                  std::optional<TableId> only = std::nullopt);

// What a table miss does, as the actions of a rule.
SharedActions miss_actions(const Pipeline& pipeline);

// Where a rival is known not to beat a rule, by (rule, rival).
class Clearances {
 public:
  // After a packet that `fitting` explain and `cleared` do not.
  void add(RuleSpan fitting, RuleSpan cleared);
  std::span<const Match> of(const Rule* rule, const Rule* rival) const;

 private:
  std::map<std::pair<const Rule*, const Rule*>, std::vector<Match>> regions_;
};

struct OrderProbe {
  Header packet;
  size_t vantage = 0;
  std::vector<const Rule*> beats;  // the rivals that it tests the rule against, a miss aside
};

struct OrderOptions {
  size_t limit = SIZE_MAX;       // of probes
  size_t max_rivals = SIZE_MAX;  // the nearest ones come first
  bool uses_solver = true;       // without it, an overlap that is hard to show is left out
  const Rule* only_against = nullptr;
  std::function<bool(const Rule*)> shuns;
  std::function<bool(const Header&, const Vantage&)> accepts;
};

// Probes for one rule against all below it, and against a miss, that `known` does not cover yet; they are added to it.
std::vector<OrderProbe> plan_order_probes(const Prober& prober, const Rule& rule, Clearances& known, Random& random,
                                          const OrderOptions& options = {});

// Adds to `known` what a probe for `rule` shows if it passes, and returns the rivals that it clears, null for a miss.
std::vector<const Rule*> note_passing(const Contest& contest, Clearances& known);

}  // namespace flowproof
