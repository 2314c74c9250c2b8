#include "probe/exact_search.h"

#include "model/machine.h"
#include "probe/draw.h"
#include "probe/path_recorder.h"

namespace flowproof {
namespace {

using SymbolicRun = BasicRun<SymbolicHeader>;

class Explorer {
 public:
  Explorer(const Pipeline& pipeline, const Question& question, const Vantage& vantage, Goal goal, int64_t budget)
      : pipeline_(pipeline),
        question_(question),
        vantage_(vantage),
        goal_(goal),
        budget_(budget),
        circuit_(budget_),
        recorder_(pipeline, question, circuit_, goal == Goal::kDifferenceWithState || goal == Goal::kHitWithState,
                  goal == Goal::kProbe || goal == Goal::kDifferenceWithState) {}

  Exploration explore(const Cube& cube, const Header& preferred) {
    input_ = unknown_packet(circuit_, cube, vantage_, preferred);
    input_.fingerprint();  // once, rather than in every copy
    std::vector<Literal> lead;
    while (true) {
      const std::optional<bool> solved = circuit_.solve(lead);
      if (!solved) return finish(Exploration::End::kOutOfBudget);
      if (!*solved && lead.empty()) return finish(Exploration::End::kExhausted);
      lead.clear();
      if (!*solved) continue;
      escapes_.clear();
      if (follow_path()) return finish(Exploration::End::kFound);
      recorder_.rule_out_path(escapes_);
      if (!recorder_.hit) lead = recorder_.near_miss;
    }
  }

 private:
  static constexpr int64_t kCostOfLookup = 20;

  Exploration finish(Exploration::End end) {
    result_.end = end;
    result_.matched = recorder_.ever_matched;
    return std::move(result_);
  }

  // Runs the machine, and gives what the current packet does. Returns false if that makes no probe.
  bool run(SymbolicRun& symbolic, Run& concrete, bool is_absent) {
    Machine<PathRecorder>::run(pipeline_, recorder_, input_, symbolic);
    budget_ -= kCostOfLookup * static_cast<int64_t>(1 + symbolic.steps.size());
    static_cast<RunFacts&>(concrete) = symbolic;
    for (const auto& emission : symbolic.emissions) {
      concrete.emissions.push_back({emission.port, evaluate(circuit_, emission.header, input_bits(vantage_)),
                                    emission.controller, emission.max_length, emission.by_chance,
                                    emission.undefined_group});
      record_visibility(emission);
    }
    if (!recorder_.hit && !concrete.doubt) return false;
    const Obstacle obstacle = (is_absent ? obstacle_for_absence : obstacle_for)(question_, concrete, vantage_);
    if (obstacle != Obstacle::kDoubt) {
      if (result_.obstacle == Obstacle::kNone) result_.obstacle = obstacle;
    } else if (concrete.doubt && (!result_.doubt || concrete.doubt->kind < result_.doubt->kind) &&
               concrete.doubt->kind != Doubt::Kind::kAbandoned) {
      result_.doubt = concrete.doubt;
    }
    return obstacle == Obstacle::kNone;
  }

  void record_visibility(const BasicEmission<SymbolicHeader>& emission) {
    if (!vantage_.live) return;
    const auto found = vantage_.live->catchers.find(emission.port);
    if (found == vantage_.live->catchers.end()) return;
    recorder_.test(emission.header, term(field::kInnerVlanPresent, 1));
    for (const auto* matches : {&found->second.contested, &found->second.caught, &found->second.filtered}) {
      recorder_.test(emission.header, *matches);
    }
  }

  // Returns whether the current packet meets the goal.
  bool follow_path() {
    SymbolicRun with_rule;
    SymbolicRun without_rule;
    Probe probe;
    recorder_.start_present_run(with_rule);
    const bool usable = run(with_rule, probe.present, false);
    result_.hit |= recorder_.hit;
    result_.packet = evaluate(circuit_, input_, input_bits(vantage_));
    if (goal_ == Goal::kHit || goal_ == Goal::kHitWithState) return recorder_.hit;
    if (!recorder_.hit || !usable) return false;
    recorder_.start_absent_run(without_rule);
    if (!run(without_rule, probe.absent, true)) return false;

    const Outcomes present = outcomes_of(probe.present, vantage_);
    const Outcomes absent = outcomes_of(probe.absent, vantage_);
    const Contrast difference = contrast(present, absent, vantage_);
    if (difference != Contrast::kSame && goal_ == Goal::kDifferenceWithState) return true;
    if (difference != Contrast::kSame && recorder_.tie) {
      // The difference is there for one way of breaking the tie, which we cannot count on.
      if (!result_.doubt || result_.doubt->kind > Doubt::Kind::kAmbiguous) result_.doubt = recorder_.tie->first;
      escapes_.push_back(negated(recorder_.tie->second));
      return false;
    }
    if (difference == Contrast::kDiffer) {
      probe.packet = result_.packet;
      const Trial trial = try_probe(pipeline_, question_, vantage_, probe);
      if (trial.obstacle == Obstacle::kDoubt && !result_.doubt) {
        result_.doubt = Doubt{.what = "rewriting a packet whose protocol number is 0"};
      }
      return trial.good;
    }
    result_.compared = true;
    result_.by_chance |= difference == Contrast::kByChance;
    result_.by_learning |= difference == Contrast::kByLearning;
    for (const Run* one : {&probe.present, &probe.absent}) {
      const auto unknown = std::ranges::find(one->emissions, port::kNone, &Emission::port);
      if (difference == Contrast::kByGroup && unknown != one->emissions.end())
        result_.by_group = unknown->undefined_group;
    }
    result_.leaves_other_state |= state_left_by(with_rule) != state_left_by(without_rule);
    note_stand_in(probe);
    for (const Outcome& ours : present) {
      for (const Outcome& theirs : absent) {
        if (!look_alike(ours, theirs, vantage_)) continue;
        for (size_t i = 0; i < ours.size(); ++i) {
          allow_difference(with_rule.emissions[ours[i] - probe.present.emissions.data()].header,
                           without_rule.emissions[theirs[i] - probe.absent.emissions.data()].header);
        }
      }
    }
    return false;
  }

  // Other packets of this path may yet come out differently.
  void allow_difference(const SymbolicHeader& a, const SymbolicHeader& b) {
    if (a.fingerprint() == b.fingerprint()) return;
    for (size_t i = 0; i < 64 * (vantage_.tunnels ? kInputWords : kWireWords); ++i) {
      if (a.bit(i) != b.bit(i)) escapes_.push_back(circuit_.differ(a.bit(i), b.bit(i)));
    }
  }

  std::pair<bool, std::vector<Header>> state_left_by(const SymbolicRun& run) const {
    Header kept;
    kept.fill(field::kConntrack, true);
    std::vector<Header> connections;
    connections.reserve(run.commits.size());
    for (const auto& commit : run.commits) connections.push_back(evaluate(circuit_, commit.header, kept));
    std::ranges::sort(connections);
    connections.erase(std::unique(connections.begin(), connections.end()), connections.end());
    return {run.learns, std::move(connections)};
  }

  void note_stand_in(const Probe& probe) {
    const auto [ours, theirs] =
        std::ranges::mismatch(probe.present.steps, probe.absent.steps, {}, &Step::rule, &Step::rule);
    if (theirs == probe.absent.steps.end() || theirs->rule == nullptr) return;
    if (std::ranges::count(result_.stand_ins, theirs->rule) == 0) result_.stand_ins.push_back(theirs->rule);
  }

  const Pipeline& pipeline_;
  const Question& question_;
  const Vantage& vantage_;
  Goal goal_;
  int64_t budget_;
  Circuit circuit_;
  PathRecorder recorder_;
  SymbolicHeader input_;
  std::vector<Literal> escapes_;  // the ways for the next packet to be unlike the current one
  Exploration result_;
};

}  // namespace

Exploration explore(const Pipeline& pipeline, const Question& question, const Vantage& vantage, const Cube& cube,
                    const Header& preferred, Goal goal, int64_t budget) {
  return Explorer(pipeline, question, vantage, goal, budget).explore(cube, preferred);
}

}  // namespace flowproof
