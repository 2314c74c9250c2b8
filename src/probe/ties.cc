#include "probe/ties.h"

namespace flowproof {
namespace {

// Settles a tie by giving one of its rules a priority that is higher by one.
class Orders {
 public:
  Orders(const Pipeline& pipeline, const Rule& rule, const Vantage& vantage, const Probe& probe)
      : pipeline_(pipeline), rule_(rule), vantage_(vantage), blank_{.packet = probe.packet, .vantage = probe.vantage} {}

  std::optional<Probe> first;
  Trial trial;

  // Whether the packet is one and the same probe in every order that keeps the ties settled so far.
  bool agree() {
    constexpr size_t kMostTies = 3;
    std::vector<const Rule*> absent = originals_;
    absent.push_back(&rule_);
    Probe probe = blank_;
    trial = try_probe(pipeline_,
                      {.rule = &rule_,
                       .absent = Supposing{.without = absent, .with = raised_},
                       .present = {.without = originals_, .with = raised_}},
                      vantage_, probe);
    if (trial.good) return is_like_first(std::move(probe));
    const std::optional<Doubt> doubt = probe.present.doubt ? probe.present.doubt : probe.absent.doubt;
    if (!doubt || doubt->kind != Doubt::Kind::kAmbiguous || raised_.size() == kMostTies) return false;
    // A third rule in the tie might win instead, and one just above it would be met by the raised rule.
    std::vector<const Rule*> tied =
        pipeline_.table(doubt->rule->table)
            .overlapping(Cube(Match(doubt->rule->match).set(doubt->rival->match)), doubt->rule->priority);
    std::erase_if(tied, [&](const Rule* one) {
      return one->priority > doubt->rule->priority + 1 ||
             (one->priority == doubt->rule->priority &&
              (one->actions->same_as(*doubt->rule->actions) || one->actions->same_as(*doubt->rival->actions)));
    });
    return tied.empty() && agree_if_it_wins(*doubt->rule) && agree_if_it_wins(*doubt->rival);
  }

 private:
  bool agree_if_it_wins(const Rule& winner) {
    const bool is_plain = winner.match.mask(field::kConjunctionId) == 0 && !pipeline_.has_conjunctions(winner.table);
    if (&winner == &rule_ || !is_plain || !pipeline_.share(&winner) || winner.priority == UINT16_MAX) return false;
    Rule raised = winner;
    ++raised.priority;
    originals_.push_back(&winner);
    raised_.push_back(&raised);
    const bool agreed = agree();
    originals_.pop_back();
    raised_.pop_back();
    return agreed;
  }

  bool is_like_first(Probe probe) {
    if (first) {
      const auto alike = [&](const Run& a, const Run& b) {
        return contrast(outcomes_of(a, vantage_), outcomes_of(b, vantage_), vantage_) == Contrast::kSame;
      };
      return alike(first->present, probe.present) && alike(first->absent, probe.absent);
    }
    for (Run* run : {&probe.present, &probe.absent}) {
      for (Step& step : run->steps) {
        const auto raised = std::ranges::find(raised_, step.rule);
        if (raised != raised_.end()) step.rule = originals_[raised - raised_.begin()];
      }
    }
    first = std::move(probe);
    return true;
  }

  const Pipeline& pipeline_;
  const Rule& rule_;
  const Vantage& vantage_;
  const Probe blank_;
  std::vector<const Rule*> originals_;
  std::vector<const Rule*> raised_;
};

}  // namespace

Trial try_probe_through_ties(const Pipeline& pipeline, const Rule& rule, const Vantage& vantage, Probe& probe) {
  const Trial plain = try_probe(pipeline, {.rule = &rule}, vantage, probe);
  if (plain.good || (!probe.present.doubt && !probe.absent.doubt)) return plain;
  Orders orders(pipeline, rule, vantage, probe);
  if (!orders.agree() || !orders.first) return plain;
  probe = std::move(*orders.first);
  return orders.trial;
}

}  // namespace flowproof
