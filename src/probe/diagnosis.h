// Works out what a switch really runs, by probing. It holds the simplest explanation of all that it has seen, plans the
// order probes that would pass if that were true, and starts over with their results, until there are none left to
// send. It sends nothing itself. The pipeline must not change meanwhile, in any way that its packets could notice.
#pragma once

#include <set>

#include "probe/explanation.h"
#include "probe/order.h"

namespace flowproof {

struct Observation {
  Header packet;
  size_t vantage = 0;
  std::vector<Fate> expected;
  Fate observed;

  bool is_as_expected() const { return is_among(observed, expected); }
};

struct RuleFault {
  enum class Kind : uint8_t { kMissing, kPriority, kWrongAction };
  Kind kind = Kind::kMissing;
  SharedRule rule;
  SharedRule beaten_by;
  Observation witness;
  std::vector<SharedRule> also_affects;  // rules that lose packets to the same fault
  std::vector<SharedRule> or_else;       // if one of these were missing instead, probes would show the same
  bool partial = false;                  // other packets of the rule fare as they should
  bool by_table = false;  // the switch's own table shows it; the witness was not sent, as that could do harm
};
std::string_view name_of(RuleFault::Kind kind);

struct RecoveredRule {
  enum class Status : uint8_t { kSeen, kUnknown, kMissing, kMoved, kWrongAction };
  SharedRule intended;
  Rule actual;  // priorities are renumbered; only their order is known
  Status status = Status::kUnknown;
};

class Diagnosis {
 public:
  enum class Scope : uint8_t {
    kEverything,
    kAroundFaults,  // only the rules that could have to do with the failures that it is told of
  };

  Diagnosis(const Prober& prober, Scope scope, uint64_t seed, std::function<bool(const Rule*)> shuns = {});

  // Rules that are taken to be absent from the start, as the switch itself does not list them. Probes often cannot tell
  // a lost table from a lost jump to it. Call before observe().
  void suppose_missing(std::function<bool(const Rule*)> is_missing);
  void observe(const Header& packet, size_t vantage, const Fate& observed);
  // Each has its `expected` fates filled in. Empty once there is nothing left to learn.
  std::vector<Observation> next_probes(size_t limit);

  // Whether a change of this entry bears on what it knows. `before` is the rule that the entry was, if any.
  bool is_affected_by(const Rule& entry, const Rule* before) const;
  const Prober& prober() const { return prober_; }
  bool has_failures() const { return !std::ranges::all_of(observations_, &Observation::is_as_expected); }
  std::vector<RuleFault> faults();
  // The rules that it has met (in the wider scope, all), by table and by their real order.
  std::vector<RecoveredRule> recovered();

 private:
  struct Guess;

  size_t number_of(const Rule* rule);
  const Explanation& explanation();
  void widen_scope(const Observation& observation, const std::vector<Contest>& contests);
  void add_bystanders(const Rule& loser, const Rule& rival);
  void plan_alibis(size_t limit, std::vector<Observation>& probes);
  void add_probe(const Header& packet, size_t vantage, std::vector<Observation>& probes);
  Guess build_guess(bool as_explained);
  void plan_for(const Guess& guess, size_t limit, std::vector<Observation>& probes);
  RuleFault partial_fault(size_t index);
  void list_alternatives(RuleFault& fault);
  static bool next_would_fit(const Hypothesis& hypothesis, const Evidence::Lookup& lookup, size_t winner);

  Prober prober_;
  Scope scope_;
  Random random_;
  std::function<bool(const Rule*)> shuns_;
  std::function<bool(const Rule*)> is_missing_;
  std::vector<SharedRule> rules_;
  std::map<const Rule*, size_t> numbers_;
  Hypothesis intended_;
  std::vector<Observation> observations_;
  std::vector<Evidence> evidence_;
  std::optional<Explanation> explanation_;
  std::set<Header> asked_;
  std::map<TableId, uint16_t> miss_priority_;  // in the last recovered table

  // Around faults: the rules to test against all below them, the pairs to test, and paths to part.
  std::set<size_t> suspects_;
  std::set<size_t> failed_;
  std::set<std::pair<size_t, size_t>> risen_;
  std::set<std::pair<size_t, size_t>> pairs_;
  std::vector<std::vector<size_t>> unparted_paths_;
};

}  // namespace flowproof
