#include "modelcheck/replay.h"

namespace flowproof::check {
namespace {

class Player {
 public:
  Player(Model& model, const Finding* only) : model_(model), only_(only), state_(model.initial()) {}

  Replay play(const Moves& moves) {
    for (const Move& move : moves) {
      // Another version of the application may take more steps to join.
      while (!result_.violation && !model_.has_joined(state_) && !is_possible(move)) make(enabled_.front());
      if (result_.violation) break;
      if (is_possible(move)) {
        make(move);
      } else {
        ++result_.skipped;
      }
    }
    while (!result_.violation) {
      model_.enabled(state_, enabled_);
      const auto next = std::ranges::find_if(enabled_, [](const Move& move) {
        return move.kind == Move::Kind::kTake || move.kind == Move::Kind::kLinger;
      });
      if (next == enabled_.end()) break;
      make(*next);
    }
    return std::move(result_);
  }

 private:
  bool is_possible(const Move& move) {
    model_.enabled(state_, enabled_);
    // A packet that was discovered in one state is as good a packet in any other.
    const bool any_subject = move.kind == Move::Kind::kSend && model_.scenario().hosts[move.place].discovered != 0;
    return std::ranges::any_of(enabled_, [&](const Move& other) {
      return other.kind == move.kind && other.place == move.place && (any_subject || other.subject == move.subject);
    });
  }

  void make(Move move) {
    Transitions ways;
    model_.make(state_, move, ways);
    const Transition& taken = ways[move.choice < ways.size() ? move.choice : 0];
    if (!model_.has_joined(state_)) ++result_.joining;
    result_.steps.push_back(taken);
    state_ = taken.state;
    for (const Id id : taken.findings) {
      const Finding& finding = model_.catalog().findings[id];
      const bool counts = only_ == nullptr ? finding.kind == Finding::Kind::kViolation : same_cause(finding, *only_);
      if (counts && !result_.violation) result_.violation = finding;
    }
  }

  Model& model_;
  const Finding* only_;
  State state_;
  Moves enabled_;
  Replay result_;
};

// Takes the trial in place of `best` if it shows the same violation in fewer steps.
bool try_instead(Model& model, const Moves& trial, Counterexample& best) {
  const Replay played = replay(model, trial, &best.finding);
  if (!played.violation || played.steps.size() >= best.moves.size()) return false;
  best.finding = *played.violation;
  best.moves.clear();
  for (const Transition& step : played.steps) best.moves.push_back(step.move);
  return true;
}

}  // namespace

Replay replay(Model& model, const Moves& moves, const Finding* only) { return Player(model, only).play(moves); }

Counterexample minimised(Model& model, Counterexample found, const std::function<bool(const Progress&)>& goes_on) {
  for (bool shrunk = true; shrunk;) {
    shrunk = false;
    for (size_t i = found.moves.size(); i-- > 0 && !shrunk;) {
      Moves trial = found.moves;
      trial.erase(trial.begin() + static_cast<ptrdiff_t>(i));
      shrunk = try_instead(model, trial, found);
    }
  }
  const size_t depth = found.moves.size() - 1;
  SearchResult shorter =
      search(model, {.reduces = false, .max_depth = depth, .only = &found.finding, .goes_on = goes_on});
  found.is_shortest = !shorter.violations.empty() || shorter.exhausted || shorter.depth == depth;
  if (!shorter.violations.empty()) {
    found.finding = std::move(shorter.violations.front().finding);
    found.moves = std::move(shorter.violations.front().moves);
  }
  return found;
}

}  // namespace flowproof::check
