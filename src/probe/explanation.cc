#include "probe/explanation.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>

namespace flowproof {

size_t Hypothesis::winner(const Evidence::Lookup& lookup) const {
  size_t best = Evidence::kMiss;
  for (const auto& [rule, fits] : lookup.contenders) {
    if (rule != Evidence::kMiss && !missing[rule] && (best == Evidence::kMiss || rank[rule] > rank[best])) best = rule;
  }
  return best;
}

const Evidence::Lookup* Hypothesis::turning_point(const Evidence& evidence) const {
  for (const Evidence::Lookup& lookup : evidence.lookups) {
    const size_t rule = winner(lookup);
    if (rule != lookup.contenders[0].first || outputs.contains(rule)) return &lookup;
  }
  return nullptr;
}

bool Hypothesis::explains(const Evidence& evidence) const {
  const Evidence::Lookup* turn = turning_point(evidence);
  if (turn == nullptr) return evidence.lookups[0].contenders[0].second;
  const size_t rule = winner(*turn);
  if (const auto wrong = outputs.find(rule); wrong != outputs.end()) {
    std::vector<Port> ports = wrong->second;
    if (std::ranges::count(evidence.seen_at, evidence.in_port) == 0) std::erase(ports, evidence.in_port);
    return ports == evidence.seen_at;
  }
  return std::ranges::find(turn->contenders, rule, &std::pair<size_t, bool>::first)->second;
}

void Cause::apply_to(Hypothesis& hypothesis) const {
  std::vector<double>& rank = hypothesis.rank;
  constexpr double kJust = 1.0 / 1024;
  switch (kind) {
    case Kind::kMissing: hypothesis.missing[rule] = true; break;
    case Kind::kSwapped: std::swap(rank[rule], rank[rival]); break;
    case Kind::kRaised: rank[rival] = std::max(rank[rival], rank[rule] + kJust); break;
    case Kind::kLowered: rank[rule] = std::min(rank[rule], rank[rival] - kJust); break;
    case Kind::kWrongAction: hypothesis.outputs[rule] = outputs; break;
  }
}

namespace {

class Explainer {
 public:
  Explainer(const Hypothesis& intended, const std::vector<Evidence>& evidence)
      : intended_(intended), evidence_(evidence), involving_(intended.rank.size()), current_(intended) {
    for (size_t i = 0; i < evidence.size(); ++i) {
      for (const Evidence::Lookup& lookup : evidence[i].lookups) {
        for (const auto& [rule, fits] : lookup.contenders) {
          if (rule != Evidence::kMiss) involving_[rule].push_back(i);
        }
      }
    }
  }

  Explanation explain() {
    refresh();
    while (take_best_step()) refresh();
    drop_needless_causes();
    prefer_absence();
    if (!do_without_doubtful_actions() && unexplained(current_) > 0) find_consistent_order();
    return {std::move(causes_), std::move(current_)};
  }

 private:
  using Step = std::vector<Cause>;

  void refresh() {
    explained_.clear();
    for (const Evidence& one : evidence_) explained_.push_back(current_.explains(one));
  }
  size_t unexplained(const Hypothesis& hypothesis) const {
    return std::ranges::count_if(evidence_, [&](const Evidence& one) { return !hypothesis.explains(one); });
  }

  // Each of these would put one piece of evidence right.
  void suggest(const Evidence& evidence, std::set<Step>& steps) const {
    using enum Cause::Kind;
    const Evidence::Lookup* turn = current_.turning_point(evidence);
    for (const Evidence::Lookup& lookup : evidence.lookups) {
      const size_t winner = current_.winner(lookup);
      if (winner != Evidence::kMiss) {
        steps.insert({{kWrongAction, winner, winner, evidence.seen_at}});
        auto present = lookup.contenders;
        std::erase_if(present,
                      [&](const auto& one) { return one.first != Evidence::kMiss && current_.missing[one.first]; });
        std::stable_sort(present.begin(), present.end() - 1,
                         [&](const auto& a, const auto& b) { return current_.rank[a.first] > current_.rank[b.first]; });
        Step all_above;
        for (const auto& [rival, fits] : present) {
          if (fits && !all_above.empty()) steps.insert(all_above);
          if (rival == Evidence::kMiss) break;
          all_above.push_back({kMissing, rival, rival});
          if (!fits || rival == winner) continue;
          for (const Cause::Kind kind : {kSwapped, kRaised, kLowered}) steps.insert({{kind, winner, rival}});
        }
      }
      if (&lookup == turn) break;
    }
  }

  // How much more evidence is explained after the step.
  int gain_of(const Step& step) {
    std::vector<size_t> affected;
    std::vector<std::pair<size_t, double>> ranks;
    for (const Cause& cause : step) {
      for (const size_t rule : {cause.rule, cause.rival}) {
        ranks.emplace_back(rule, current_.rank[rule]);
        const bool moves =
            rule == cause.rule ? cause.kind != Cause::Kind::kRaised : cause.kind != Cause::Kind::kLowered;
        const auto middle = static_cast<ptrdiff_t>(affected.size());
        if (moves) affected.insert(affected.end(), involving_[rule].begin(), involving_[rule].end());
        std::inplace_merge(affected.begin(), affected.begin() + middle, affected.end());
      }
    }
    affected.erase(std::unique(affected.begin(), affected.end()), affected.end());
    const auto outputs = current_.outputs;
    for (const Cause& cause : step) cause.apply_to(current_);
    int gain = 0;
    for (const size_t i : affected)
      gain += static_cast<int>(current_.explains(evidence_[i])) - static_cast<int>(explained_[i]);
    for (const auto& [rule, rank] : ranks) {
      current_.rank[rule] = rank;
      current_.missing[rule] = false;
    }
    current_.outputs = outputs;
    return gain;
  }

  bool take_best_step() {
    std::set<Step> steps;
    for (size_t i = 0; i < evidence_.size(); ++i) {
      if (!explained_[i]) suggest(evidence_[i], steps);
    }
    // A changed action can mimic nearly anything, so it must do strictly better than the plainer faults of its rule.
    std::vector<std::pair<int, const Step*>> scored;
    std::map<size_t, int> plain_gain;
    for (const Step& step : steps) {
      const int gain = gain_of(step);
      scored.emplace_back(gain, &step);
      if (step[0].kind != Cause::Kind::kWrongAction)
        plain_gain[step[0].rule] = std::max(plain_gain[step[0].rule], gain - static_cast<int>(step.size() > 1));
    }
    const Step* best = nullptr;
    std::tuple<bool, double, int> best_score;
    for (const auto& [gain, step] : scored) {
      const Cause& first = step->front();
      const bool wrong_action = first.kind == Cause::Kind::kWrongAction;
      if (gain <= (wrong_action ? plain_gain[first.rule] : 0)) continue;
      const std::tuple score(!wrong_action || first.outputs.empty() || defies_order(first.rule),
                             gain - (0.25 * static_cast<double>(step->size())), -static_cast<int>(first.kind));
      if (best == nullptr || score > best_score) std::tie(best, best_score) = std::tie(step, score);
    }
    if (best == nullptr) return false;
    for (const Cause& cause : *best) cause.apply_to(current_);
    causes_.insert(causes_.end(), best->begin(), best->end());
    return true;
  }

  // Whether the rule took a packet that then did what no matching rule, nor a miss, would have done.
  bool defies_order(size_t rule) const {
    return std::ranges::any_of(involving_[rule], [&](size_t i) {
      return std::ranges::all_of(evidence_[i].lookups, [](const Evidence::Lookup& lookup) {
        return std::ranges::none_of(lookup.contenders, &std::pair<size_t, bool>::second);
      });
    });
  }

  void drop_needless_causes() {
    size_t left = unexplained(current_);
    for (size_t i = causes_.size(); i-- > 0;) {
      Hypothesis without = intended_;
      for (size_t other = 0; other < causes_.size(); ++other) {
        if (other != i) causes_[other].apply_to(without);
      }
      if (const size_t then = unexplained(without); then <= left) {
        causes_.erase(causes_.begin() + static_cast<ptrdiff_t>(i));
        current_ = std::move(without);
        left = then;
      }
    }
  }

  // Rules that never win are missing, as far as packets can tell, even if one rule that has risen would hide them all.
  // Only for very many is that one rule the likelier cause.
  void prefer_absence() {
    constexpr size_t kLostAtOnce = 8;
    for (size_t i = causes_.size(); i-- > 0;) {
      if (causes_[i].kind == Cause::Kind::kMissing || causes_[i].kind == Cause::Kind::kWrongAction) continue;
      std::vector<Cause> others = causes_;
      others.erase(others.begin() + static_cast<ptrdiff_t>(i));
      Hypothesis other = intended_;
      for (const Cause& cause : others) cause.apply_to(other);
      for (const Evidence& one : evidence_) {
        for (const Evidence::Lookup& lookup : one.lookups) {
          for (size_t rule = other.winner(lookup); rule != Evidence::kMiss && rule != current_.winner(lookup) &&
                                                   current_.explains(one) && !other.explains(one);
               rule = other.winner(lookup)) {
            others.emplace_back(Cause{Cause::Kind::kMissing, rule, rule}).apply_to(other);
          }
        }
      }
      if (others.size() >= causes_.size() + kLostAtOnce || unexplained(other) > unexplained(current_)) continue;
      causes_ = std::move(others);
      current_ = std::move(other);
    }
  }

  // Several rules out of place can look like one with a changed action, until a packet shows otherwise.
  bool do_without_doubtful_actions() {
    const auto is_doubtful = [&](const Cause& cause) {
      return cause.kind == Cause::Kind::kWrongAction && !defies_order(cause.rule);
    };
    if (std::ranges::none_of(causes_, is_doubtful)) return false;
    Hypothesis before = current_;
    for (const Cause& cause : causes_) {
      if (is_doubtful(cause)) current_.outputs.erase(cause.rule);
    }
    find_consistent_order();
    if (unexplained(current_) > 0) {
      current_ = std::move(before);
      return false;
    }
    std::erase_if(causes_, is_doubtful);
    return true;
  }

  // Builds an order from the top: next comes the best-ranked rule that all the evidence it would settle agrees with.
  // For one table this finds an order whenever there is one (Rivest, "Learning Decision Lists").
  void find_consistent_order() {
    if (std::ranges::any_of(evidence_, [](const Evidence& one) { return one.lookups.size() > 1; })) return;
    std::vector<size_t> waiting(current_.rank.size());
    std::iota(waiting.begin(), waiting.end(), 0);
    std::ranges::stable_sort(waiting, std::greater(),
                             [&](size_t rule) { return std::pair(!current_.missing[rule], current_.rank[rule]); });
    Hypothesis ordered = current_;
    ordered.missing.assign(waiting.size(), true);
    std::vector<bool> settled(evidence_.size());
    const auto may_come_next = [&](size_t rule) {
      ordered.missing[rule] = false;
      ordered.rank[rule] = static_cast<double>(waiting.size());
      const auto open = [&](size_t i) { return !settled[i]; };
      const bool agrees =
          std::ranges::all_of(involving_[rule], [&](size_t i) { return settled[i] || ordered.explains(evidence_[i]); });
      ordered.missing[rule] = !agrees || (current_.missing[rule] && std::ranges::none_of(involving_[rule], open));
      return !ordered.missing[rule];
    };
    for (auto next = waiting.begin(); (next = std::ranges::find_if(waiting, may_come_next)) != waiting.end();
         waiting.erase(next)) {
      for (const size_t i : involving_[*next]) settled[i] = true;
    }
    if (unexplained(ordered) == 0) current_ = std::move(ordered);
  }

  const Hypothesis& intended_;
  const std::vector<Evidence>& evidence_;
  std::vector<std::vector<size_t>> involving_;  // for each rule, the evidence that it is a contender in
  Hypothesis current_;
  std::vector<bool> explained_;
  std::vector<Cause> causes_;
};

}  // namespace

Explanation explain(const Hypothesis& intended, const std::vector<Evidence>& evidence) {
  return Explainer(intended, evidence).explain();
}

}  // namespace flowproof
