// The machine's symbolic domain. It follows the one packet that the circuit's assignment stands for, and records a
// condition under which every packet takes the same path. Rules with equal actions count as one branch, so an access
// list of any length has as many paths as it has distinct actions.
//
// Paths that come to the same state share a variable for having got there, and what is ruled out is ruled out from
// the last such state. A search therefore takes each branch once, rather than each combination of branches.
#pragma once

#include <boost/unordered/unordered_flat_set.hpp>
#include <unordered_map>

#include "probe/question.h"
#include "probe/symbolic_header.h"

namespace flowproof {

class PathRecorder {
 public:
  using Header = SymbolicHeader;
  static constexpr bool kMergesPaths = true;

  PathRecorder(const Pipeline& pipeline, const Question& question, Circuit& circuit, bool imagines, bool outputs_matter)
      : pipeline_(pipeline),
        question_(question),
        circuit_(circuit),
        imagines_(imagines),
        outputs_matter_(outputs_matter) {}

  // Conditions under which a packet would have gone as this one did, and then have been taken by the rule.
  std::vector<Literal> near_miss;
  // Rules that overlap at equal priority may win in any order: the solver picks. If this packet met such a tie,
  // here is the first, with the condition for it.
  std::optional<std::pair<Doubt, Literal>> tie;
  bool hit = false;
  bool ever_matched = false;  // on any path, if only to lose to another rule

  // The first run stops as soon as the rule is out of reach.
  // Each is given the run that the machine is about to fill in.
  void start_present_run(const BasicRun<SymbolicHeader>& run);
  void start_absent_run(const BasicRun<SymbolicHeader>& run);
  // No later packet is to go as this one did, unless one of `escapes` holds for it.
  void rule_out_path(std::vector<Literal> escapes);

  static uint64_t fingerprint(const SymbolicHeader& header) { return header.fingerprint(); }
  void checkpoint(uint64_t state);

  bool test(const SymbolicHeader& header, std::span<const Match> alternatives) {
    return decide(matches_any(circuit_, header, alternatives));
  }
  bool test(const SymbolicHeader& header, const Term& bits) { return decide(matches(circuit_, header, bits)); }
  uint64_t read(const SymbolicHeader& header, Slice slice);
  void decrement(SymbolicHeader& header, Slice slice);
  Lookup lookup(TableId table, const SymbolicHeader& header, bool more_lookups_follow);
  const Group* group(GroupId id) const { return supposing_.group(pipeline_, id); }
  bool imagines() const { return imagines_; }
  void imagine(SymbolicHeader& header, Slice slice);

 private:
  struct Candidate {
    const Rule* rule;
    Literal matches;
    Literal claims;  // it matches, and does not yield to a later rule in a tie
  };
  // The rules of a table that may match a header, in order: the first that claims a packet takes it.
  struct Candidates {
    std::vector<Candidate> plain;
    std::vector<Candidate> clauses;
    // The conditions asked for so far, by the rule that stands for the branch.
    std::map<std::pair<const Rule*, bool>, Literal> branches;
    std::optional<Literal> dead_end;
  };

  bool decide(Literal condition);
  uint64_t fingerprint_of_results();
  Candidates& candidates(TableId table, const SymbolicHeader& header);
  void allow_ties(std::span<Candidate> equals);
  const Rule* winner_of(const Candidates& candidates);
  // The condition that `inside` holds for the winner; for a miss it is asked about null.
  template <class Inside>
  Literal winners_are(const Candidates& candidates, const Inside& inside);
  Literal branch_of(Candidates& candidates, const Rule* winner);
  Lookup decide_conjunctions(TableId table, const SymbolicHeader& header, const Candidates& first);
  bool may_lead_to_rule(const Rule* rule);
  bool note_rule_in_reach(Candidates& candidates, const SymbolicHeader& header);

  const Pipeline& pipeline_;
  const Question& question_;
  Circuit& circuit_;
  bool imagines_;
  bool outputs_matter_;
  const BasicRun<SymbolicHeader>* run_ = nullptr;
  std::vector<Literal> path_;  // what holds so far, over both runs
  size_t segment_ = 0;         // where in it the last checkpoint was
  Literal reached_ = kTrue;    // the variable of that checkpoint
  uint64_t history_ = 0;       // what the state at a checkpoint leaves out, but the comparison of the runs needs
  uint64_t last_state_ = 0;
  size_t lookups_at_checkpoint_ = 0;
  size_t lookups_until_hit_ = 0;
  size_t shared_lookups_ = 0;  // how many more lookups of the absent run repeat the present one
  uint64_t outputs_ = 0;       // a fingerprint of the run's first `outputs_counted_` emissions
  size_t outputs_counted_ = 0;
  boost::unordered_flat_map<uint64_t, Literal> states_;
  boost::unordered_flat_set<uint64_t> transitions_;
  Supposing supposing_;
  bool present_ = true;
  std::unordered_map<uint64_t, Candidates> candidates_;
  std::map<std::pair<const Actions*, TableId>, bool> leads_to_rule_;
  std::map<const Rule*, Literal> yields_;
  // The two runs imagine the same state: by the number of the call, then by bit.
  std::vector<std::vector<Literal>> imagined_;
  size_t imaginings_ = 0;
};

}  // namespace flowproof
