// Does some packet come to a node in a state that meets some conditions? It searches backward toward the entry.
//
// Where it fails, it keeps the few conditions that were to blame, and never tries a goal that implies them at that
// node again. So a table is crossed once for each reason, not once for each path.
#pragma once

#include "base/random.h"
#include "probe/guards.h"
#include "probe/vantage.h"
#include "probe/word_solver.h"

namespace flowproof {

// Sets of conditions, each known to lead nowhere.
class DeadEnds {
 public:
  struct Entry {
    std::vector<Literal> conditions;
    uint32_t note = 0;
  };
  void add(const WordSolver& solver, const Reasons& reasons, uint32_t note = 0);
  void add(Entry entry);
  // The first that `applies` and that the solver's conditions imply.
  const Entry* find(const WordSolver& solver, Reasons& why, const std::function<bool(uint32_t note)>& applies = {});

 private:
  std::vector<Entry> entries_;  // the most useful last
};

// What a way through the pipeline relied on that the model cannot vouch for.
struct Uncertainty {
  std::optional<Doubt> doubt;
  GroupId undefined_group = kAnyGroup;
  std::vector<const LookupGraph::Edge*> edges;  // that it passed

  void note(const LookupGraph::Edge& edge, const Branch& branch);
};

class ReachSearch {
 public:
  ReachSearch(const LookupGraph& graph, const Vantage& vantage, Formulas& formulas, Guards& guards, int64_t& budget);

  // The conditions must leave the first blocks of answers to it. After a no, `clash` has positions in them.
  // Given `is_partial`, it may leave out the ways through floods; it then sets that, and its no is no proof.
  static constexpr unsigned kOwnBlocks = 64;
  Answer search(NodeId id, std::span<const Literal> conditions, Random& random, Reasons& clash,
                bool* is_partial = nullptr);

  // Whether the solver's conditions are already known to fail at the node.
  bool is_known_dead_end(NodeId id, const WordSolver& solver, Reasons& why);

  // After a yes.
  const Header& packet() const { return packet_; }
  const Uncertainty& uncertainty() const { return uncertainty_; }

 private:
  static constexpr uint32_t kOwn = UINT32_MAX;
  struct Goal {
    NodeId node = 0;
    unsigned blocks = 0;
    bool is_supposed_to_fail = false;  // by a goal that came round to it again
    std::vector<Literal> conditions;
    std::vector<uint32_t> origins;  // positions in the goal that it came from; kOwn for the edge's own conditions
  };
  struct Result {
    Answer answer = Answer::kNo;
    Reasons clash;
  };

  Goal& open_goal(size_t depth, NodeId id, unsigned blocks);
  bool add(Goal& goal, Literal condition, uint32_t origin);
  bool load(const Goal& goal, Reasons& clash);
  Result attempt(bool avoids_rows);
  Result visit(size_t depth);
  std::optional<Result> settle_at_once(size_t depth);
  Result step_back(size_t depth, const LookupGraph::Arrival& arrival);
  Result enter(const Goal& goal);
  Literal valid_input();

  const LookupGraph& graph_;
  const Vantage& vantage_;
  Formulas& formulas_;
  Guards& guards_;
  int64_t& budget_;
  WordSolver solver_;
  Literal valid_input_;
  Literal possible_state_;
  Random* random_ = nullptr;
  std::deque<Goal> goals_;
  boost::unordered_flat_map<NodeId, DeadEnds> dead_ends_;
  boost::unordered_flat_map<NodeId, uint32_t> last_ways_;
  boost::unordered_flat_map<std::tuple<const LookupGraph::Arrival*, Literal, unsigned>, Literal> substituted_;
  std::vector<std::pair<uint32_t, uint32_t>> added_in_;  // for each literal, the last goal that has it, and where
  uint32_t goals_opened_ = 0;
  // What is learned after a goal was supposed to fail holds only if the whole search fails. It is noted with a number,
  // and this says which numbers hold; 0 always does.
  std::vector<bool> suppositions_{true};
  uint32_t supposition_ = 0;
  // A note is twice that number, plus one if what was learned holds only for ways outside rows of calls.
  bool avoids_rows_ = false;
  size_t avoidances_ = 0;
  Header packet_;
  Uncertainty uncertainty_;
};

}  // namespace flowproof
