#include "probe/order.h"

#include "probe/draw.h"
#include "probe/subtraction.h"

namespace flowproof {
namespace {

Contest contest_at(const Pipeline& pipeline, const Header& packet, const Vantage& vantage, const Step& step,
                   const Header& seen) {
  std::vector<const Rule*> matching;
  pipeline.table(step.table).matching(seen, 0, [&](const Rule* rule) {
    if (!rule->actions->conjunctive && rule != step.rule) matching.push_back(rule);
  });
  std::ranges::sort(matching, comes_before);
  if (step.rule != nullptr) matching.insert(matching.begin(), step.rule);
  matching.push_back(nullptr);

  Contest contest{.table = step.table};
  contest.contenders.reserve(matching.size());
  for (const Rule* rule : matching) {
    const auto alike = std::ranges::find_if(contest.contenders, [&](const Contest::Contender& other) {
      return rule != nullptr && other.rule->actions->same_as(*rule->actions);
    });
    Contest::Contender contender = alike == contest.contenders.end() ? Contest::Contender{} : *alike;
    if (alike == contest.contenders.end()) {
      std::vector<const Rule*> others = matching;
      std::erase(others, rule);
      const Run run = interpret(pipeline, packet, {.without = others});
      const bool opaque = std::ranges::any_of(
          run.emissions, [](const Emission& one) { return one.port == port::kNormal || one.port == port::kNone; });
      if (!run.doubt && !opaque) contender.fates = fates_of(run, vantage);
      contender.harmless = obstacle_in_absence(run, vantage) == Obstacle::kNone;
    }
    contender.rule = rule;
    contest.contenders.push_back(std::move(contender));
  }
  return contest;
}

bool can_be_told_apart(const Contest::Contender& a, const Contest::Contender& b) {
  return !a.fates.empty() && !b.fates.empty() &&
         std::ranges::none_of(a.fates, [&](const Fate& fate) { return is_among(fate, b.fates); });
}

class OrderPlanner {
 public:
  OrderPlanner(const Prober& prober, const Rule& rule, Clearances& known, Random& random, const OrderOptions& options)
      : prober_(prober), pipeline_(prober.pipeline()), rule_(rule), known_(known), random_(random), options_(options) {}

  std::vector<OrderProbe> plan() {
    if (rule_.actions->conjunctive || rule_.is_approximate() || prober_.vantages().empty() ||
        !pipeline_.graph().is_reachable(rule_.table) || !region_for(nullptr, {})) {
      return {};
    }
    list_rivals();
    for (size_t i = 0; i < rivals_.size() && probes_.size() < options_.limit; ++i) {
      // Each probe clears a region that holds it, so this ends; the bound is for overlaps cut very fine.
      constexpr int kMaxProbesForOneRival = 64;
      for (int count = 0; count < kMaxProbesForOneRival && probes_.size() < options_.limit && probe_against(i);
           ++count) {
      }
    }
    return std::move(probes_);
  }

 private:
  void list_rivals() {
    if (options_.only_against != nullptr) {
      rivals_ = {options_.only_against};
      return;
    }
    const auto note = [&](const Rule* other) {
      if (!other->actions->conjunctive && !other->is_approximate() && !other->actions->same_as(*rule_.actions))
        rivals_.push_back(other);
    };
    pipeline_.table(rule_.table).overlapping(Cube(rule_.match), 0, note, rule_.priority - 1);
    std::ranges::sort(rivals_, comes_before);
    rivals_.resize(std::min(rivals_.size(), options_.max_rivals));
    if (!rule_.actions->list.empty() || pipeline_.miss != Miss::kDrop) rivals_.push_back(nullptr);
  }

  Match overlap_with(const Rule* rival) const {
    return rival == nullptr ? rule_.match : Match(rule_.match).set(rival->match);
  }

  // Where the rule wins, inside its overlap with the rival and `within`, and the rival is not cleared yet.
  std::optional<TableView> region_for(const Rule* rival, const Match& within, std::span<const Match> cleared = {}) {
    constexpr size_t kBudget = 200'000;
    const Match overlap = overlap_with(rival).set(within);
    if (std::ranges::any_of(cleared, [&](const Match& region) { return region.covers(overlap); })) return std::nullopt;
    const Cube region(overlap);
    if (const auto packet = draw_packet(region, prober_.vantages()[0], random_)) sample_ = *packet;
    TableView view = where_it_wins(pipeline_, rule_, region, cleared, sample_, kBudget);
    if (view.kind == TableView::Kind::kUndecided) view.region = region;
    return view.kind == TableView::Kind::kShadowed ? std::nullopt : std::optional(std::move(view));
  }

  bool probe_against(size_t index) {
    constexpr size_t kCompanions = 24;
    const Rule* rival = rivals_[index];
    const std::optional<TableView> alone = region_for(rival, {}, known_.of(&rule_, rival));
    if (!alone) return false;
    // Take along as many later rivals as one packet can hold.
    std::optional<TableView> together;
    Match along;
    for (size_t i = index + 1; i < std::min(rivals_.size(), index + kCompanions); ++i) {
      const Rule* other = rivals_[i];
      if (other == nullptr || !known_.of(&rule_, other).empty() || !other->match.overlaps(along) ||
          !other->match.overlaps(overlap_with(rival)) || other->match.covers(overlap_with(rival))) {
        continue;
      }
      if (auto view = region_for(rival, Match(along).set(other->match), known_.of(&rule_, rival))) {
        along.set(other->match);
        together = std::move(view);
      }
    }
    return (together && draw_in(*together, rival)) || draw_in(*alone, rival) || search(rival);
  }

  bool draw_in(const TableView& view, const Rule* rival) {
    constexpr int kDraws = 4;
    for (size_t vantage = 0; vantage < prober_.vantages().size(); ++vantage) {
      const Vantage& from = prober_.vantages()[vantage];
      for (int i = 0; i < kDraws && !from.tunnels && view.region.overlaps(from.tag); ++i) {
        const std::optional<Header> packet = draw_packet(view.region, from, random_, i > 1);
        if (packet && offer(*packet, vantage, rival)) return true;
      }
    }
    return false;
  }

  // As a question: the rival stands in the rule's place, and rules that nothing gets past cover what is cleared.
  bool search(const Rule* rival) {
    static const auto kWall =
        std::make_shared<const Actions>(ActionList{{action::Unsupported{"a cleared region"}}}, "wall");
    std::vector<Rule> supposed;
    for (const Match& region : known_.of(&rule_, rival)) {
      supposed.push_back({.match = region, .actions = kWall, .priority = UINT16_MAX, .table = rule_.table});
    }
    const size_t walls = supposed.size();
    supposed.push_back({.match = overlap_with(rival),
                        .actions = rival != nullptr ? rival->actions : miss_actions(pipeline_),
                        .priority = rule_.priority,
                        .table = rule_.table});
    std::vector<const Rule*> with;
    with.reserve(supposed.size());
    for (const Rule& one : supposed) with.push_back(&one);
    const Rule* const self = &rule_;
    const Question question{.rule = self,
                            .absent = Supposing{.without = {&self, 1}, .with = with},
                            .present = {.with = std::span(with).first(walls)},
                            .within = overlap_with(rival),
                            .shuns = options_.shuns};
    const std::optional<Probe> probe =
        options_.uses_solver ? prober_.decide(question, random_.next()).probe : prober_.guess(question, random_);
    return probe && offer(probe->packet, probe->vantage, rival);
  }

  bool offer(const Header& packet, size_t vantage, const Rule* rival) {
    const Vantage& from = prober_.vantages()[vantage];
    if (!can_inject(packet, from)) return false;
    const Run run = interpret(pipeline_, packet);
    if (!run.took(&rule_) || obstacle_for({.rule = &rule_, .shuns = options_.shuns}, run, from) != Obstacle::kNone)
      return false;
    const std::vector<Contest> contests = contests_for(pipeline_, packet, from, rule_.table);
    const auto& contenders = contests.at(0).contenders;
    const auto other = std::ranges::find(contenders, rival, &Contest::Contender::rule);
    // Were the rule lost, the packet would go to the next one, whichever rival it is meant for.
    if (from.live && from.live->is_hooked && contenders.size() > 1 && !contenders[1].harmless) return false;
    if (contenders[0].rule != &rule_ || other == contenders.end() || !other->harmless ||
        !can_be_told_apart(contenders[0], *other) ||
        (pipeline_.graph().is_entry_only(rule_.table) && matches_any(known_.of(&rule_, rival), packet)) ||
        (options_.accepts && !options_.accepts(packet, from))) {
      return false;
    }
    std::vector<const Rule*> beats = note_passing(contests[0], known_);
    std::erase(beats, nullptr);
    probes_.push_back({packet, vantage, std::move(beats)});
    return true;
  }

  const Prober& prober_;
  const Pipeline& pipeline_;
  const Rule& rule_;
  Clearances& known_;
  Random& random_;
  const OrderOptions& options_;
  std::vector<const Rule*> rivals_;
  std::vector<OrderProbe> probes_;
  Header sample_;
};

}  // namespace

SharedActions miss_actions(const Pipeline& pipeline) {
  static const auto kDrop = std::make_shared<const Actions>(ActionList(), "drop");
  static const auto kToController =
      std::make_shared<const Actions>(ActionList{{action::Output{port::kController}}}, "CONTROLLER:65535");
  return pipeline.miss == Miss::kDrop ? kDrop : kToController;
}

std::vector<Contest> contests_for(const Pipeline& pipeline, const Header& packet, const Vantage& vantage,
                                  std::optional<TableId> only) {
  Run run;
  std::vector<Header> seen;
  interpret(pipeline, packet, {}, run, &seen);
  std::vector<Contest> contests;
  for (size_t i = 0; i < run.steps.size(); ++i) {
    const Step& step = run.steps[i];
    if (step.table != only.value_or(step.table) || std::ranges::count(contests, step.table, &Contest::table) != 0)
      continue;
    contests.push_back(contest_at(pipeline, packet, vantage, step, seen[i]));
  }
  return contests;
}

void Clearances::add(RuleSpan fitting, RuleSpan cleared) {
  Match region;
  for (const Rule* rule : fitting) region.set(rule->match);
  for (const Rule* rule : fitting) {
    for (const Rule* rival : cleared) regions_[{rule, rival}].push_back(region);
  }
}

std::span<const Match> Clearances::of(const Rule* rule, const Rule* rival) const {
  const auto found = regions_.find({rule, rival});
  return found == regions_.end() ? std::span<const Match>() : found->second;
}

std::vector<const Rule*> note_passing(const Contest& contest, Clearances& known) {
  std::vector<const Rule*> fitting;
  std::vector<const Rule*> cleared;
  for (const Contest::Contender& contender : contest.contenders) {
    if (can_be_told_apart(contest.contenders[0], contender)) {
      cleared.push_back(contender.rule);
    } else if (contender.rule != nullptr) {
      fitting.push_back(contender.rule);
    }
  }
  known.add(fitting, cleared);
  return cleared;
}

std::vector<OrderProbe> plan_order_probes(const Prober& prober, const Rule& rule, Clearances& known, Random& random,
                                          const OrderOptions& options) {
  return OrderPlanner(prober, rule, known, random, options).plan();
}

}  // namespace flowproof
