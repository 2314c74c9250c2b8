#include "rules/rule_faults.h"

#include <fmt/core.h>

#include "model/validity.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr unsigned kRoundsBeforeAlarm = 3;
constexpr Duration kRoundSpacing = 40ms;
constexpr size_t kMaxSuspects = 64;
constexpr unsigned kRepairAttempts = 3;

}  // namespace

void RuleFaults::suspect(const SharedRule& rule, const Header& packet, size_t vantage) {
  // The cycle will come by the others again.
  if (suspects_.size() >= kMaxSuspects || is_busy_with(rule.get())) return;
  suspects_.emplace(rule.get(), rule);
  expiry_.note_probe(rule.get(), kRoundsBeforeAlarm * at_.loss.copies_needed());
  retry_.observe({packet, vantage, kRoundsBeforeAlarm, kRoundSpacing}, [=, this](const std::optional<Fate>& fate) {
    const auto expected = retry_.expected_of(packet, vantage, network_.now);
    if (!fate || !expected || is_among(*fate, *expected)) {
      if (fate && !fate->empty()) at_.loss.add(1, 2);
      suspects_.erase(rule.get());
      return;
    }
    expiry_.check(rule, [this, failure = Failure{rule, {packet, vantage, *expected, *fate}}](bool is_fault) {
      is_fault ? failures_.push_back(failure) : void(suspects_.erase(failure.rule.get()));
      network_.wake_at(network_.now);
    });
  });
}

void RuleFaults::start_diagnosis() {
  // Enough to tell the kinds of fault apart, and no more than takes a tenth of a second. Under steady churn a
  // diagnosis may never finish; what the failure shows by itself then has to do.
  const LiveDiagnosis::Limits limits{
      .probes = network_.options.diagnoses && spoilt_in_a_row_ < 2 ? 96 + (8 * failures_.size()) : 0,
      .batch = 64,
      .rounds = 4};
  diagnosis_.emplace(at_, retry_, Diagnosis::Scope::kAroundFaults, limits, network_.random.next());
  diagnosed_ = std::exchange(failures_, {});
  for (const auto& [rule, seen] : diagnosed_) {
    if (at_.pipeline.share(rule.get()) &&
        retry_.expected_of(seen.packet, seen.vantage, network_.now) == seen.expected) {
      diagnosis_->diagnosis().observe(seen.packet, seen.vantage, seen.observed);
    }
  }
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
  Json fields;
  if (!consequence) {
    constexpr size_t kDiffLines = 16;
    fields = to_json(fault);
    for (const std::string& line : diff) {
      if (network_.options.diagnoses && !line.starts_with('?') && fields["diagnosis"].size() < kDiffLines)
        fields["diagnosis"].push_back(line);
    }
    network_.report("fault", &at_, fields, to_text(fault));
  }
  open_[rule] = {.fault = std::move(fault), .fields = std::move(fields), .next_check = network_.now};
  set_faulty(rule, true);
}

void RuleFaults::note_lost(const SharedRule& rule) {
  RuleFault fault{.rule = rule};
  Json fields{{"kind", name_of(fault.kind)}};
  fields.update(to_json(*rule));
  fields.update({{"expected", Json::array()},
                 {"observed", Json::array()},
                 {"detail", "the switch lost the rule while the monitor was down"},
                 {"repair", repairs_for(fault)}});
  network_.report("fault", &at_, fields, fmt::format("rule {} was lost while the monitor was down", to_text(*rule)));
  open_[rule.get()] = {.fault = std::move(fault), .fields = std::move(fields), .by_dump = true};
  set_faulty(rule.get(), true);
}

void RuleFaults::close(const Rule* rule, std::string_view why) {
  auto closed = open_.extract(rule);
  set_faulty(rule, false);
  Json& fields = closed.mapped().fields;
  if (fields.is_null()) return;
  fields["reason"] = why;
  network_.report("recovered", &at_, fields, fmt::format("rule {}: {}", to_text(*closed.mapped().fault.rule), why));
}

void RuleFaults::note(const Delta& delta, bool is_sent) {
  if (diagnosis_) diagnosis_->note(delta);
  for (const Delta::RuleChange& change : delta.rules) {
    if (!open_.contains(change.before.get())) continue;
    if (change.changes_forwarding() || (is_sent && open_.at(change.before.get()).by_dump)) {
      close(change.before.get(), change.after ? "the controller changed it" : "it is no longer expected");
      continue;
    }
    auto moved = open_.extract(change.before.get());
    moved.key() = change.after.get();
    moved.mapped().fault.rule = change.after;
    moved.mapped().checking = false;
    open_.insert(std::move(moved));
    at_.faulty.erase(change.before.get());
    at_.faulty.insert(change.after.get());
  }
}

void RuleFaults::note_new_vantages() {
  if (diagnosis_) diagnosis_->spoil();
}

void RuleFaults::check_dump(OpenFault& open) {
  open.next_check = network_.now + std::max<Duration>(1s, 20ms * open_.size());
  expiry_.look_up(open.fault.rule, [this, held = open.fault.rule](bool /*answered*/, std::optional<uint64_t> packets) {
    if (packets && open_.contains(held.get())) close(held.get(), "the switch lists it again");
  });
}

void RuleFaults::check(OpenFault& open) {
  // However many faults there are, they get a quarter of the rate.
  const double packets = 2.0 + at_.loss.copies_needed();
  open.next_check =
      network_.now +
      std::max<Duration>(100ms, from_seconds(4 * packets * static_cast<double>(open_.size()) / network_.options.rate));
  const Rule* rule = open.fault.rule.get();
  Observation& witness = open.fault.witness;
  if (!retry_.expected_of(witness.packet, witness.vantage, network_.now) ||
      !interpret(at_.pipeline, witness.packet).took(rule)) {
    // The rules or the tags have changed around it.
    const ProbeSet::Entry* entry = at_.probes.find(rule);
    if (entry == nullptr || entry->stale || entry->verdict != Verdict::kProvable) return;
    const Header retagged = retag(witness.packet, entry->vantage);
    const bool serves =
        retry_.expected_of(retagged, entry->vantage, network_.now) && interpret(at_.pipeline, retagged).took(rule);
    if (!serves && at_.pending.disturbs(at_.pipeline, witness.packet, network_.now)) return;
    witness.packet = serves ? retagged : entry->packet();
    witness.vantage = entry->vantage;
  }
  open.checking = true;
  at_.steady_pace.spend(1);
  retry_.observe({witness.packet, witness.vantage},
                 [this, held = open.fault.rule, witness](const std::optional<Fate>& fate) {
                   const auto found = open_.find(held.get());
                   if (found == open_.end()) return;
                   OpenFault& checked = found->second;
                   const auto expected = retry_.expected_of(witness.packet, witness.vantage, network_.now);
                   checked.checking = false;
                   checked.passes = fate && expected && is_among(*fate, *expected) ? checked.passes + 1 : 0;
                   if (checked.passes > 0) checked.next_check = network_.now + kRoundSpacing;
                   if (checked.passes >= 2) close(held.get(), "it works again");
                 });
}

Header RuleFaults::retag(Header packet, size_t vantage) const {
  at_.probes.prober().vantages().at(vantage).tag.write_to(packet);
  make_valid(packet);
  return packet;
}

void RuleFaults::repair(OpenFault& open) {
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

void RuleFaults::tick() {
  if (!diagnosis_ && !failures_.empty()) start_diagnosis();
  if (diagnosis_ && diagnosis_->advance()) {
    end_diagnosis();
    network_.wake_at(network_.now);
  }
  if (!at_.can_probe() || !network_.is_due(next_round_)) return;
  next_round_ = open_.empty() ? network_.now : network_.now + 20ms;
  for (auto& [rule, open] : open_) {
    if (!open.checking && open.next_check <= network_.now) open.by_dump ? check_dump(open) : check(open);
    const bool repairable =
        network_.options.repairs && !open.fields.is_null() && open.repairs <= kRepairAttempts && open.passes == 0;
    if (repairable && open.next_repair <= network_.now) repair(open);
  }
}

size_t RuleFaults::open_count() const {
  return std::ranges::count_if(open_, [](const auto& entry) { return !entry.second.fields.is_null(); });
}

}  // namespace flowproof
