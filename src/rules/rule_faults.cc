#include "rules/rule_faults.h"

#include <fmt/core.h>

#include "base/error.h"
#include "model/validity.h"
#include "openflow/text.h"
#include "openflow/wire.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kRoundSpacing = 40ms;
constexpr size_t kMaxSuspects = 64;
constexpr unsigned kRepairAttempts = 3;

Fault report_of(const Switch& at, const RuleFault& fault, Json fields) {
  using enum RuleFault::Kind;
  const FaultKind kind = fault.kind == kMissing
                             ? FaultKind::kMissing
                             : (fault.kind == kPriority ? FaultKind::kPriority : FaultKind::kWrongAction);
  return {.kind = kind,
          .at = &at,
          .rule = fault.rule,
          .subject = "rule " + to_text(*fault.rule),
          .fields = std::move(fields)};
}

// An action has several spellings, such as mod_nw_tos, load and set_field. A trip through OpenFlow 1.5 leaves one.
std::string actions_in_one_spelling(const Rule& rule) {
  try {
    const openflow::Dialect dialect{.version = openflow::kVersion15};
    openflow::ActionCache cache;
    const auto commands =
        openflow::decode_commands(openflow::encode_flow_mod(openflow::flow_text(rule), dialect), dialect, cache);
    if (commands && !commands->empty()) return std::get<FlowCommand>(commands->front()).rule.actions->text;
    return rule.actions->text;
  } catch (const Error&) {
    return rule.actions->text;
  }
}

bool is_listed_rightly(const Switch& at, const Rule& rule) {
  if (!at.listed) return at.intent == Intent::kListed;
  const Rule* listed = at.listed->find(rule);
  return listed != nullptr &&
         (listed->actions->same_as(*rule.actions) || actions_in_one_spelling(*listed) == actions_in_one_spelling(rule));
}

bool has_lost_a_port(const Switch& at, const Observation& witness) {
  const auto is_gone = [&](Port port) {
    const auto found = at.ports.find(port);
    return port != port::kController && (found == at.ports.end() || !found->second.receives);
  };
  const auto names_one = [&](const Fate& fate) { return std::ranges::any_of(fate, is_gone, &Sighting::port); };
  return is_gone(static_cast<Port>(witness.packet.get(field::kInPort))) || names_one(witness.observed) ||
         std::ranges::any_of(witness.expected, names_one);
}

}  // namespace

std::optional<RuleFault> fault_in_table(const Switch& at, const Rule* rule) {
  const ProbeSet::Entry* entry = at.probes.find(rule);
  const std::vector<Vantage>& vantages = at.probes.prober().vantages();
  if (at.intent != Intent::kFile || !at.listed || entry == nullptr || entry->vantage >= vantages.size() ||
      is_listed_rightly(at, *rule))
    return std::nullopt;
  const Header packet = entry->packet();
  return RuleFault{
      .kind = at.listed->find(*rule) == nullptr ? RuleFault::Kind::kMissing : RuleFault::Kind::kWrongAction,
      .rule = at.pipeline.share(rule),
      .witness = {packet, entry->vantage, fates_of(interpret(at.pipeline, packet), vantages[entry->vantage])},
      .by_table = true};
}

void RuleFaults::suspect(const SharedRule& rule, const Header& packet, size_t vantage) {
  // The cycle will come by the others again.
  if (suspects_.size() >= kMaxSuspects || is_busy_with(rule.get())) return;
  suspects_.emplace(rule.get(), rule);
  recheck_.run(rule, packet, vantage, [this, rule](const Recheck::Result& result) {
    if (result.came_back) at_.loss.add(1, 2);
    result.failure ? failures_.push_back({rule, *result.failure}) : void(suspects_.erase(rule.get()));
  });
}

// A packet that has failed stood for all the rules that it passes, whose own probes the rounds may not have sent.
std::vector<RuleProbe> RuleFaults::probes_on_the_way(const std::vector<Failure>& failures) const {
  std::vector<RuleProbe> probes;
  std::set<Header> known;
  for (const Failure& failure : failures) known.insert(failure.observation.packet);
  for (const Failure& failure : failures) {
    for (const Step& step : interpret(at_.pipeline, failure.observation.packet).steps) {
      const ProbeSet::Entry* entry = at_.probes.find(step.rule);
      if (entry == nullptr || entry->stale || entry->verdict != Verdict::kProvable || step.rule->expires()) continue;
      if (known.insert(entry->packet()).second) probes.push_back({step.rule, entry->packet(), entry->vantage});
    }
  }
  return probes;
}

// The rules that shared a failed probe fail one after another, some only once the fault has been named. To diagnose
// those anew would blame another rule, if the faulty one is mended meanwhile.
void RuleFaults::drop_explained_failures() {
  std::erase_if(failures_, [&](const Failure& failure) {
    const Run run = interpret(at_.pipeline, failure.observation.packet);
    const bool is_explained = std::ranges::any_of(run.steps, [&](const Step& step) { return is_open(step.rule); });
    if (is_explained) suspects_.erase(failure.rule.get());
    return is_explained;
  });
}

void RuleFaults::start_diagnosis() {
  // Enough to tell the kinds of fault apart, and no more than takes a tenth of a second. Under steady churn a
  // diagnosis may never finish; what the failure shows by itself then has to do.
  const bool is_calm = spoilt_in_a_row_ < 2;
  const auto own = is_calm && may_share_probes(at_.probes) ? probes_on_the_way(failures_) : std::vector<RuleProbe>();
  const LiveDiagnosis::Limits limits{
      .probes = own.size() + (network_.options.diagnoses && is_calm ? 96 + (8 * failures_.size()) : 0),
      .batch = 64,
      .rounds = 4};
  diagnosis_.emplace(network_, at_, retry_, Diagnosis::Scope::kAroundFaults, limits, network_.random.next());
  diagnosed_ = std::exchange(failures_, {});
  for (const auto& [rule, seen] : diagnosed_) {
    if (at_.pipeline.share(rule.get()) &&
        retry_.expected_of(seen.packet, seen.vantage, network_.now) == seen.expected) {
      diagnosis_->diagnosis().observe(seen.packet, seen.vantage, seen.observed);
    }
  }
  for (const RuleProbe& probe : own) diagnosis_->ask(probe.packet, probe.vantage);
}

void RuleFaults::end_diagnosis() {
  if (diagnosis_ && !diagnosis_->is_spoilt()) {
    std::vector<RuleFault> faults = diagnosis_->diagnosis().faults();
    const std::vector<std::string> diff = diff_of(diagnosis_->diagnosis().recovered(), faults);
    for (RuleFault& fault : faults) {
      // What the diagnosis came across by the way has not been through the retries yet.
      const auto is_cause_of = [&](const Failure& failure) {
        const Run run = interpret(at_.pipeline, failure.observation.packet);
        return run.took(fault.rule.get()) ||
               std::ranges::any_of(fault.also_affects, [&](const SharedRule& other) { return run.took(other.get()); });
      };
      if (std::ranges::any_of(diagnosed_, is_cause_of)) open(std::move(fault), diff);
    }
  }
  const bool spoilt = diagnosis_ && diagnosis_->is_spoilt();
  diagnosis_.reset();
  if (spoilt) {
    ++spoilt_in_a_row_;
    failures_.insert(failures_.end(), diagnosed_.begin(), diagnosed_.end());
  } else {
    for (const Failure& failure : diagnosed_) suspects_.erase(failure.rule.get());
  }
  if (!spoilt) spoilt_in_a_row_ = 0;
  diagnosed_.clear();
}

void RuleFaults::set_faulty(const Rule* rule, bool faulty) {
  faulty ? void(at_.faulty.insert(rule)) : void(at_.faulty.erase(rule));
  // Other rules' probes must find a way around it, or may come back.
  if (!at_.pipeline.graph().is_single_table() && at_.pipeline.share(rule)) at_.probes.reconsider(*rule);
}

void RuleFaults::open(RuleFault fault, const std::vector<std::string>& diff) {
  const Rule* rule = fault.rule.get();
  if (open_.contains(rule)) return;
  // A rule that has risen beats others that we come by only later. That is still the one fault.
  const bool consequence = std::ranges::any_of(open_, [&](const auto& entry) {
    const RuleFault& known = entry.second.fault;
    if (!known.beaten_by) return false;
    if (known.beaten_by == fault.beaten_by || std::ranges::count(known.also_affects, fault.rule) != 0) return true;
    return fault.kind == RuleFault::Kind::kMissing && known.beaten_by->priority < rule->priority &&
           rule->priority < known.rule->priority &&
           interpret(at_.pipeline, fault.witness.packet, {.without = {&rule, 1}}).took(known.beaten_by.get());
  });
  OpenFault& open = open_[rule] = {.fault = std::move(fault), .opened = network_.now, .next_check = network_.now};
  open.by_dump = open.fault.by_table;
  set_faulty(rule, true);
  if (consequence) return;
  constexpr size_t kDiffLines = 16;
  Json fields = to_json(open.fault);
  for (const std::string& line : diff) {
    if (network_.options.diagnoses && !line.starts_with('?') && fields["diagnosis"].size() < kDiffLines)
      fields["diagnosis"].push_back(line);
  }
  open.report = report_of(at_, open.fault, std::move(fields));
  open.id = network_.faults.open(*open.report, to_text(open.fault));
}

void RuleFaults::note_lost(const SharedRule& rule) {
  RuleFault fault{.rule = rule};
  Json fields = to_json(*rule);
  fields.update({{"expected", Json::array()},
                 {"observed", Json::array()},
                 {"detail", "the switch lost the rule while the monitor was down"},
                 {"repair", repairs_for(fault)}});
  const Fault report = report_of(at_, fault, std::move(fields));
  const FaultId id =
      network_.faults.open(report, fmt::format("rule {} was lost while the monitor was down", to_text(*rule)));
  open_[rule.get()] = {.fault = std::move(fault), .report = report, .id = id, .by_dump = true};
  set_faulty(rule.get(), true);
}

void RuleFaults::close(const Rule* rule, Recovery why) {
  const auto closed = open_.extract(rule);
  set_faulty(rule, false);
  network_.faults.close(closed.mapped().id, why);
}

void RuleFaults::note(const Delta& delta, bool is_sent) {
  if (diagnosis_) diagnosis_->note(delta);
  for (const Delta::RuleChange& change : delta.rules) {
    if (!open_.contains(change.before.get())) continue;
    if (change.changes_forwarding() || (is_sent && open_.at(change.before.get()).by_dump)) {
      close(change.before.get(), change.after ? Recovery::kRuleChanged : Recovery::kNotExpected);
      continue;
    }
    auto moved = open_.extract(change.before.get());
    moved.key() = change.after.get();
    moved.mapped().fault.rule = change.after;
    moved.mapped().checking = false;
    moved.mapped().next_check = network_.now;
    open_.insert(std::move(moved));
    at_.faulty.erase(change.before.get());
    at_.faulty.insert(change.after.get());
  }
}

void RuleFaults::note_new_vantages() {
  if (diagnosis_) diagnosis_->spoil();
}

void RuleFaults::check_dump(OpenFault& open) {
  if (open.fault.by_table && at_.listed) {
    open.next_check = network_.now + 100ms;
    open.may_repair = !is_listed_rightly(at_, *open.fault.rule);
    if (!open.may_repair) {
      to_close_.emplace_back(open.fault.rule.get(), Recovery::kListedAgain);
    } else if (open.report && !network_.faults.is_open(open.id)) {
      open.id = network_.faults.open(*open.report, to_text(open.fault));
    }
    return;
  }
  open.next_check = network_.now + std::max<Duration>(1s, 20ms * open_.size());
  expiry_.look_up(open.fault.rule, [this, held = open.fault.rule](bool answered, std::optional<uint64_t> packets) {
    const auto found = open_.find(held.get());
    if (found == open_.end()) return;
    if (packets) return close(held.get(), Recovery::kListedAgain);
    OpenFault& lost = found->second;
    lost.may_repair = true;
    if (answered && lost.report && !network_.faults.is_open(lost.id))
      lost.id = network_.faults.open(*lost.report, fmt::format("rule {} is still lost", to_text(*held)));
  });
}

// For when the rules, the ports or the tags have changed around the packet. Returns whether there is another.
bool RuleFaults::renew_witness(OpenFault& open) {
  const Rule* rule = open.fault.rule.get();
  Observation& witness = open.fault.witness;
  const ProbeSet::Entry* entry = at_.probes.find(rule);
  if (entry == nullptr || entry->stale || at_.quiet_at > network_.now) return false;
  if (entry->verdict != Verdict::kProvable) {
    // A rule that a dead link keeps out of sight is still wrong.
    if (has_lost_a_port(at_, witness)) {
      to_close_.emplace_back(rule, Recovery::kPortGone);
    } else if (!interpret(at_.pipeline, witness.packet).took(rule) && entry->verdict != Verdict::kUnobservable) {
      to_close_.emplace_back(rule, Recovery::kNoProbe);
    }
    return false;
  }
  const Header retagged = retag(witness.packet, entry->vantage);
  const bool serves = !has_lost_a_port(at_, witness) && retry_.expected_of(retagged, entry->vantage, network_.now) &&
                      interpret(at_.pipeline, retagged).took(rule);
  if (!serves && at_.pending.disturbs(at_.pipeline, witness.packet, network_.now)) return false;
  witness.packet = serves ? retagged : entry->packet();
  witness.vantage = entry->vantage;
  if (!serves) {
    witness.expected =
        fates_of(interpret(at_.pipeline, witness.packet), at_.probes.prober().vantages().at(entry->vantage));
    witness.observed.clear();
  }
  return true;
}

void RuleFaults::check(OpenFault& open) {
  // However many faults there are, they get a quarter of the rate.
  const double packets = 2.0 + at_.loss.copies_needed();
  open.next_check =
      network_.now +
      std::max<Duration>(100ms, from_seconds(4 * packets * static_cast<double>(open_.size()) / network_.options.rate));
  // Our own checks must not keep a wrong cache entry alive, which would go by itself after ten idle seconds.
  constexpr Duration kCloselyWatched = 30s;
  constexpr Duration kLongerThanIdleEntry = 12s;
  if (at_.route == RouteKind::kLocal && network_.now > open.opened + kCloselyWatched &&
      is_listed_rightly(at_, *open.fault.rule))
    open.next_check = std::max(open.next_check, network_.now + kLongerThanIdleEntry);
  const Observation& witness = open.fault.witness;
  const bool serves = !has_lost_a_port(at_, witness) &&
                      retry_.expected_of(witness.packet, witness.vantage, network_.now) &&
                      interpret(at_.pipeline, witness.packet).took(open.fault.rule.get());
  if (!serves && !renew_witness(open)) return;
  open.checking = true;
  at_.steady_pace.spend(1);
  retry_.observe(
      {.packet = witness.packet, .vantage = witness.vantage, .purpose = Purpose::kRecovery, .rule = open.fault.rule},
      [this, rule = open.fault.rule, witness](const std::optional<Fate>& fate) { take_check(rule, witness, fate); });
}

void RuleFaults::take_check(const SharedRule& rule, const Observation& witness, const std::optional<Fate>& fate) {
  const auto found = open_.find(rule.get());
  if (found == open_.end()) return;
  OpenFault& open = found->second;
  const auto expected = retry_.expected_of(witness.packet, witness.vantage, network_.now);
  const bool is_clear = fate && expected;
  open.checking = false;
  open.may_repair = true;
  open.passes = is_clear && is_among(*fate, *expected) ? open.passes + 1 : 0;
  if (open.passes > 0) open.next_check = network_.now + kRoundSpacing;
  if (open.passes >= 2) return close(rule.get(), Recovery::kWorksAgain);
  if (is_clear && open.passes == 0 && open.report && !network_.faults.is_open(open.id))
    open.id = network_.faults.open(*open.report, to_text(open.fault));
}

Header RuleFaults::retag(Header packet, size_t vantage) const {
  at_.probes.prober().vantages().at(vantage).tag.write_to(packet);
  make_valid(packet);
  return packet;
}

void RuleFaults::repair(OpenFault& open) {
  open.may_repair = false;
  open.next_repair = network_.now + std::max<Duration>(1s, 2 * at_.lag.worst());
  Json fields = to_json(*open.fault.rule);
  if (open.repairs == kRepairAttempts) {
    ++open.repairs;
    fields["attempts"] = kRepairAttempts;
    network_.report("repair_failed", &at_, fields,
                    fmt::format("gave up on rule {} after {} repairs", to_text(*open.fault.rule), kRepairAttempts));
    return;
  }
  // Only rules that the controller still wants as they were.
  RuleFault current = open.fault;
  const auto is_gone = [&](const SharedRule& rule) { return !at_.pipeline.share(rule.get()); };
  std::erase_if(current.also_affects, is_gone);
  std::erase_if(current.or_else, is_gone);
  if (current.beaten_by && is_gone(current.beaten_by)) current.beaten_by.reset();
  const std::vector<std::string> commands = repairs_for(current);
  std::ranges::for_each(commands, send_);
  fields.update({{"attempt", ++open.repairs}, {"commands", commands}});
  network_.report("repair", &at_, fields, fmt::format("reinstalling rule {}", to_text(*open.fault.rule)));
}

void RuleFaults::close_pending() {
  for (const auto& [rule, why] : std::exchange(to_close_, {})) close(rule, why);
}

void RuleFaults::tick() {
  if (!diagnosis_ && may_share_probes(at_.probes)) drop_explained_failures();
  if (!diagnosis_ && !failures_.empty()) start_diagnosis();
  if (diagnosis_ && diagnosis_->advance()) {
    end_diagnosis();
    network_.wake_at(network_.now);
  }
  // With its last ports, the switch may have lost every way to probe.
  for (auto& [rule, open] : open_) {
    if (at_.is_ours() && !at_.has_vantage && !open.by_dump && has_lost_a_port(at_, open.fault.witness))
      to_close_.emplace_back(rule, Recovery::kPortGone);
  }
  close_pending();
  if (!at_.can_probe() || !network_.is_due(next_round_)) return;
  next_round_ = open_.empty() ? network_.now : network_.now + 20ms;
  for (auto& [rule, open] : open_) {
    if (!open.checking && open.next_check <= network_.now) open.by_dump ? check_dump(open) : check(open);
    const bool repairable = network_.options.repairs && open.report && open.may_repair &&
                            open.repairs <= kRepairAttempts && open.passes == 0;
    if (repairable && open.next_repair <= network_.now) repair(open);
  }
  close_pending();
  if (!open_.empty()) network_.wake_at(next_round_);
}

bool RuleFaults::is_repairing() const {
  const auto has_been_given_up = [](const auto& entry) { return entry.second.repairs > kRepairAttempts; };
  // The consequences of a fault go with it, or stay with it.
  const bool has_failed = std::ranges::any_of(open_, has_been_given_up);
  return std::ranges::any_of(
      open_, [&](const auto& entry) { return entry.second.report ? !has_been_given_up(entry) : !has_failed; });
}

}  // namespace flowproof
