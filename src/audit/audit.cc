#include "audit/audit.h"

#include "base/error.h"
#include "route/postcards.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kTimeToAnswer = 20s;
// A fault stands only if the rule is listed and fails this many times in turn.
constexpr unsigned kChecks = 3;
constexpr unsigned kAttempts = 3;

// The rule in the pipeline that is the same entry with the same actions.
const Rule* twin_of(const Pipeline& pipeline, const Rule& rule) {
  const Rule* found = pipeline.find(rule);
  return found != nullptr && found->actions->same_as(*rule.actions) ? found : nullptr;
}

std::string why_unproved(const Switch& at, const Rule& rule) {
  const ProbeSet::Entry* entry = at.probes.find(&rule);
  if (!at.blindness.empty()) return at.blindness;
  if (!at.can_probe() || entry == nullptr || entry->stale) return "our own rules do not work on this switch";
  if (entry->reason) return *entry->reason;
  if (entry->verdict != Verdict::kProvable) return std::string(name_of(entry->verdict));
  return rule.idle_timeout != 0 ? "a probe would restart its idle timeout" : "its probes gave no clear result";
}

// One probe cannot show a copy that is wrongly sent to the port that it came in on.
std::optional<Header> from_another_port(const Switch& at, const Rule* rule, const ProbeSet::Entry& entry) {
  constexpr size_t kTries = 4;
  const Vantage& vantage = at.probes.prober().vantages()[entry.vantage];
  Probe probe{.packet = entry.packet()};
  const uint64_t used = probe.packet.get(field::kInPort);
  for (const Port port : std::span(vantage.in_ports).first(std::min(kTries, vantage.in_ports.size()))) {
    probe.packet.set(field::kInPort, port);
    if (port != used && try_probe(at.pipeline, at.probes.question_for(rule), vantage, probe).good &&
        !probe.present.turned_back)
      return probe.packet;
  }
  return std::nullopt;
}

}  // namespace

bool Audit::meet_switches(Monitor& monitor) {
  Network& network = monitor.network();
  if (!deadline_) deadline_ = network.now + kTimeToAnswer;
  for (size_t i = 0; i < jobs_.size(); ++i) {
    jobs_[i].agent = monitor.switch_on(i + 1);
    if (jobs_[i].agent != nullptr) continue;
    if (network.is_due(*deadline_))
      throw Error(fmt::format("{} does not answer as an OpenFlow switch", options_.names[i]));
    return false;
  }
  for (size_t i = 0; i < jobs_.size(); ++i) {
    if (std::ranges::count(jobs_, jobs_[i].agent, &Job::agent) > 1) {
      throw Error(fmt::format("{} has the same datapath id as another of the switches", options_.names[i]));
    }
    const auto expected = options_.expected.find(options_.names[i]);
    if (expected == options_.expected.end()) continue;
    std::vector<openflow::FlowRecord> flows;
    std::vector<Group> groups;
    for (const SharedRule& rule : expected->second.rules) flows.push_back({.rule = *rule, .age_seconds = 1});
    for (const SharedGroup& group : expected->second.groups) groups.push_back(*group);
    // Without a file of groups, the switch's own stand.
    for (const auto& [id, group] : jobs_[i].agent->at.pipeline.groups()) {
      if (expected->second.groups.empty()) groups.push_back(*group);
    }
    jobs_[i].agent->replace_tables(flows, groups);
  }
  return true;
}

bool Audit::advance(Monitor& monitor) {
  Network& network = monitor.network();
  if (!has_met_) {
    has_met_ = meet_switches(monitor);
    if (has_met_) network.wake_at(network.now);
    return true;
  }
  has_begun_ |= monitor.is_ready() || network.is_due(*deadline_ + kTimeToAnswer);
  if (!has_begun_) return true;
  for (Job& job : jobs_) {
    const Stage before = job.stage;
    if (network.is_due(job.resume_at)) advance(job, network);
    if (job.stage != before) network.wake_at(network.now);
  }
  is_done_ = progress() == jobs_.size();
  return !is_done_;
}

void Audit::advance(Job& job, Network& network) {
  Switch& at = job.agent->at;
  switch (job.stage) {
    case Stage::kSearching:
      if (job.started == Time()) job.started = network.now;
      if (at.connection && (!job.agent->catch_rules.is_settled() || network.vantages_changed)) break;
      if ((at.can_probe() && at.probes.stale_count() > 0) || !network.is_due(at.quiet_at)) break;
      start_diagnosis(job, network, true);
      break;
    case Stage::kDetecting:
    case Stage::kDiagnosing:
      if (!job.inquiry) break;
      // A link or a port has changed, and with it what can be seen.
      if (job.agent->at.probes.prober().vantages() != job.inquiry->diagnosis().prober().vantages() &&
          ++job.attempts < 3 * kAttempts) {
        job.stage = Stage::kSearching;
      } else if (job.inquiry->advance()) {
        conclude(job, network);
      }
      break;
    case Stage::kRereading:
    case Stage::kInstrumenting:
    case Stage::kReadingInstrumented:
    case Stage::kRestoring:
    case Stage::kReadingRestored:
      if (job.agent->tables_read > job.tables_read) {
        take_reading(job, network);
      } else if (network.now > job.resume_at + (6 * kTimeToAnswer)) {
        throw Error(fmt::format("{} has stopped answering", at.name));
      }
      break;
    case Stage::kRechecking:
    case Stage::kRepairing:
      if (std::ranges::count(*job.failing, std::optional<bool>()) == 0) end_recheck(job, network);
      break;
    case Stage::kDone: break;
  }
}

void Audit::reread(Job& job, Network& network, Stage then) {
  job.tables_read = job.agent->tables_read;
  job.resume_at = network.now;
  job.stage = then;
  if (const auto connection = job.agent->at.connection) network.order(*connection, Order::Kind::kReadBack);
}

void Audit::take_reading(Job& job, Network& network) {
  const Switch& at = job.agent->at;
  switch (job.stage) {
    case Stage::kInstrumenting: return instrument(job, network);
    case Stage::kReadingInstrumented: job.stage = Stage::kSearching; break;
    case Stage::kRestoring: return restore(job, network);
    case Stage::kReadingRestored: job.stage = Stage::kDone; break;
    default:
      if (at.can_probe() && job.agent->catch_rules.is_settled() && network.is_due(at.quiet_at)) return recheck(job);
      if (network.now > job.resume_at + (6 * kTimeToAnswer))
        throw Error(fmt::format("{} can no longer be probed", at.name));
  }
}

void Audit::start_diagnosis(Job& job, Network& network, bool detecting) {
  Switch& at = job.agent->at;
  // With postcards every two rules that overlap act differently, which makes far too many orders to try.
  const bool whole = !job.plain_result && (network.options.checks_priorities || !detecting);
  // Detection is the first round of a diagnosis: all that must pass if nothing is wrong.
  job.inquiry.emplace(
      at, job.agent->retry, whole ? Diagnosis::Scope::kEverything : Diagnosis::Scope::kAroundFaults,
      LiveDiagnosis::Limits{.batch = detecting ? SIZE_MAX : options_.batch, .rounds = detecting ? 1 : SIZE_MAX},
      network.random.next());
  job.stage = detecting ? Stage::kDetecting : Stage::kDiagnosing;
  if (!detecting) return;
  job.result = {.name = at.name, .dp_id = at.dp_id(), .rules = at.pipeline.size()};
  for (const Rule* rule : at.pipeline.rules()) {
    const ProbeSet::Entry& entry = *at.probes.find(rule);
    if (!at.can_probe() || entry.verdict != Verdict::kProvable || rule->idle_timeout != 0) continue;
    job.inquiry->ask(entry.packet(), entry.vantage);
    if (job.plain_result) continue;
    if (const auto other = from_another_port(at, rule, entry)) job.inquiry->ask(*other, entry.vantage);
  }
}

void Audit::conclude(Job& job, Network& network) {
  if (!job.inquiry) return;
  SwitchAudit& result = job.result;
  Diagnosis& diagnosis = job.inquiry->diagnosis();
  if (job.stage == Stage::kDetecting) {
    result.detection_time = network.now - job.started;
    result.detection_probes = job.inquiry->sent();
    if (diagnosis.has_failures() && options_.from_scratch && !job.plain_result) {
      result.probes = result.detection_probes;
      const std::vector<RuleFault> seen = diagnosis.faults();
      start_diagnosis(job, network, false);
      // It must not end up finding less.
      for (const RuleFault& fault : seen) job.inquiry->ask(fault.witness.packet, fault.witness.vantage);
      return;
    }
    if (diagnosis.has_failures()) {
      // Telling the kinds of fault apart takes a few more rounds; recovering the whole table may take many.
      constexpr size_t kRoundsForFindings = 12;
      job.inquiry->set_limits({.batch = options_.batch, .rounds = options_.diagnoses ? SIZE_MAX : kRoundsForFindings});
      job.stage = Stage::kDiagnosing;
      return;
    }
  }
  const Switch& at = job.agent->at;
  result.probes += job.inquiry->sent();
  result.faults = diagnosis.faults();
  result.table = diagnosis.recovered();
  result.degradations = at.degradations;
  std::set<const Rule*> settled;
  for (const RuleFault& fault : result.faults) settled.insert(fault.rule.get());
  for (const RecoveredRule& one : result.table) {
    const bool works = one.status == RecoveredRule::Status::kSeen || one.status == RecoveredRule::Status::kMoved;
    if (!works || sends_postcards(*one.intended) || !settled.insert(one.intended.get()).second) continue;
    ++result.proved;
    if (options_.postcards && !job.plain_result) job.proved.insert(one.intended);
  }
  for (const Rule* rule : at.pipeline.rules()) {
    if (settled.contains(rule) || sends_postcards(*rule)) continue;
    ++(job.plain_result && job.proved.find(*rule) != nullptr ? result.proved
                                                             : result.unproved[why_unproved(at, *rule)]);
  }
  result.total_time = network.now - job.started;
  job.inquiry.reset();
  job.checks = 0;
  job.was_disturbed = false;
  start_check(job, network);
}

// The controller goes on with its work meanwhile, and a rule that it has changed is no fault.
void Audit::start_check(Job& job, Network& network) {
  const Switch& at = job.agent->at;
  if (job.result.faults.empty() || !at.connection) {
    job.stage = Stage::kSearching;
    if (!job.was_disturbed || ++job.attempts >= kAttempts) finish_pass(job, network);
  } else if (options_.expected.contains(at.name)) {
    recheck(job);
  } else {
    reread(job, network, Stage::kRereading);
  }
}

void Audit::recheck(Job& job) {
  SwitchMonitor& agent = *job.agent;
  if (job.stage != Stage::kRepairing) job.stage = Stage::kRechecking;
  job.failing = std::make_shared<std::vector<std::optional<bool>>>(job.result.faults.size());
  for (size_t i = 0; i < job.result.faults.size(); ++i) {
    const RuleFault& fault = job.result.faults[i];
    const Observation& witness = fault.witness;
    const Pipeline& pipeline = agent.at.pipeline;
    const bool unchanged =
        twin_of(pipeline, *fault.rule) != nullptr &&
        (!fault.beaten_by || twin_of(pipeline, *fault.beaten_by) != nullptr) &&
        agent.retry.expected_of(witness.packet, witness.vantage, agent.at.quiet_at) == witness.expected;
    if (!unchanged) {
      (*job.failing)[i] = false;
      continue;
    }
    agent.retry.observe({witness.packet, witness.vantage},
                        [failing = job.failing, i, witness,
                         repairing = job.stage == Stage::kRepairing](const std::optional<Fate>& fate) {
                          (*failing)[i] = fate ? !is_among(*fate, witness.expected) : repairing;
                        });
  }
}

void Audit::end_recheck(Job& job, Network& network) {
  SwitchAudit& result = job.result;
  const std::vector<std::optional<bool>>& failing = *job.failing;
  if (job.stage == Stage::kRepairing) {
    if (std::exchange(job.awaits_repairs, false)) return recheck(job);
    for (size_t i = 0; i < failing.size(); ++i) result.repaired[i] = failing[i] == false;
    return std::ranges::count(result.repaired, false) > 0 && ++job.checks < kAttempts ? repair(job, network)
                                                                                      : finish_pass(job, network);
  }
  for (size_t i = failing.size(); i-- > 0;) {
    if (failing[i] == true) continue;
    result.faults.erase(result.faults.begin() + static_cast<ptrdiff_t>(i));
    ++result.unproved["the controller changed it during the audit"];
    job.was_disturbed = true;
  }
  if (++job.checks < kChecks || result.faults.empty()) return start_check(job, network);
  if (job.was_disturbed && ++job.attempts < kAttempts) {
    job.stage = Stage::kSearching;
    return;
  }
  if (!network.options.repairs) return finish_pass(job, network);
  job.checks = 0;
  result.repaired.assign(result.faults.size(), false);
  repair(job, network);
}

void Audit::repair(Job& job, Network& network) {
  for (size_t i = 0; i < job.result.faults.size(); ++i) {
    if (job.result.repaired[i]) continue;
    for (const std::string& command : repairs_for(job.result.faults[i])) job.agent->send_command(command);
  }
  job.stage = Stage::kRepairing;
  job.awaits_repairs = true;
  job.resume_at = network.now + (100ms * (1 + job.checks)) + (2 * job.agent->at.lag.worst());
}

size_t Audit::progress() const { return std::ranges::count(jobs_, Stage::kDone, &Job::stage); }

std::vector<SwitchAudit> Audit::results() const {
  std::vector<SwitchAudit> results;
  results.reserve(jobs_.size());
  for (const Job& job : jobs_) results.push_back(job.result);
  return results;
}

}  // namespace flowproof
