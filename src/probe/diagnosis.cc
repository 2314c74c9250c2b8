#include "probe/diagnosis.h"

#include "probe/draw.h"

namespace flowproof {
namespace {

SharedActions outputs_to(const std::vector<Port>& ports) {
  ActionList list;
  std::string text;
  for (const Port port : ports) {
    list.push_back({action::Output{port}});
    text +=
        (text.empty() ? "" : ",") + (port == port::kController ? "CONTROLLER:65535" : "output:" + std::to_string(port));
  }
  return std::make_shared<const Actions>(std::move(list), text.empty() ? "drop" : text);
}

// The same packet on the same way through the tables.
std::optional<Header> from_another_port(const Prober& prober, const Observation& seen) {
  const Vantage& vantage = prober.vantages()[seen.vantage];
  const Run original = interpret(prober.pipeline(), seen.packet);
  Header packet = seen.packet;
  for (const Port port : vantage.in_ports) {
    packet.set(field::kInPort, port);
    const Run run = interpret(prober.pipeline(), packet);
    if (packet != seen.packet && !run.turned_back && can_inject(packet, vantage) &&
        obstacle_in(run, vantage) == Obstacle::kNone &&
        std::ranges::equal(run.steps, original.steps, {}, &Step::rule, &Step::rule)) {
      return packet;
    }
  }
  return std::nullopt;
}

}  // namespace

// The pipeline as the explanation has it. In each table that it changes, the missing rules lie under one that stands
// for a miss, so that planning treats them as rivals of everything.
struct Diagnosis::Guess {
  std::unique_ptr<Pipeline> pipeline;  // null if it is as intended
  std::vector<const Rule*> by_number;
  std::vector<const Rule*> misses;
  std::vector<SharedRule> kept;
};

Diagnosis::Diagnosis(const Prober& prober, Scope scope, uint64_t seed, std::function<bool(const Rule*)> shuns)
    : prober_(prober), scope_(scope), random_(seed), shuns_(std::move(shuns)) {
  if (scope != Scope::kEverything) return;
  for (const Rule* rule : prober.pipeline().rules()) suspects_.insert(number_of(rule));
}

size_t Diagnosis::number_of(const Rule* rule) {
  if (rule == nullptr) return Evidence::kMiss;
  const auto [entry, is_new] = numbers_.try_emplace(rule, rules_.size());
  if (is_new) {
    rules_.push_back(prober_.pipeline().share(rule));
    intended_.rank.push_back(rule->priority);
    intended_.missing.push_back(is_missing_ && is_missing_(rule));
    explanation_.reset();
  }
  return entry->second;
}

void Diagnosis::suppose_missing(std::function<bool(const Rule*)> is_missing) {
  is_missing_ = std::move(is_missing);
  for (size_t number = 0; number < rules_.size(); ++number)
    intended_.missing[number] = is_missing_(rules_[number].get());
  explanation_.reset();
}

void Diagnosis::observe(const Header& packet, size_t vantage, const Fate& observed) {
  asked_.insert(packet);
  const std::vector<Contest> contests = contests_for(prober_.pipeline(), packet, prober_.vantages().at(vantage));
  if (contests.empty() || contests[0].contenders[0].fates.empty()) return;
  Evidence evidence{.in_port = static_cast<Port>(packet.get(field::kInPort))};
  for (const Sighting& sighting : observed) evidence.seen_at.push_back(sighting.port);
  for (const Contest& contest : contests) {
    Evidence::Lookup& lookup = evidence.lookups.emplace_back();
    for (const Contest::Contender& one : contest.contenders) {
      lookup.contenders.emplace_back(number_of(one.rule), one.fates.empty() || is_among(observed, one.fates));
    }
  }
  observations_.push_back({packet, vantage, contests[0].contenders[0].fates, observed});
  if (explanation_ && !explanation_->hypothesis.explains(evidence)) explanation_.reset();
  evidence_.push_back(std::move(evidence));
  if (!observations_.back().is_as_expected()) widen_scope(observations_.back(), contests);
}

void Diagnosis::widen_scope(const Observation& observation, const std::vector<Contest>& contests) {
  std::vector<size_t> path;
  bool is_news = false;
  for (const Contest& contest : contests) {
    const Rule* winner = contest.contenders[0].rule;
    if (winner == nullptr) continue;
    path.push_back(number_of(winner));
    is_news |= failed_.insert(path.back()).second;
    if (scope_ == Scope::kEverything) continue;
    suspects_.insert(path.back());
    bool explained = false;
    for (const Contest::Contender& rival : contest.contenders) {
      if (rival.rule == nullptr || rival.rule == winner) continue;
      const bool fits = is_among(observation.observed, rival.fates);
      explained |= fits;
      // The rules that the packet fell past may be missing too, or the winner may have another action.
      if (!explained) suspects_.insert(number_of(rival.rule));
      if (fits && risen_.emplace(path.back(), number_of(rival.rule)).second) add_bystanders(*winner, *rival.rule);
    }
  }
  if (is_news && path.size() > 1) unparted_paths_.push_back(std::move(path));
}

// If a rule from below has risen, it beats others too: those on its way, and perhaps some further up. If it beats none
// of them, then the loser has fallen or gone.
void Diagnosis::add_bystanders(const Rule& loser, const Rule& rival) {
  constexpr size_t kOnEachSide = 4;
  std::vector<const Rule*> others =
      prober_.pipeline().table(rival.table).overlapping(Cube(rival.match), rival.priority + 1);
  std::erase_if(others, [&](const Rule* other) { return other == &loser || other->actions->same_as(*rival.actions); });
  const auto middle =
      std::ranges::partition_point(others, [&](const Rule* other) { return other->priority > loser.priority; });
  for (const RuleSpan side : {RuleSpan(others.begin(), middle), RuleSpan(middle, others.end())}) {
    for (size_t i = 0; i < side.size(); i += 1 + (side.size() / (kOnEachSide + 1)))
      pairs_.emplace(number_of(side[i]), number_of(&rival));
  }
}

bool Diagnosis::is_affected_by(const Rule& entry, const Rule* before) const {
  if (numbers_.contains(before) || scope_ == Scope::kEverything) return true;
  const Match on_input =
      entry.match.keep(prober_.pipeline().graph().stable_bits(entry.table)).keep(input_bits(Vantage()));
  return std::ranges::any_of(asked_, [&](const Header& packet) { return on_input.matches(packet); });
}

const Explanation& Diagnosis::explanation() {
  if (!explanation_) explanation_ = explain(intended_, evidence_);
  return *explanation_;
}

void Diagnosis::add_probe(const Header& packet, size_t vantage, std::vector<Observation>& probes) {
  if (!asked_.insert(packet).second) return;
  probes.push_back({packet, vantage, fates_of(interpret(prober_.pipeline(), packet), prober_.vantages()[vantage])});
}

// Any rule on a failing path may be the cause. A probe for one of them that avoids the others tells.
void Diagnosis::plan_alibis(size_t limit, std::vector<Observation>& probes) {
  for (; !unparted_paths_.empty() && probes.size() < limit; unparted_paths_.pop_back()) {
    const std::vector<size_t>& path = unparted_paths_.back();
    for (const size_t tested : path) {
      for (const size_t avoided : path) {
        if (avoided == tested) continue;
        const Question question{.rule = rules_[tested].get(), .shuns = [&](const Rule* rule) {
                                  return rule == rules_[avoided].get() || (shuns_ && shuns_(rule));
                                }};
        const bool short_path = path.size() <= 6;
        const std::optional<Probe> probe =
            short_path ? prober_.decide(question, random_.next()).probe : prober_.guess(question, random_);
        if (probe) add_probe(probe->packet, probe->vantage, probes);
      }
    }
  }
}

Diagnosis::Guess Diagnosis::build_guess(bool as_explained) {
  Guess guess;
  const Pipeline& intended = prober_.pipeline();
  for (const SharedRule& rule : rules_) guess.by_number.push_back(rule.get());
  if (!as_explained) return guess;
  const std::vector<RecoveredRule> table = recovered();
  std::set<TableId> changed;
  for (const RecoveredRule& one : table) {
    if (one.status > RecoveredRule::Status::kUnknown) changed.insert(one.actual.table);
  }
  if (changed.empty()) return guess;

  std::vector<SharedRule> rules;
  for (const RecoveredRule& one : table) {
    rules.push_back(changed.contains(one.actual.table) ? std::make_shared<const Rule>(one.actual) : one.intended);
    guess.by_number[numbers_.at(one.intended.get())] = rules.back().get();
  }
  for (const TableId id : changed) {
    rules.push_back(std::make_shared<const Rule>(
        Rule{.actions = miss_actions(intended), .priority = miss_priority_[id], .table = id}));
    guess.misses.push_back(rules.back().get());
  }
  guess.pipeline = std::make_unique<Pipeline>();
  guess.pipeline->miss = intended.miss;
  guess.pipeline->ports = intended.ports;
  for (const auto& [id, group] : intended.groups()) guess.pipeline->set_group(group);
  guess.kept = rules;
  guess.pipeline->load(rules);
  return guess;
}

std::vector<Observation> Diagnosis::next_probes(size_t limit) {
  std::vector<Observation> probes;
  plan_alibis(limit, probes);
  // A packet that is wrongly sent to the port that it came in on seems to be dropped, so it is tried from another.
  std::set<size_t> tried;
  for (size_t i = 0; i < observations_.size() && probes.size() < limit; ++i) {
    const Observation& seen = observations_[i];
    if (seen.is_as_expected() || !tried.insert(evidence_[i].lookups.back().contenders[0].first).second) continue;
    if (const auto packet = from_another_port(prober_, seen)) add_probe(*packet, seen.vantage, probes);
  }
  const Guess guess = build_guess(scope_ == Scope::kEverything);
  plan_for(guess, limit, probes);
  // The table is known by now; but each rule that it wrongs is to be named, with a packet that shows it.
  if (probes.empty() && guess.pipeline) plan_for(build_guess(false), limit, probes);
  return probes;
}

void Diagnosis::plan_for(const Guess& guess, size_t limit, std::vector<Observation>& probes) {
  const Prober prober = guess.pipeline ? prober_.looking_at(*guess.pipeline) : prober_;

  Clearances known;
  for (const Evidence& evidence : evidence_) {
    for (const Evidence::Lookup& lookup : evidence.lookups) {
      std::vector<const Rule*> fitting;
      std::vector<const Rule*> cleared;
      const Hypothesis& hypothesis = explanation().hypothesis;
      const size_t winner = guess.pipeline ? hypothesis.winner(lookup) : lookup.contenders[0].first;
      // Whatever the explanation, a region that has been asked about need not be asked about again.
      const bool goes_as_guessed = guess.pipeline ? hypothesis.explains(evidence) : lookup.contenders[0].second;
      for (const auto& [number, fits] : lookup.contenders) {
        const Rule* rule = number == Evidence::kMiss ? nullptr : guess.by_number[number];
        const bool misdirects =
            guess.pipeline && (hypothesis.outputs.contains(number) || hypothesis.outputs.contains(winner));
        if (number != winner && (!fits || !goes_as_guessed || misdirects)) {
          cleared.push_back(rule);
          // A rule that lost here may yet win where this rival does not match, and so show that it is there.
          if (fits && rule != nullptr && scope_ == Scope::kAroundFaults) fitting.push_back(rule);
        } else if (rule != nullptr) {
          fitting.push_back(rule);
        }
      }
      const Rule* any = lookup.contenders.size() > 1 ? rules_[lookup.contenders[0].first].get() : nullptr;
      for (const Rule* miss : guess.misses) {
        if (any != nullptr && miss->table == any->table)
          (lookup.contenders.back().second ? fitting : cleared).push_back(miss);
      }
      known.add(fitting, cleared);
    }
  }

  OrderOptions options{.shuns = shuns_, .accepts = [&](const Header& packet, const Vantage& vantage) {
                         // The guess may be wrong, and the rules as intended there after all.
                         return !asked_.contains(packet) &&
                                obstacle_in(interpret(prober_.pipeline(), packet), vantage) == Obstacle::kNone;
                       }};
  if (guess.pipeline) options.shuns = [](const Rule* rule) { return rule->expires(); };
  const auto plan = [&](const Rule* rule) {
    // A probe would restart its timer.
    if (probes.size() >= limit || rule->idle_timeout != 0) return;
    options.limit = limit - probes.size();
    for (const OrderProbe& probe : plan_order_probes(prober, *rule, known, random_, options))
      add_probe(probe.packet, probe.vantage, probes);
  };
  if (scope_ == Scope::kAroundFaults) {
    constexpr size_t kNearestRivals = 24;
    options.max_rivals = kNearestRivals;
    options.uses_solver = !prober.pipeline().graph().is_single_table();
  }
  for (const size_t number : suspects_) plan(guess.by_number[number]);
  for (const Rule* miss : guess.misses) plan(miss);
  for (const auto& [rule, rival] : pairs_) {
    options.only_against = guess.by_number[rival];
    plan(guess.by_number[rule]);
  }
}

std::vector<RecoveredRule> Diagnosis::recovered() {
  using enum RecoveredRule::Status;
  const Hypothesis& hypothesis = explanation().hypothesis;
  std::vector<RecoveredRule> table;
  table.reserve(rules_.size());
  for (const SharedRule& rule : rules_) table.push_back({.intended = rule, .actual = *rule});
  for (const Evidence& evidence : evidence_) {
    const Evidence::Lookup* turn = hypothesis.turning_point(evidence);
    for (const Evidence::Lookup& lookup : evidence.lookups) {
      // The packet went another way from there, and shows nothing of the tables that it should have come to.
      if (turn != nullptr && &lookup > turn) break;
      const size_t winner = hypothesis.winner(lookup);
      const bool alone = std::ranges::count(lookup.contenders, true, &std::pair<size_t, bool>::second) == 1;
      if (winner != Evidence::kMiss && table[winner].status == kUnknown && hypothesis.explains(evidence) &&
          (alone || !next_would_fit(hypothesis, lookup, winner))) {
        table[winner].status = kSeen;
      }
      for (const auto& [loser, fits] : lookup.contenders) {
        if (winner == Evidence::kMiss || loser == Evidence::kMiss || intended_.rank[loser] <= intended_.rank[winner] ||
            hypothesis.missing[loser])
          continue;
        table[hypothesis.rank[loser] != intended_.rank[loser] ? loser : winner].status = kMoved;
      }
    }
  }
  std::map<TableId, std::vector<size_t>> by_table;
  for (size_t number = 0; number < table.size(); ++number) {
    by_table[rules_[number]->table].push_back(number);
    if (const auto wrong = hypothesis.outputs.find(number); wrong != hypothesis.outputs.end()) {
      table[number].status = kWrongAction;
      table[number].actual.actions = outputs_to(wrong->second);
    }
    if (hypothesis.missing[number]) table[number].status = kMissing;
  }

  std::vector<RecoveredRule> ordered;
  for (auto& [id, numbers] : by_table) {
    // The missing rules get priorities of their own, so that two with the same match stay two.
    const auto level = [&](size_t number) {
      return std::tuple(!hypothesis.missing[number], hypothesis.rank[number], intended_.rank[number]);
    };
    std::ranges::stable_sort(numbers, {}, level);
    uint32_t priority = 0;
    miss_priority_[id] = 0;
    for (size_t i = 0; i < numbers.size(); ++i) {
      const bool first_present = !hypothesis.missing[numbers[i]] && (i == 0 || hypothesis.missing[numbers[i - 1]]);
      if (i == 0 || level(numbers[i]) != level(numbers[i - 1])) priority += first_present ? 2 : 1;
      if (hypothesis.missing[numbers[i]]) miss_priority_[id] = static_cast<uint16_t>(priority + 1);
      table[numbers[i]].actual.priority = static_cast<uint16_t>(std::min<uint32_t>(priority, UINT16_MAX));
    }
    for (size_t i = numbers.size(); i-- > 0;) ordered.push_back(std::move(table[numbers[i]]));
  }
  return ordered;
}

}  // namespace flowproof
