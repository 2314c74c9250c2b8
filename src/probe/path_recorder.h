// The machine's symbolic domain. It follows the one packet that the circuit's assignment stands for, and records a
// condition under which every packet takes the same path. Rules with equal actions count as one branch, so an access
// list of any length has as many paths as it has distinct actions.
#pragma once

#include <unordered_map>

#include "probe/question.h"
#include "probe/symbolic_header.h"

namespace flowproof {

class PathRecorder {
 public:
  using Header = SymbolicHeader;

  PathRecorder(const Pipeline& pipeline, const Question& question, Circuit& circuit, bool imagines)
      : pipeline_(pipeline), question_(question), circuit_(circuit), imagines_(imagines) {}

  // What holds on the path so far, over both runs.
  std::vector<Literal> path;
  // Conditions under which a packet would have gone as this one did, and then have been taken by the rule.
  std::vector<Literal> near_miss;
  bool hit = false;
  bool ever_matched = false;  // on any path, if only to lose to another rule

  // The first run stops as soon as the rule is out of reach.
  void start_present_run();
  void start_absent_run();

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
  // The rules of a table that may match a header, highest priority first, each with the condition that it does.
  struct Candidates {
    std::vector<std::pair<const Rule*, Literal>> plain;
    std::vector<std::pair<const Rule*, Literal>> clauses;
    // The conditions asked for so far, by the rule that stands for the branch.
    std::map<std::pair<const Rule*, bool>, Literal> branches;
    std::optional<Literal> dead_end;
  };
  struct KeyHash {
    size_t operator()(const std::vector<Literal>& key) const;
  };

  bool decide(Literal condition);
  Candidates& candidates(TableId table, const SymbolicHeader& header);
  // The condition that `inside` holds for every winner; for a miss it is asked about null.
  template <class Inside>
  Literal winners_are(const Candidates& candidates, const Inside& inside);
  Literal branch_of(Candidates& candidates, const Rule* winner);
  void record_winner(Candidates& candidates, const Lookup& found);
  bool record_conjunctions(TableId table, const SymbolicHeader& header, const flowproof::Header& packet);
  bool may_lead_to_rule(const Rule* rule);
  bool note_rule_in_reach(Candidates& candidates, const SymbolicHeader& header);

  const Pipeline& pipeline_;
  const Question& question_;
  Circuit& circuit_;
  bool imagines_;
  Supposing supposing_;
  bool present_ = true;
  std::unordered_map<std::vector<Literal>, Candidates, KeyHash> candidates_;
  std::map<std::pair<const Actions*, TableId>, bool> leads_to_rule_;
  // The two runs imagine the same state: by the number of the call, then by bit.
  std::vector<std::vector<Literal>> imagined_;
  size_t imaginings_ = 0;
};

}  // namespace flowproof
