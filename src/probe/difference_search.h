// Does some packet fare differently without a rule? It runs both cases forward from the rule's table, side by side.
//
// Copies of the packet that meet in one node, and agree on every bit that is still read, cancel out: most proofs end
// there, a table or two on. A difference counts only if the backward search finds a packet that starts so. As there,
// a failure is kept with the conditions that were to blame.
//
// A packet may meet the rule several times. It is enough to compare, at each meeting, taking it for the last time with
// not taking it: so both cases go on as if the rule were missing.
#pragma once

#include <boost/unordered/unordered_flat_set.hpp>

#include "probe/reach_search.h"

namespace flowproof {

class DifferenceSearch {
 public:
  struct Query {
    const Rule* rule = nullptr;
    NodeId node = 0;
    std::span<const Literal> assumptions;
    bool is_hasty = false;     // it does not prove that a packet cannot come through a flood
    bool is_a_glance = false;  // it looks only for a short proof that there is no difference
    // Is given each packet found. If it refuses too many, or all, the answer is unknown.
    std::function<bool(const Header&)> accepts;
  };
  struct Found {
    Answer answer = Answer::kNo;
    Reasons assumptions_used;  // by a no
    std::vector<const Rule*> stand_ins;
    Uncertainty uncertainty;
    bool only_traces_differ = false;
    bool is_partial = false;  // the answer is unknown, perhaps only for haste
  };

  DifferenceSearch(const LookupGraph& graph, Formulas& formulas, Guards& guards, ReachSearch& reach, int64_t& budget);

  Found search(const Query& query, Random& random);

 private:
  struct Copy {
    NodeId node = 0;
    uint32_t laps = 0;  // how often it has gone back to an earlier table
    uint32_t recirculations = 0;
    Rewrite header;
  };
  struct Side {
    boost::container::small_vector<Copy, 1> copies;
    std::vector<Effect> effects;
  };
  struct State {
    std::array<Side, 2> sides;  // with the rule, and without
  };
  // What a no holds for, beside its conditions.
  struct Scope {
    TableSet tables;         // that it looked at: it knows nothing of a rule missing there
    std::vector<Term> read;  // the bits that it read, of those on which the copies agreed
    uint64_t common = 0;     // a hash of what they were
    bool needs_start = false;
    NodeId start = 0;
    uint64_t query = 0;
  };
  struct Result {
    Answer answer = Answer::kNo;
    Reasons clash;
    TableSet tables;
    StateMask read{};
    bool needs_start = false;     // it rests on what can come to the rule's node
    bool no_such_packet = false;  // none that comes there meets the conditions that clash
  };
  // A copy that is about to be looked up.
  struct Mover {
    size_t side = 0;
    Copy copy;
    const Rule* absent = nullptr;
    std::optional<uint32_t> only_edge;
    bool follows = false;           // it takes the edge that the one before it took
    bool is_alone = false;          // the other side has no copy
    bool is_one_of_a_pair = false;  // they are the only copies, and take the same edge
  };
  class Cases;

  Result explore(State state);
  Literal cancel(State& state, Reasons& why);
  std::optional<Result> cancel_if_surely_same(const State& state, Literal same);
  std::optional<Result> compare_effects(State& state);
  Result advance(State state);
  Result look_up(const State& state, std::span<const Mover> movers);
  void note_stand_ins(const LookupGraph::Edge& edge);
  Result take_edge(const State& state, std::span<const Mover> movers, uint32_t edge);
  bool take_branch(State& state, const Mover& mover, const Branch& branch, const NodeId* targets, BlockMap blocks);
  Literal same(const Effect& a, const Effect& b);
  Result found_difference();
  static uint64_t hash_of(const State& state, const StateMask* bits);

  const LookupGraph& graph_;
  Formulas& formulas_;
  Guards& guards_;
  ReachSearch& reach_;
  int64_t& budget_;
  WordSolver solver_;
  boost::unordered_flat_map<uint64_t, DeadEnds> dead_ends_;
  std::vector<Scope> scopes_;
  boost::unordered_flat_map<uint64_t, Literal> substituted_;  // by the hash of a header, plus a guard
  boost::unordered_flat_set<std::pair<NodeId, Literal>> may_differ_;
  boost::unordered_flat_map<uint64_t, uint16_t> blocks_;  // of answers, by question
  uint64_t queries_ = 0;

  const Query* query_ = nullptr;
  Random* random_ = nullptr;
  Found found_;
  std::vector<uint64_t> open_states_;
  unsigned depth_ = 0;
  unsigned refusals_ = 0;
  unsigned steps_ = 0;
};

}  // namespace flowproof
