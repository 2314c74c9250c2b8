#include "probe/prober.h"

#include <fmt/core.h>

#include "model/validity.h"
#include "probe/cheap_search.h"
#include "probe/draw.h"
#include "probe/exact_search.h"
#include "probe/findings.h"
#include "probe/subtraction.h"

namespace flowproof {
namespace {

using namespace findings;

constexpr int kSteeringMoves = 48;

// One rule's way through the methods.
class Decision {
 public:
  Decision(const Pipeline& pipeline, const Question& question, std::span<const Vantage> vantages,
           const SearchOptions& options, uint64_t stream)
      : pipeline_(pipeline),
        question_(question),
        rule_(*question.rule),
        vantages_(vantages),
        options_(options),
        random_(options.seed, stream),
        cheap_(pipeline, question, vantages, random_, options.second_thoughts) {}

  Finding decide() {
    if (std::optional<Finding> finding = decide_without_solver()) return std::move(*finding);
    return is_live() ? solve_live() : solve_open();
  }

  std::optional<Finding> decide_without_solver() {
    if (!pipeline_.graph().is_reachable(rule_.table)) return in_unused_table(rule_);
    return options_.solver_only ? std::nullopt : decide_cheaply();
  }

 private:
  bool is_live() const { return vantages_.empty() || vantages_[0].live.has_value(); }
  Finding provable() { return {.verdict = Verdict::kProvable, .probe = std::move(cheap_.best)}; }

  std::optional<Finding> decide_cheaply() {
    const Cube region(Match(rule_.match).set(question_.within));
    if (cheap_.draw_inside(region, 2, false)) return provable();
    if (!question_.absent) {
      const TableView view =
          view_in_table(pipeline_, rule_, region, cheap_.sample(), static_cast<size_t>(options_.budget / 16));
      if (view.kind == TableView::Kind::kShadowed) return shadowed(rule_, view.because);
      if (view.kind == TableView::Kind::kRedundant) return redundant_if_reached(view);
      if (view.kind == TableView::Kind::kVisible && cheap_.draw_inside(view)) return provable();
    }
    if (cheap_.draw_inside(region, 4, true) || cheap_.subtract()) return provable();
    if (!pipeline_.graph().is_single_table() && cheap_.steer(kSteeringMoves)) return provable();
    if (is_live() && cheap_.turn_back()) return provable();
    return std::nullopt;
  }

  // Both are true of a rule that does as the ones below and that no packet comes to, but the second says more.
  Finding redundant_if_reached(const TableView& view) {
    if (!is_live() && !cheap_.hit) cheap_.draw_inside(view.region, 4, true);
    if (!is_live() && !cheap_.hit) cheap_.steer(kSteeringMoves, true);
    if (!is_live() && !cheap_.hit) {
      const Exploration met = run(vantages_.size() - 1, Goal::kHit, options_.budget / 8);
      const bool certain = !met.doubt || met.doubt->kind >= Doubt::Kind::kState;
      if (met.end == Exploration::End::kExhausted && certain) return never_taken(met);
    }
    return redundant(view.because, view.like_a_miss);
  }

  Exploration run(size_t vantage, Goal goal, int64_t budget) {
    const std::optional<Cube> required = cheap_.required_bits(vantage);
    // A lone packet is never established, related, a reply or invalid.
    constexpr uint64_t kOfLaterPackets = 0x1e;
    const bool lone = goal == Goal::kProbe || goal == Goal::kHit;
    if (!required || (lone && (rule_.match.value(field::kCtState) & kOfLaterPackets) != 0)) return {};
    const Vantage& from = vantages_[vantage];
    Cube likely = *required;
    likely.narrow(rule_.match);
    const Header preferred = draw_packet(likely, from, random_).value_or(likely.value);
    Exploration met = explore(pipeline_, question_, from, *required, preferred, goal, budget);
    if (goal == Goal::kProbe && met.end == Exploration::End::kFound) {
      cheap_.forget();
      cheap_.offer(met.packet, vantage);
      cheap_.tidy();
    }
    return met;
  }

  Finding solve_open() {
    // The last vantage has all the packets of the others, so if it has no probe, none has.
    const size_t widest = vantages_.size() - 1;
    const Exploration met = run(widest, Goal::kProbe, options_.budget);
    if (!cheap_.best) return explain(met);
    Finding finding = provable();
    if (widest > 0 && finding.probe) {
      cheap_.forget();
      if (!cheap_.offer(without_tunnel(finding.probe->packet), 0)) run(0, Goal::kProbe, options_.budget / 8);
      if (cheap_.best) return provable();
    }
    return finding;
  }
  static Header without_tunnel(Header packet) {
    packet.fill(field::kTunnel, false);
    return packet;
  }

  Finding solve_live() {
    Obstacle obstacle = Obstacle::kNone;
    for (size_t vantage = 0; vantage < vantages_.size(); ++vantage) {
      const Exploration met = run(vantage, Goal::kProbe, options_.budget);
      if (cheap_.best) return provable();
      if (met.end == Exploration::End::kOutOfBudget) return explain(met);
      if (obstacle == Obstacle::kNone) obstacle = met.obstacle;
    }
    if (obstacle == Obstacle::kNone && !question_.absent) {
      // It may have nothing to do with where we stand.
      const std::vector<Vantage> open = open_vantages(pipeline_);
      const Question plain{.rule = &rule_, .within = question_.within};
      Finding finding = Decision(pipeline_, plain, open, options_, random_.next()).decide();
      if (!finding.probe) return finding;
    }
    const bool is_hooked = !vantages_.empty() && vantages_[0].live->is_hooked;
    if (is_hooked && obstacle <= Obstacle::kDoubt) obstacle = Obstacle::kNoHookedWayIn;
    return without_probe(Verdict::kUnobservable, std::string(describe(obstacle)));
  }

  Finding explain(const Exploration& met) {
    if (met.end == Exploration::End::kOutOfBudget) {
      return without_probe(Verdict::kTimeout, fmt::format("undecided after {} steps", options_.budget));
    }
    if (met.doubt && met.doubt->kind < Doubt::Kind::kState) return unsupported(*met.doubt);
    if (met.by_group) return needs_group(*met.by_group);
    if (met.by_chance) return differs_by_chance();
    if (met.by_learning) return differs_by_learning();
    if (!met.hit) return never_taken(met);
    if (met.leaves_other_state) return changes_only_state();
    if (pipeline_.graph().has_state()) {
      const auto end = run(vantages_.size() - 1, Goal::kDifferenceWithState, options_.budget / 8).end;
      if (end != Exploration::End::kExhausted)
        return needs_state("makes a difference", end == Exploration::End::kFound);
    }
    if (met.doubt && !met.compared) return unsupported(*met.doubt);
    return ends_the_same(met.stand_ins);
  }

  Finding never_taken(const Exploration& met) {
    bool matched = met.matched;
    if (pipeline_.graph().has_state()) {
      const Exploration more = run(vantages_.size() - 1, Goal::kHitWithState, options_.budget / 8);
      if (more.end != Exploration::End::kExhausted) {
        return needs_state("takes a packet", more.end == Exploration::End::kFound);
      }
      matched |= more.matched;
    }
    if (met.doubt && met.doubt->kind == Doubt::Kind::kMalformed && !matched) {
      return without_probe(Verdict::kUnreachable,
                           "no well-formed packet comes to its table in a state that it matches");
    }
    return matched ? always_beaten(pipeline_, rule_) : never_matched();
  }

  const Pipeline& pipeline_;
  const Question& question_;
  const Rule& rule_;
  std::span<const Vantage> vantages_;
  const SearchOptions& options_;
  Random random_;
  CheapSearch cheap_;
};

}  // namespace

Finding Prober::decide(const Question& question, uint64_t stream) const {
  return Decision(*pipeline_, question, vantages_, options_, stream).decide();
}

std::optional<Finding> Prober::decide_cheaply(const Question& question, uint64_t stream) const {
  return Decision(*pipeline_, question, vantages_, options_, stream).decide_without_solver();
}

std::optional<Header> Prober::packet_for(const Rule& rule, uint64_t stream) const {
  if (vantages_.empty()) return std::nullopt;
  Random random(options_.seed, stream);
  const Cube region(rule.match);
  const auto is_taken = [&](Header& packet) { return make_valid(packet) && interpret(*pipeline_, packet).took(&rule); };
  constexpr int kTries = 16;
  Header sample = region.value;
  for (int attempt = 0; attempt < kTries; ++attempt) {
    sample = draw_packet(region, vantages_[0], random, attempt % 2 == 1).value_or(sample);
    if (is_taken(sample)) return sample;
  }
  TableView view = where_it_wins(*pipeline_, rule, region, {}, sample, static_cast<size_t>(options_.budget / 16));
  return view.kind == TableView::Kind::kVisible && is_taken(view.header) ? std::optional(view.header) : std::nullopt;
}

std::optional<Probe> Prober::guess(const Question& question, Random& random) const {
  CheapSearch cheap(*pipeline_, question, vantages_, random, options_.second_thoughts);
  if (!cheap.draw_inside(Cube(Match(question.rule->match).set(question.within)), 6, true) && !cheap.subtract() &&
      (pipeline_->graph().is_single_table() || !cheap.steer(kSteeringMoves))) {
    cheap.turn_back();
  }
  return std::move(cheap.best);
}

std::optional<Probe> Prober::vary(const Question& question, const Header& packet, size_t vantage,
                                  Random& random) const {
  if (vantage >= vantages_.size()) return std::nullopt;
  const Vantage& from = vantages_[vantage];
  Header kept;
  const auto keep = [&](const Match& match) {
    for (const Term& term : match.terms()) kept.words[term.word] |= term.mask;
  };
  Probe drawn{.vantage = vantage};
  const auto draw = [&] {
    Cube cube;
    for (uint32_t word = 0; word < kInputWords; ++word) {
      cube.narrow(Term{word, packet.words[word] & kept.words[word], kept.words[word]});
    }
    const std::optional<Header> header = draw_packet(cube, from, random);
    if (!header) return Trial();
    drawn.packet = *header;
    return try_probe(*pipeline_, question, from, drawn);
  };

  // First anywhere in the rule, then along the same rules, then only where no rule looks.
  keep(question.rule->match);
  keep(question.within);
  Trial trial = draw();
  if (trial.good && trial.merit >= Trial::kSound) return drawn;
  Probe same{.packet = packet, .vantage = vantage};
  const Trial known = try_probe(*pipeline_, question, from, same);
  if (!known.good) return std::nullopt;
  constexpr int kTries = 6;
  for (int attempt = 1; !trial.good || trial.merit < (known.merit & Trial::kSound); ++attempt) {
    if (attempt == kTries) return same;
    for (const Step& step : same.present.steps) {
      if (attempt == 3 && step.rule != nullptr) keep(step.rule->match);
      for (size_t i = 0; attempt == kTries - 1 && i < kWords; ++i) {
        kept.words[i] |= pipeline_->table(step.table).matched_bits().words[i];
      }
    }
    if (attempt == 3) kept.fill(field::kInPort, true);
    trial = draw();
  }
  return drawn;
}

std::vector<Vantage> open_vantages(const Pipeline& pipeline) {
  Vantage open;
  for (const auto& [number, state] : pipeline.ports) open.in_ports.push_back(number);
  // LOCAL sorts last, and is the port that a tester is least likely to have at hand.
  open.preferred_ports = open.in_ports.size() - pipeline.ports.count(port::kLocal);
  std::vector<Vantage> vantages{open};
  const bool matches_tunnel = std::ranges::any_of(
      pipeline.tables(), [](const auto& table) { return !table.second.matched_bits().is_zero(field::kTunnel); });
  if (matches_tunnel || pipeline.graph().uses_tunnel()) {
    open.tunnels = true;
    vantages.push_back(std::move(open));
  }
  return vantages;
}

}  // namespace flowproof
