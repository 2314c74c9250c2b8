#include "audit/audit.h"

#include "base/error.h"
#include "probe/draw.h"
#include "route/postcards.h"
#include "source/table_diff.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestStage = 2min;
constexpr Duration kLongestRepair = 30s;
// For a switch whose rules or ports never stop changing.
constexpr Duration kLongestSettling = 20s;
constexpr unsigned kAttempts = 3;

// One probe cannot show a copy that is wrongly sent to the port that it came in on.
std::optional<RuleProbe> from_another_port(const Switch& at, const RuleProbe& first) {
  constexpr size_t kTries = 4;
  const Vantage& vantage = at.probes.prober().vantages()[first.vantage];
  Probe probe{.packet = first.packet};
  const uint64_t used = probe.packet.get(field::kInPort);
  for (const Port port : std::span(vantage.in_ports).first(std::min(kTries, vantage.in_ports.size()))) {
    probe.packet.set(field::kInPort, port);
    if (port != used && try_probe(at.pipeline, at.probes.question_for(first.rule), vantage, probe).good &&
        !probe.present.turned_back)
      return RuleProbe{first.rule, probe.packet, first.vantage};
  }
  return std::nullopt;
}

bool enters_alike(const Header& a, const Header& b) { return a.get(field::kInPort) == b.get(field::kInPort); }

}  // namespace

Audit::Audit(Network& network, const AuditOptions& options, const std::vector<RuleWatch*>& switches)
    : network_(network), options_(options), jobs_(switches.size()) {
  for (size_t i = 0; i < jobs_.size(); ++i) {
    jobs_[i].watch = switches[i];
    jobs_[i].started = jobs_[i].stage_began = network.now;
  }
}

bool Audit::advance() {
  for (Job& job : jobs_) {
    const Stage before = job.stage;
    advance(job);
    if (job.stage == before) continue;
    job.stage_began = network_.now;
    network_.wake_at(network_.now);
  }
  return !is_done();
}

bool Audit::can_start(const Job& job) {
  const Switch& at = job.watch->at;
  const bool is_impatient = network_.is_due(job.stage_began + kLongestSettling);
  if (at.connection && (!at.is_settled || network_.vantages_changed) && !is_impatient) return false;
  const bool keeps_changing = is_impatient && !at.pending.empty() && at.probes.stale_count() < at.pipeline.size() / 8;
  if (at.can_probe() && at.probes.stale_count() > 0 && !keeps_changing) return false;
  return network_.is_due(at.quiet_at) || is_impatient;
}

void Audit::advance(Job& job) {
  const Switch& at = job.watch->at;
  if (job.stage >= Stage::kRechecking && job.stage != Stage::kDone && network_.now > job.stage_began + kLongestStage)
    throw Error(fmt::format("{} has stopped answering", at.name));
  switch (job.stage) {
    case Stage::kSearching:
      if (can_start(job)) start_diagnosis(job, true);
      break;
    case Stage::kDetecting:
    case Stage::kDiagnosing:
      if (!job.diagnosis) break;
      // A link or a port has changed, and with it what can be seen.
      if (at.probes.prober().vantages() != job.diagnosis->diagnosis().prober().vantages() &&
          ++job.attempts < 3 * kAttempts) {
        job.stage = Stage::kSearching;
      } else if (job.diagnosis->advance()) {
        conclude(job);
      }
      break;
    case Stage::kRechecking:
      if (std::ranges::count(*job.standing, std::optional<bool>()) == 0) end_recheck(job);
      break;
    case Stage::kRepairing: await_repairs(job); break;
    case Stage::kInstrumenting:
    case Stage::kReadingInstrumented:
    case Stage::kRestoring:
    case Stage::kReadingRestored:
      if (at.tables_read > job.tables_read) take_reading(job);
      break;
    case Stage::kDone: break;
  }
}

void Audit::start_diagnosis(Job& job, bool detecting) {
  Switch& at = job.watch->at;
  job.diagnosis.reset();
  if (detecting) copy_pipeline(at.pipeline, *(job.snapshot = std::make_unique<Pipeline>()));
  // With postcards every two rules that overlap act differently, which makes far too many orders to try.
  const bool whole = !job.plain_result && (network_.options.checks_priorities || !detecting);
  // Detection is the first round of a diagnosis: all that must pass if nothing is wrong.
  const LiveDiagnosis::Limits limits{.batch = detecting ? SIZE_MAX : options_.batch,
                                     .rounds = detecting ? 1 : SIZE_MAX};
  job.diagnosis.emplace(network_, at, job.watch->retry,
                        whole ? Diagnosis::Scope::kEverything : Diagnosis::Scope::kAroundFaults, limits,
                        network_.random.next(), job.snapshot.get());
  job.stage = detecting ? Stage::kDetecting : Stage::kDiagnosing;
  if (!detecting) return;

  job.result = {.name = at.name, .dp_id = at.dp_id(), .route = at.route, .rules = at.pipeline.size()};
  ask_about_rules(job);
  ask_about_cache(job);
}

void Audit::ask_about_rules(Job& job) {
  const Switch& at = job.watch->at;
  job.own_probes.clear();
  std::vector<RuleProbe> first;
  for (const Rule* rule : at.pipeline.rules()) {
    const ProbeSet::Entry& entry = *at.probes.find(rule);
    if (!at.can_probe() || entry.stale || entry.verdict != Verdict::kProvable || rule->idle_timeout != 0) continue;
    const RuleProbe probe{rule, entry.packet(), entry.vantage};
    const auto own = job.own_probes[rule] = std::make_shared<OwnProbe>(OwnProbe{.packet = probe.packet});
    const bool may_send = job.watch->retry.may_send(probe.packet);
    if (!may_send) own->result = OwnProbe::Result::kHeldBack;
    // One that is held back stands for no other, and no other for it: the switch's table is to say what is wrong.
    if (may_send && may_share_probes(at.probes)) {
      first.push_back(probe);
      continue;
    }
    ask_for_proof(job, probe, {own});
    if (const auto other = job.plain_result ? std::nullopt : from_another_port(at, probe))
      job.diagnosis->ask(other->packet, other->vantage, at.pipeline.share(rule));
  }

  const std::vector<size_t> sent_for = choose_cover(at.probes, first);
  std::map<size_t, std::vector<std::shared_ptr<OwnProbe>>> proofs;
  std::vector<RuleProbe> second;
  for (size_t i = 0; i < first.size(); ++i) {
    OwnProbe& own = *proofs[sent_for[i]].emplace_back(job.own_probes.at(first[i].rule));
    own.packet = first[sent_for[i]].packet;
    if (own.packet != first[i].packet) own.spare = first[i];
    if (job.plain_result) continue;
    auto other = from_another_port(at, {first[i].rule, own.packet, first[sent_for[i]].vantage});
    // The shared packet may be tied to its port by a rule before this one.
    if (!other && own.spare)
      other = enters_alike(own.packet, first[i].packet) ? from_another_port(at, first[i]) : first[i];
    if (other && job.watch->retry.may_send(other->packet)) second.push_back(*other);
  }
  for (auto& [i, shown] : proofs) ask_for_proof(job, first[i], std::move(shown));
  const std::vector<size_t> again = choose_cover(at.probes, second, [&](const Rule* rule, const Header& packet) {
    return !enters_alike(packet, job.own_probes.at(rule)->packet);
  });
  for (size_t i = 0; i < second.size(); ++i) {
    if (again[i] == i) job.diagnosis->ask(second[i].packet, second[i].vantage, at.pipeline.share(second[i].rule));
  }
}

void Audit::ask_for_proof(Job& job, const RuleProbe& probe, std::vector<std::shared_ptr<OwnProbe>> proofs) {
  job.diagnosis->ask(probe.packet, probe.vantage, job.snapshot->share(probe.rule),
                     [proofs = std::move(proofs)](const Observation& seen) {
                       for (const auto& own : proofs) {
                         own->result = seen.is_as_expected() ? OwnProbe::Result::kRight : OwnProbe::Result::kWrong;
                         own->is_silent = seen.observed.empty();
                       }
                     });
}

bool Audit::split_cover(Job& job) {
  if (std::ranges::none_of(job.own_probes, [](const auto& own) { return own.second->spare.has_value(); })) return false;
  std::set<const Rule*> faulty;
  if (Diagnosis& diagnosis = job.diagnosis->diagnosis(); diagnosis.has_failures()) {
    for (const RuleFault& fault : diagnosis.faults()) faulty.insert(fault.rule.get());
  }
  const size_t sent = job.diagnosis->sent();
  for (const Rule* rule : job.snapshot->rules()) {
    const auto found = job.own_probes.find(rule);
    if (found == job.own_probes.end() || !found->second->spare) continue;
    OwnProbe& own = *found->second;
    if (!is_inconclusive(job.watch->at, *job.snapshot, *rule, own, faulty)) continue;
    const RuleProbe spare = *own.spare;
    own = {.packet = spare.packet};
    ask_for_proof(job, spare, {found->second});
  }
  return job.diagnosis->sent() > sent;
}

void Audit::ask_about_cache(Job& job) {
  const Switch& at = job.watch->at;
  if (!job.diagnosis || !at.bridge || at.route != RouteKind::kLocal || !at.can_probe()) return;
  for (const Match& entry : options_.cache_entries[at.bridge->name]) {
    const std::optional<Header> packet = draw_packet(Cube(entry), at.probes.prober().vantages().at(0), network_.random);
    if (!packet || !job.watch->retry.expected_of(*packet, 0, network_.now)) continue;
    const auto expires = [](const Step& step) { return step.rule != nullptr && step.rule->expires(); };
    if (std::ranges::none_of(interpret(at.pipeline, *packet).steps, expires)) job.diagnosis->ask(*packet, 0);
  }
}

void Audit::conclude(Job& job) {
  if (!job.diagnosis || split_cover(job)) return;
  SwitchAudit& result = job.result;
  Diagnosis& diagnosis = job.diagnosis->diagnosis();
  if (job.stage == Stage::kDetecting) {
    result.detection_time = network_.now - job.started;
    result.detection_probes = job.diagnosis->sent();
    if (diagnosis.has_failures() && options_.from_scratch && !job.plain_result) {
      result.probes = result.detection_probes;
      const std::vector<RuleFault> seen = diagnosis.faults();
      start_diagnosis(job, false);
      // It must not end up finding less.
      for (const RuleFault& fault : seen) job.diagnosis->ask(fault.witness.packet, fault.witness.vantage);
      return;
    }
    if (diagnosis.has_failures()) {
      // Telling the kinds of fault apart takes a few more rounds; recovering the whole table may take many.
      constexpr size_t kRoundsForFindings = 12;
      job.diagnosis->set_limits(
          {.batch = options_.batch, .rounds = options_.diagnoses ? SIZE_MAX : kRoundsForFindings});
      job.stage = Stage::kDiagnosing;
      return;
    }
  }
  const Switch& at = job.watch->at;
  result.probes += job.diagnosis->sent();
  result.faults = diagnosis.faults();
  result.table = diagnosis.recovered();
  result.degradations = at.degradations;
  for (const Rule* rule : job.snapshot->rules()) {
    const auto own = job.own_probes.find(rule);
    if (own == job.own_probes.end() || own->second->result != OwnProbe::Result::kHeldBack) continue;
    std::optional<RuleFault> fault = fault_in_table(at, rule);
    fault ? result.faults.push_back(std::move(*fault)) : void(++result.held_back);
  }
  std::set<const Rule*> faulty;
  for (const RuleFault& fault : result.faults) faulty.insert(fault.rule.get());
  for (const Rule* rule : job.snapshot->rules()) {
    if (faulty.contains(rule) || sends_postcards(*rule)) continue;
    const std::optional<std::string> why = why_unproved(at, *job.snapshot, *rule, job.own_probes, faulty);
    ++(!why || (job.plain_result && job.proved.find(*rule) != nullptr) ? result.proved : result.unproved[*why]);
    if (!why && options_.postcards && !job.plain_result) job.proved.insert(job.snapshot->share(rule));
  }
  result.total_time = network_.now - job.started;
  job.diagnosis.reset();
  recheck(job);
}

// The controller goes on with its work meanwhile, and a rule that it has changed is no fault.
void Audit::recheck(Job& job) {
  job.stage = Stage::kRechecking;
  job.standing = std::make_shared<std::vector<std::optional<bool>>>(job.result.faults.size());
  for (size_t i = 0; i < job.result.faults.size(); ++i) {
    const RuleFault& fault = job.result.faults[i];
    if (fault.by_table) {
      (*job.standing)[i] = fault_in_table(job.watch->at, fault.rule.get()).has_value();
      continue;
    }
    job.watch->recheck.run(
        fault.rule, fault.witness.packet, fault.witness.vantage,
        [standing = job.standing, i, expected = fault.witness.expected](const Recheck::Result& result) {
          (*standing)[i] = result.failure && result.failure->expected == expected;
        });
  }
}

void Audit::end_recheck(Job& job) {
  SwitchAudit& result = job.result;
  const Pipeline& pipeline = job.watch->at.pipeline;
  bool was_disturbed = false;
  for (size_t i = result.faults.size(); i-- > 0;) {
    const RuleFault& fault = result.faults[i];
    const bool is_current =
        pipeline.share(fault.rule.get()) && (!fault.beaten_by || pipeline.share(fault.beaten_by.get()));
    if ((*job.standing)[i] == true && is_current) continue;
    ++result.unproved[is_current ? "its probes gave no clear result" : kChangedMeanwhile];
    result.faults.erase(result.faults.begin() + static_cast<ptrdiff_t>(i));
    was_disturbed = true;
  }
  if (was_disturbed && ++job.attempts < kAttempts) {
    job.stage = Stage::kSearching;
    return;
  }
  const Switch& at = job.watch->at;
  result.is_unprobed = result.proved == 0 && result.faults.empty() && (at.is_blind() || has_provable_rule(at));
  if (!network_.options.repairs || result.faults.empty()) return finish_pass(job);
  for (const RuleFault& fault : result.faults) job.watch->faults.open(fault, {});
  job.stage = Stage::kRepairing;
}

void Audit::await_repairs(Job& job) {
  RuleFaults& faults = job.watch->faults;
  faults.tick();
  if (faults.is_repairing() && !network_.is_due(job.stage_began + kLongestRepair)) return;
  for (const RuleFault& fault : job.result.faults) job.result.repaired.push_back(!faults.is_open(fault.rule.get()));
  finish_pass(job);
}

size_t Audit::progress() const { return std::ranges::count(jobs_, Stage::kDone, &Job::stage); }

std::vector<SwitchAudit> Audit::results() const {
  std::vector<SwitchAudit> results;
  results.reserve(jobs_.size());
  for (const Job& job : jobs_) results.push_back(job.result);
  return results;
}

}  // namespace flowproof
