// What a rule's actions may do up to the next lookups, for every packet at once.
//
// A clone, a bucket or a ct action starts a packet of its own, which never comes back. Changes of the header are the
// machine's (model/machine.h); the order in which things run is spelled out again here, and tested against it.
#pragma once

#include <deque>
#include <map>

#include "model/pipeline.h"
#include "model/run.h"
#include "probe/rewrite.h"

namespace flowproof {

// Bits of the state that no rule touches. A search sets them to narrow what it looks for; a proof that does not
// depend on one holds without it.
namespace assumption {
constexpr Slice kCertain = field::at(48, 48, 1);   // no unsupported action, and no tie between rules
constexpr Slice kLone = field::at(48, 49, 1);      // the switch has no connections and has learned nothing
constexpr Slice kNoTunnel = field::at(48, 50, 1);  // tunnel fields are neither sent nor seen
}  // namespace assumption

// What holds of ct_state in every state, under the assumptions.
Literal possible_connection_state(Formulas& formulas);

// A lookup, and all that the packet still has to do after it.
struct Place {
  uint32_t continuation = 0;
  Port as_port = port::kInPort;
  TableId table = 0;
  bool miss_is_sent = false;

  uint64_t number() const {
    return uint64_t{continuation} << 32 | uint64_t{as_port} << 16 | uint64_t{table} << 8 | uint64_t{miss_is_sent};
  }
};

// A packet that leaves, or a trace left in the switch. Two are the same if their kinds and headers are.
struct Effect {
  static constexpr uint64_t kOutput = 0;  // its port is in the place of the input port
  uint64_t kind = kOutput;
  const StateMask* compared = nullptr;
  Literal when = kTrue;
  Rewrite header;
  bool is_seen = true;  // a packet, not a trace
};

struct Branch {
  struct Onward {
    Place place;
    Rewrite header;
    bool is_tracked = false;  // it comes straight from a ct action
  };
  // Equal questions get equal answers.
  struct Asked {
    uint64_t topic = 0;
    const StateMask* about = nullptr;
    Rewrite header;
  };

  Literal condition = kTrue;
  std::vector<Onward> onward;
  std::vector<Effect> effects;
  std::vector<Asked> asked;  // one for each block of answers
  std::string_view doubt;    // what is not supported here, if anything
  uint64_t words_read = 0;   // by its conditions, questions and effects, as word_bit() gives them
  // One of those that goes to a controller, which hands the registers back: they matter only if read later.
  std::optional<size_t> pause;
  GroupId undefined_group = kAnyGroup;
  bool is_awkward = false;  // a packet that goes this way seldom makes a probe
  bool recirculates = false;
};
using Branches = std::vector<Branch>;

class BranchMaker {
 public:
  BranchMaker(const Pipeline& pipeline, Formulas& formulas);

  // For the packets that the rule takes at this place; null stands for a miss. The result lives as long as this does.
  const Branches& of(const Rule* rule, const Place& place);
  const Branches& of_entering();
  // Grows as a packet goes on, until it goes back to an earlier table. That table is in the top byte.
  uint64_t rank_of(const Place& place) const;
  // Whether the packet is in one of a long row of calls, as when a rule floods it.
  bool is_in_row(const Place& place) const;

  Literal is_a_port() const { return is_a_port_; }
  // False once it has met something that it cannot express; its branches then leave packets out.
  bool is_complete() const { return is_complete_; }

 private:
  using ActionRefs = std::vector<const Action*>;
  struct Frame {
    const ActionRefs* actions = nullptr;
    uint32_t next = 0;
    TableId table = 0;
    auto operator<=>(const Frame&) const = default;
  };
  struct Continuation {
    std::vector<Frame> frames;
    std::vector<Slice> stack;
    ActionRefs action_set;
    bool runs_action_set = true;
    bool in_bucket = false;
    bool in_clone = false;
  };
  class Walk;

  const Branches& explore(const Rule* rule, const Place* place, const Match& given);
  const ActionRefs* refs_of(const ActionList& actions);
  uint32_t number_of(const Continuation& continuation);

  const Pipeline& pipeline_;
  Formulas& formulas_;
  Literal is_a_port_ = kFalse;
  bool has_action_sets_ = false;
  bool has_exits_ = false;
  bool has_translations_ = false;
  bool has_marks_ = false;
  bool has_helpers_ = false;
  bool is_complete_ = true;
  std::map<TableId, StateMask> learned_matches_;  // the bits that learned rules may match
  std::deque<Branches> made_;
  boost::unordered_flat_map<std::tuple<const Actions*, uint64_t, uint64_t, uint64_t>, const Branches*> by_rule_;
  std::map<const ActionList*, ActionRefs> refs_;
  std::map<ActionRefs, ActionRefs> ordered_;  // action sets, as written and as they run
  std::deque<Continuation> continuations_;
  boost::unordered_flat_map<std::vector<uint64_t>, uint32_t> continuation_numbers_;
};

}  // namespace flowproof
