#include "probe/graph_search.h"

#include "probe/findings.h"
#include "probe/subtraction.h"
#include "probe/ties.h"

namespace flowproof {
namespace {

using namespace findings;

// What a search may assume, as bits of a set.
enum Assumed : uint8_t { kCertain = 1, kLone = 2, kAnyState = 4, kNoTunnel = 8 };
constexpr std::array<std::pair<Assumed, Term>, 4> kMeanings{{{kCertain, term(assumption::kCertain, 1)},
                                                             {kLone, term(assumption::kLone, 1)},
                                                             {kAnyState, term(assumption::kLone, 0)},
                                                             {kNoTunnel, term(assumption::kNoTunnel, 1)}}};

std::tuple<TableId, uint16_t, uint64_t> kind_of(const Rule& rule) {
  uint64_t shape = rule.match.value(field::kMetadata);
  for (const Term& term : rule.match.terms()) {
    const bool is_flags = term.word >= kWireWords && std::popcount(term.mask) < 8;
    shape = scramble(shape + term.word) + term.mask + (is_flags ? term.value : 0);
  }
  return {rule.table, rule.priority, shape};
}

}  // namespace

// One rule's way from the plainest kind of probe to the widest kind of difference.
class GraphSearch::Inquiry {
 public:
  Inquiry(GraphSearch& search, const Rule& rule, Random& random)
      : search_(search),
        pipeline_(search.graph_.pipeline()),
        rule_(rule),
        random_(random),
        nodes_(search.graph_.nodes_of(rule)),
        ruled_out_(nodes_.size()) {}

  Outcome decide() {
    const Answer lone = ask(kCertain | kLone);
    if (lone == Answer::kYes) {
      prefer_no_tunnel();
      return provable();
    }
    if (lone == Answer::kUnknown && (!refusal_ || refusal_->verdict != Verdict::kStateful)) return {.likely = refusal_};

    // With any answers from the tracker there may be no end of ways, and "stateful" then errs on the safe side.
    search_.budget_ = search_.allowance_for(rule_) / 32;
    const Answer with_state = ask(kCertain | kAnyState);
    if (with_state != Answer::kNo) {
      const bool is_found = with_state == Answer::kYes;
      Outcome outcome{.hint = is_found ? std::optional(search_.reach_.packet()) : std::nullopt};
      (lone == Answer::kNo ? outcome.finding : outcome.likely) =
          is_found && found_.only_traces_differ ? changes_only_state() : needs_state("makes a difference", is_found);
      return outcome;
    }
    if (lone == Answer::kUnknown) return {.likely = refusal_};

    search_.budget_ = search_.allowance_for(rule_);
    const Answer at_all = ask(0);
    if (at_all == Answer::kYes) return uncertain_unless_ties_are_harmless();
    if (at_all == Answer::kUnknown) return {};
    std::optional<Finding> untaken = search_.find_untaken(rule_, random_);
    return {.finding = untaken ? std::move(*untaken) : ends_the_same(std::move(stand_ins_))};
  }

 private:
  Outcome provable() { return {.finding = Finding{.verdict = Verdict::kProvable, .probe = std::move(probe_)}}; }

  // A tester would rather send a plain packet. It is only a preference, and gets a small share of the budget.
  void prefer_no_tunnel() {
    if (!probe_ || probe_->vantage == 0 || search_.is_likely_to_need_tunnel(rule_)) return;
    unsigned& failures = search_.needed_tunnel_[kind_of(rule_)];
    ++failures;
    std::optional<Probe> tunnelled = std::move(probe_);
    search_.budget_ = search_.allowance_ / 1024;
    has_tried_ = false;
    nodes_ = nodes_.subspan(last_node_, 1);
    ruled_out_ = {{}};
    if (ask(kCertain | kLone | kNoTunnel) == Answer::kYes) {
      failures = 0;
    } else {
      probe_ = std::move(tunnelled);
    }
  }

  Answer ask(unsigned assumed) {
    boost::container::small_vector<Literal, 3> assumptions;
    boost::container::small_vector<Assumed, 3> names;
    for (const auto& [name, meaning] : kMeanings) {
      if ((assumed & name) == 0) continue;
      assumptions.push_back(search_.formulas_.matches(meaning));
      names.push_back(name);
    }
    DifferenceSearch::Query query{.rule = &rule_, .assumptions = {assumptions.data(), assumptions.size()}};
    if ((assumed & kLone) != 0) query.accepts = [&](const Header& packet) { return is_probe(packet); };
    Answer answer = Answer::kNo;
    for (size_t i = 0; i < nodes_.size(); ++i) {
      if (std::ranges::any_of(ruled_out_[i], [&](unsigned needed) { return (needed & ~assumed) == 0; })) continue;
      query.node = nodes_[last_node_ = i];
      found_ = search_at(query);
      if (found_.answer == Answer::kYes) return Answer::kYes;
      if (found_.answer == Answer::kUnknown) {
        answer = Answer::kUnknown;
        if (search_.budget_ <= 0) break;
        continue;
      }
      uint8_t needed = 0;
      for (const uint32_t position : found_.assumptions_used) needed |= names[position];
      ruled_out_[i].push_back(needed);
      stand_ins_.insert(stand_ins_.end(), found_.stand_ins.begin(), found_.stand_ins.end());
    }
    return answer;
  }

  // Many rules take no packet at all, and for many others the first packet that they take is a probe.
  DifferenceSearch::Found search_at(const DifferenceSearch::Query& query) {
    DifferenceSearch::Query glance = query;
    glance.is_a_glance = true;
    if (auto seen = search_.difference_.search(glance, random_); seen.answer == Answer::kNo) return seen;
    std::vector<Literal> conditions(query.assumptions.begin(), query.assumptions.end());
    conditions.push_back(search_.guards_.decides(query.node, rule_));
    Reasons clash;
    DifferenceSearch::Found found{.answer = search_.reach_.search(query.node, conditions, random_, clash)};
    found.assumptions_used.add(clash, query.assumptions.size());
    if (found.answer == Answer::kNo) return found;
    if (found.answer == Answer::kYes && query.accepts && !has_tried_) {
      has_tried_ = true;
      const bool is_good = is_probe(search_.reach_.packet());
      refusal_.reset();
      if (is_good) return found;
    }
    return compare(query);
  }

  DifferenceSearch::Found compare(const DifferenceSearch::Query& query) {
    DifferenceSearch::Query hasty = query;
    hasty.is_hasty = true;
    DifferenceSearch::Found found = search_.difference_.search(hasty, random_);
    const bool is_settled = found.answer != Answer::kUnknown || !found.is_partial;
    return is_settled ? found : search_.difference_.search(query, random_);
  }

  bool is_probe(const Header& packet) {
    constexpr int64_t kCostOfALookup = 2;
    const std::span<const Vantage> vantages = search_.vantages_;
    Probe& probe = probe_.emplace(Probe{.packet = packet});
    Trial trial;
    for (probe.vantage = packet.is_zero(field::kTunnel) ? 0 : vantages.size() - 1; probe.vantage < vantages.size();
         ++probe.vantage) {
      trial = try_probe_through_ties(pipeline_, rule_, vantages[probe.vantage], probe);
      search_.budget_ -= kCostOfALookup * static_cast<int64_t>(probe.present.steps.size() + probe.absent.steps.size());
      if (trial.good) return true;
      if (trial.contrast != Contrast::kSame || trial.obstacle != Obstacle::kNone) break;
    }
    std::optional<Finding> why = explain_refusal(trial, probe);
    if (why && (!refusal_ || refusal_->verdict == Verdict::kStateful)) refusal_ = std::move(why);
    return false;
  }

  static std::optional<Finding> explain_refusal(const Trial& trial, const Probe& probe) {
    constexpr size_t kMostLookups = 4096;
    for (const Run* run : {&probe.present, &probe.absent}) {
      if (run->doubt && run->doubt->kind == Doubt::Kind::kState) return needs_state("makes a difference", false);
      if (run->doubt) return unsupported(*run->doubt);
      if (run->steps.size() >= kMostLookups)
        return unsupported({.what = "more lookups than the switch allows a packet"});
      const auto undefined = std::ranges::find(run->emissions, port::kNone, &Emission::port);
      if (undefined != run->emissions.end()) return needs_group(undefined->undefined_group);
    }
    if (trial.contrast == Contrast::kByChance) return differs_by_chance();
    if (trial.contrast == Contrast::kByLearning) return differs_by_learning();
    return std::nullopt;
  }

  Outcome uncertain_unless_ties_are_harmless() {
    const bool is_by_tie = !found_.uncertainty.doubt && found_.uncertainty.undefined_group == kAnyGroup;
    Outcome outcome = uncertain();
    search_.budget_ = search_.allowance_ / 256;
    if (!is_by_tie || ask(kLone) != Answer::kYes) return outcome;
    return provable();
  }

  // There is a difference, but only on a way that the model cannot vouch for.
  Outcome uncertain() const {
    const auto& [doubt, undefined_group, passed] = found_.uncertainty;
    if (doubt) return {.finding = unsupported(*doubt)};
    if (undefined_group != kAnyGroup) return {.finding = needs_group(undefined_group)};
    Outcome outcome;
    for (const LookupGraph::Edge* edge : passed) {
      edge->for_each_rule([&](const Rule* rule) {
        const auto rivals = outcome.finding ? std::vector<const Rule*>() : ambiguous_with(pipeline_, *rule);
        if (!rivals.empty())
          outcome.finding = unsupported({.kind = Doubt::Kind::kAmbiguous, .rule = rule, .rival = rivals[0]});
      });
    }
    return outcome;
  }

  GraphSearch& search_;
  const Pipeline& pipeline_;
  const Rule& rule_;
  Random& random_;
  std::span<const NodeId> nodes_;
  // For each node, sets of assumptions under which the rule makes no difference there.
  std::vector<boost::container::small_vector<uint8_t, 6>> ruled_out_;
  DifferenceSearch::Found found_;
  std::vector<const Rule*> stand_ins_;
  std::optional<Probe> probe_;
  std::optional<Finding> refusal_;
  bool has_tried_ = false;
  size_t last_node_ = 0;
};

GraphSearch::GraphSearch(const LookupGraph& graph, std::span<const Vantage> vantages, int64_t budget)
    : graph_(graph),
      vantages_(vantages),
      allowance_(budget),
      formulas_(graph.formulas()),
      guards_(graph, formulas_),
      reach_(graph, vantages.back(), formulas_, guards_, budget_),
      difference_(graph, formulas_, guards_, reach_, budget_) {}

bool GraphSearch::is_likely_to_need_tunnel(const Rule& rule) const {
  constexpr unsigned kFailures = 2;
  const auto failures = needed_tunnel_.find(kind_of(rule));
  return failures != needed_tunnel_.end() && failures->second >= kFailures;
}

// A rule that a flood passes once for each port is as many questions.
int64_t GraphSearch::allowance_for(const Rule& rule) const {
  constexpr size_t kFewNodes = 32;
  const auto share = static_cast<int64_t>(1 + (graph_.nodes_of(rule).size() / kFewNodes));
  return std::min(allowance_, INT64_MAX / share) * share;
}

GraphSearch::Outcome GraphSearch::decide(const Rule& rule, Random& random) {
  budget_ = allowance_for(rule);
  return Inquiry(*this, rule, random).decide();
}

Answer GraphSearch::reaches(const Rule& rule, bool must_win, Random& random) {
  Answer answer = Answer::kNo;
  for (const NodeId node : graph_.nodes_of(rule)) {
    const Literal condition = must_win ? guards_.decides(node, rule) : guards_.matches(node, rule);
    Reasons clash;
    const Answer here = reach_.search(node, {&condition, 1}, random, clash);
    if (here == Answer::kYes) return here;
    if (here == Answer::kUnknown) answer = here;
  }
  return answer;
}

std::optional<Finding> GraphSearch::find_untaken(const Rule& rule, Random& random) {
  budget_ = allowance_for(rule);
  // A clause never takes a packet itself.
  const bool is_clause = rule.actions->conjunctive;
  if (reaches(rule, !is_clause, random) != Answer::kNo) return std::nullopt;
  const Answer matched = is_clause || waits_for_conjunction(rule) ? Answer::kNo : reaches(rule, false, random);
  if (matched == Answer::kUnknown) return std::nullopt;
  return matched == Answer::kNo ? never_matched() : always_beaten(graph_.pipeline(), rule);
}

}  // namespace flowproof
