// The whole system as states and transitions: actors (the controller, switches and hosts) joined by FIFO channels.
//
// Every run ends. A transition uses up a budget, or takes an item off a channel and adds only items that have come
// further, by trail, bounces or round; and those are limited. So the graph of states has no cycle.
#pragma once

#include "modelcheck/controller_step.h"

namespace flowproof::check {

struct Move {
  enum class Kind : uint8_t {
    kTake,  // the reader of channel `place` takes its first item
    kSend,  // host `place` sends the Outgoing `subject`
    kTimer,
    kIdle,
    kLinger,
    kExpire,  // switch `place` loses its rule at index `subject`
    kCalm,    // enough time passes, after a move or a failure, that packets are owed again
    kRelocate,
    kFailLink,
    kLose,  // these three on channel `place`
    kDuplicate,
    kReorder,
  };
  Kind kind = Kind::kTake;
  uint32_t place = 0;
  Id subject = 0;
  uint32_t choice = 0;  // which of the ways that it can go

  bool operator==(const Move&) const = default;
};
using Moves = std::vector<Move>;

struct Transition {
  Move move;
  State state;  // after it
  boost::container::small_vector<Id, 3> observations;
  boost::container::small_vector<Id, 2> findings;
};
using Transitions = std::vector<Transition>;

class Model {
 public:
  // `watcher` may be null.
  Model(Scenario scenario, Controller& controller, Watcher* watcher = nullptr);

  const Scenario& scenario() const { return world_.scenario; }
  const Layout& layout() const { return world_.layout; }
  Catalog& catalog() { return world_.catalog; }
  const Catalog& catalog() const { return world_.catalog; }
  const Watcher::Interests& interests() const { return interests_; }
  ControllerSteps& controller() { return controller_; }

  // Before the application has started and the switches have joined, which they do in one fixed order.
  State initial();
  // Overwrites `moves`.
  void enabled(const State& state, Moves& moves);
  // Appends every way that an enabled move can go.
  void make(const State& state, Move move, Transitions& transitions);

  bool has_joined(const State& state) const { return ledger(state).joined; }
  // Nothing is on any channel.
  bool is_quiet(const State& state) const;
  // Whether a move that is no single actor's may yet happen while the network is busy.
  bool mishaps_remain(const State& state) const;
  bool discovers_more(const State& state, size_t host) const;
  // Whether the host just takes in the first packet of its inbox, whatever it sends before that.
  bool only_absorbs(const State& state, size_t host) const;

 private:
  const Ledger& ledger(const State& state) const { return catalog().ledgers[state[Layout::kLedger]]; }
  const HostState& host_state(const State& state, size_t host) const {
    return catalog().hosts[state[layout().hosts[host].state]];
  }
  const Tables& tables(const State& state, size_t node) const {
    return catalog().tables[catalog().switches[state[layout().switches[node].state]].tables];
  }
  void add_sends(const State& state, bool quiet, Moves& moves);
  void take(const State& state, Move move, Transitions& transitions);
  void run_controller(const State& state, Move move, Id letter, Transitions& transitions);
  void branch(const State& state, Move move, Slot actor, const Effects& effects, Transitions& transitions);
  void apply(const Effect& effect, Slot actor, Transition& transition);
  void conclude(Transition& transition);

  // In model_mishaps.cc.
  void add_mishaps(const State& state, bool quiet, Moves& moves) const;
  void make_mishap(const State& state, Move move, Transitions& transitions);
  void disturb_channel(Transition& transition, Ledger& next);
  void replug(Place place, int host, Transition& transition);
  bool is_connected(const State& state) const;

  // In model_verdicts.cc.
  Id post(Id ledger, Id entry);
  std::vector<Finding> unfinished_business(const State& state) const;
  bool may_linger(const State& state) const;
  void judge(Transition& transition);
  void watch(Transition& transition, bool at_rest);

  struct Watched {
    Id state = 0;
    std::vector<Id> findings;
  };
  Watched interned(const Watcher::Verdict& verdict);

  World world_;
  ControllerSteps controller_;
  Watcher* watcher_;
  Watcher::Interests interests_;
  std::vector<std::vector<Id>> scripts_;
  std::vector<bool> forgetful_;
  std::deque<Memo<Effects>> takes_;  // by channel; those of events use the next
  Memo<Effects> controller_runs_{world_.catalog.frozen};
  std::deque<Memo<Effects>> sends_;  // by host
  Memo<Id> postings_{world_.catalog.frozen};
  Memo<Id> filtered_{world_.catalog.frozen};
  Memo<Watched> observed_{world_.catalog.frozen};
  Memo<Watched> stepped_{world_.catalog.frozen};
  Memo<Watched> rested_{world_.catalog.frozen};
};

}  // namespace flowproof::check
