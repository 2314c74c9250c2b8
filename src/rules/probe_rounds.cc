#include "rules/probe_rounds.h"

#include <numeric>

#include "base/prefetch.h"
#include "rules/probe_cover.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

// A handful of rules need not be probed a thousand times a second.
constexpr Duration kShortestRound = 50ms;
// A switch that has stopped answering is not sent more and more.
constexpr size_t kMaxUnanswered = 96;

// Whether the packet comes in by a local port whose queue is overflowing.
bool meets_overflow(const Switch& at, const Header& packet, Time now) {
  if (at.overloaded_until <= now) return false;
  const auto port = at.congested_until.find(static_cast<Port>(packet.get(field::kInPort)));
  return port != at.congested_until.end() && port->second > now;
}

}  // namespace

void ProbeRounds::note(const Delta& delta) {
  for (const Delta::RuleChange& change : delta.rules) {
    drop(change.before.get());
    // The rules above it have another rival now, or one less.
    const Rule& entry = change.entry();
    if (watches_.empty() || !network_.options.checks_priorities || !change.changes_forwarding()) continue;
    at_.pipeline.table(entry.table).overlapping(Cube(entry.match), 0, [&](const Rule* rule) {
      const auto watch = watches_.find(rule);
      if (watch != watches_.end() &&
          (rule->priority > entry.priority || !watch->second->order_probes.empty() || !change.after)) {
        watch->second->planned_in = 0;
      }
    });
  }
}

void ProbeRounds::clear() {
  for (const auto& [rule, watch] : watches_) *watch = {};
  watches_.clear();
  queue_.clear();
  left_in_round_ = 0;
}

void ProbeRounds::enqueue(const Rule* rule) {
  SharedWatch& watch = watches_[rule];
  if (watch) return;
  watch =
      std::make_shared<Watch>(Watch{.rule = at_.pipeline.share(rule), .visits = static_cast<unsigned>(queue_.size())});
  queue_.push_back(watch);
}

void ProbeRounds::drop(const Rule* rule) {
  const auto found = watches_.find(rule);
  if (found == watches_.end()) return;
  *found->second = {};
  watches_.erase(found);
}

const ProbeSet::Entry* ProbeRounds::entry_of(Watch& watch) const {
  if (std::exchange(watch.entry_found_at, at_.probes.erasures()) != at_.probes.erasures() || watch.entry == nullptr)
    watch.entry = at_.probes.find(watch.rule.get());
  return watch.entry;
}

void ProbeRounds::think() {
  constexpr size_t kEffort = 64;
  for (const Rule* rule : at_.probes.refresh(kEffort)) {
    // A rule that the ones below make redundant may still lose to a lower one with other actions.
    const Verdict verdict = at_.probes.find(rule)->verdict;
    if (verdict == Verdict::kProvable || (verdict == Verdict::kRedundant && network_.options.checks_priorities))
      enqueue(rule);
  }
}

void ProbeRounds::hurry(const SharedRule& rule) {
  constexpr size_t kMaxHurried = 256;
  if (!network_.options.probes || hurried_.size() == kMaxHurried) return;
  hurried_.push_back(rule);
  network_.wake_at(std::max(next_burst_, network_.now));
}

std::optional<Time> ProbeRounds::last_proof(const Rule* rule) const {
  const auto watch = watches_.find(rule);
  return watch == watches_.end() ? std::nullopt : watch->second->last_proof;
}

void ProbeRounds::plan_orders(const Rule* rule, Watch& watch) {
  watch.planned_in = vantage_epoch_;
  watch.order_probes.clear();
  // The existence probe does for the rivals that cover the whole rule, unless a rule like it lies between.
  Clearances known;
  const Prober& prober = at_.probes.prober();
  const ProbeSet::Entry& entry = *at_.probes.find(rule);
  if (entry.verdict == Verdict::kProvable && entry.vantage < prober.vantages().size()) {
    for (Contest& contest : contests_for(at_.pipeline, entry.packet(), prober.vantages()[entry.vantage], rule->table)) {
      std::erase_if(contest.contenders, [&](const Contest::Contender& one) {
        return one.rule != nullptr && !one.rule->match.covers(rule->match);
      });
      if (contest.contenders[0].rule == rule) note_passing(contest, known);
    }
  }
  const OrderOptions options{
      .limit = 32, .max_rivals = 128, .uses_solver = false, .shuns = at_.probes.question_for(rule).shuns};
  for (const OrderProbe& probe : plan_order_probes(prober, *rule, known, network_.random, options)) {
    auto& [words, vantage] = watch.order_probes.emplace_back();
    std::copy_n(probe.packet.words.begin(), kWireWords, words.begin());
    vantage = static_cast<uint8_t>(probe.vantage);
  }
}

std::vector<ProbeRounds::SharedWatch> ProbeRounds::share_probe(const Watch& watch, const Header& packet,
                                                               size_t vantage) {
  // Some rules are passed by every packet and shown by few.
  constexpr uint8_t kMostTries = 8;
  const auto wants = [&](const Rule* rule) {
    const auto found = watches_.find(rule);
    if (found == watches_.end()) return false;
    Watch& other = *found->second;
    if (&other == &watch || other.is_shown || other.tries == kMostTries || faults_.is_busy_with(rule)) return false;
    ++other.tries;
    return true;
  };
  std::vector<SharedWatch> shown;
  for (const Rule* rule : rules_shown_by(at_.probes, packet, vantage, wants))
    shown.emplace_back(watches_.at(rule))->is_shown = true;
  return shown;
}

size_t ProbeRounds::send(const SharedWatch& watch, const Header& packet, const Run& run, size_t vantage,
                         Purpose purpose) {
  std::optional<std::vector<Fate>> expected = retry_.expected_of(packet, run, vantage, network_.now);
  if (!expected) return 0;
  const bool silent = is_among({}, *expected);
  at_.unanswered += static_cast<size_t>(!silent);
  expiry_.note_probe(watch->rule.get(), 1);
  // A silent probe needs no companion here: the heartbeats on its link are that, and nothing is claimed unless it
  // fails.
  ProbeRequest request{
      .packet = packet, .purpose = purpose, .rule = watch->rule.get(), .fates = std::move(*expected), .routine = true};
  std::vector<SharedWatch> others;
  if (purpose == Purpose::kRound && may_share_probes(at_.probes)) others = share_probe(*watch, packet, vantage);
  return sender_.send(
      at_, std::move(request), [this, watch, vantage, silent, others = std::move(others)](const ProbeResult& result) {
        const ProbeRequest& sent = *result.request;
        if (!is_among(result.copies[0], sent.fates)) {
          at_.wake = true;
          for (const SharedWatch& other : others) other->is_shown = false;
          const bool may_be_lost =
              meets_overflow(at_, sent.packet, network_.now) && is_part_of_any(result.copies[0], sent.fates);
          if (watch->rule && !may_be_lost) faults_.suspect(watch->rule, sent.packet, vantage);
          return;
        }
        // Silence from a switch that returns nothing at all proves nothing.
        const size_t most_unanswered = at_.route == RouteKind::kLocal ? 0 : kMaxUnanswered;
        const bool is_deaf = at_.unanswered > most_unanswered || meets_overflow(at_, sent.packet, result.sent);
        if (sent.purpose == Purpose::kRound && !(silent && is_deaf)) {
          watch->last_proof = result.sent;
          for (const SharedWatch& other : others) other->last_proof = result.sent;
        }
        if (silent) return;
        at_.loss.add(0, 1);
        expiry_.note_proof(watch->rule.get());
      });
}

size_t ProbeRounds::try_packet(const Header& packet) {
  const Run run = interpret(at_.pipeline, packet);
  const Rule* last = nullptr;
  for (const Step& step : run.steps) {
    if (step.rule == nullptr) continue;
    if (step.rule->expires() || faults_.is_busy_with(step.rule)) return 0;
    last = step.rule;
  }
  if (last == nullptr) return 0;
  const auto watch = watches_.find(last);
  return send(
      watch != watches_.end() ? watch->second : std::make_shared<Watch>(Watch{.rule = at_.pipeline.share(last)}),
      packet, run, 0, Purpose::kCacheEntry);
}

size_t ProbeRounds::send_own_probe(const SharedWatch& watch, const ProbeSet::Entry& entry, bool is_fresh) {
  const Rule* rule = watch->rule.get();
  const Prober& prober = at_.probes.prober();
  // Even if the entry is stale: both ways check it against the pipeline as it is now.
  std::optional<Probe> probe;
  if (is_fresh || meets_overflow(at_, entry.packet(), network_.now)) {
    constexpr int kTriesForQuietPort = 4;
    for (int i = 0; i == 0 || (i < kTriesForQuietPort && probe && meets_overflow(at_, probe->packet, network_.now));
         ++i)
      probe = prober.vary(at_.probes.question_for(rule), entry.packet(), entry.vantage, network_.random);
  } else if (entry.vantage < prober.vantages().size()) {
    probe = {.packet = entry.packet(), .vantage = entry.vantage};
    if (!try_probe(at_.pipeline, at_.probes.question_for(rule), prober.vantages()[entry.vantage], *probe).good)
      probe.reset();
  }
  if (probe) return send(watch, probe->packet, probe->present, probe->vantage, Purpose::kRound);
  at_.probes.mark_stale(rule);
  return 0;
}

size_t ProbeRounds::visit(const SharedWatch& shared, bool is_hurried) {
  // A rule may fail for only some of its packets, which the probes of others would never come to.
  constexpr unsigned kRoundsPerOwnProbe = 16;
  Watch& watch = *shared;
  const bool is_shown = std::exchange(watch.is_shown, false);
  watch.tries = 0;
  const Rule* rule = watch.rule.get();
  const ProbeSet::Entry* entry = entry_of(watch);
  if (entry == nullptr || faults_.is_busy_with(rule) || !expiry_.may_probe(rule)) return 0;

  const unsigned rounds_per_header = sender_.route_of(at_).traits().rounds_per_header;
  const bool is_fresh = ++watch.visits % rounds_per_header == 0;
  const bool sits_out = is_shown && !is_hurried && watch.visits % std::lcm(kRoundsPerOwnProbe, rounds_per_header) != 0;
  size_t sent = entry->verdict == Verdict::kProvable && !sits_out ? send_own_probe(shared, *entry, is_fresh) : 0;
  if (!network_.options.checks_priorities || entry->stale) return sent;
  if (watch.planned_in != vantage_epoch_) plan_orders(rule, watch);
  for (size_t i = 0; i < (is_hurried ? watch.order_probes.size() : std::min<size_t>(watch.order_probes.size(), 1));
       ++i) {
    const auto& [words, vantage] = watch.order_probes[watch.next_order_probe % watch.order_probes.size()];
    watch.next_order_probe += static_cast<size_t>(is_fresh || is_hurried);
    Header packet;
    std::ranges::copy(words, packet.words.begin());
    const Run run = interpret(at_.pipeline, packet);
    const auto& vantages = at_.probes.prober().vantages();
    if (run.took(rule) && vantage < vantages.size() &&
        obstacle_for(at_.probes.question_for(rule), run, vantages[vantage]) == Obstacle::kNone) {
      sent += send(shared, packet, run, vantage, Purpose::kOrder);
    } else {
      watch.planned_in = 0;
    }
  }
  return sent;
}

// Fetched together, the next rules' records cost two waits for memory rather than several each.
void ProbeRounds::fetch_ahead() {
  constexpr size_t kAhead = 32;
  const size_t count = std::min(kAhead, queue_.size());
  for (size_t i = 0; i < count; ++i) prefetch(queue_[i].get());
  for (size_t i = 0; i < count; ++i) {
    prefetch(queue_[i]->rule.get());
    prefetch(queue_[i]->entry);
  }
}

void ProbeRounds::tick() {
  constexpr size_t kVisitsPerTick = 128;
  constexpr size_t kSlowerUnderOverload = 32;
  const bool in_bursts = network_.is_crowded() || sender_.route_of(at_).traits().works_in_bursts;
  if (!at_.can_probe() || !network_.is_due(next_burst_)) return;
  if (at_.unanswered > kMaxUnanswered) return network_.wake_at(network_.now + 5ms);
  if (network_.is_crowded() && sender_.has_room() && at_.steady_pace.allows(network_.now)) fetch_ahead();
  for (size_t visits = 0; !queue_.empty() || !hurried_.empty(); ++visits) {
    if (visits == kVisitsPerTick || (visits == 0 && !sender_.has_room())) return network_.wake_at(network_.now + 1ms);
    // In small bursts, which costs fewer wake-ups than one packet at a time.
    if (!at_.steady_pace.allows(network_.now)) {
      if (in_bursts) next_burst_ = at_.steady_pace.next_burst();
      return network_.wake_at(std::max({at_.steady_pace.next(), next_burst_, network_.now + 2ms}));
    }
    // They get every other turn at most, so that churn cannot starve the round.
    if (!hurried_.empty() && (queue_.empty() || !std::exchange(hurried_turn_, !hurried_turn_))) {
      const SharedRule rule = std::move(hurried_.front());
      hurried_.pop_front();
      const auto watch = watches_.find(rule.get());
      if (watch != watches_.end()) at_.steady_pace.spend(visit(watch->second, true));
      continue;
    }
    if (left_in_round_ == 0) {
      if (!network_.is_due(round_started_ + kShortestRound) && hurried_.empty()) return;
      if (round_started_ != Time()) period_ = network_.now - round_started_;
      round_started_ = network_.now;
      left_in_round_ = queue_.size();
    }
    SharedWatch watch = std::move(queue_.front());
    queue_.pop_front();
    --left_in_round_;
    if (!watch->rule) continue;
    const ProbeSet::Entry* entry = entry_of(*watch);
    if (!entry->stale && entry->verdict != Verdict::kProvable && entry->verdict != Verdict::kRedundant) {
      drop(watch->rule.get());
      continue;
    }
    const size_t slowness = at_.overloaded_until > network_.now ? kSlowerUnderOverload : at_.round_trip.congestion();
    at_.steady_pace.spend(visit(watch, false) * slowness);
    queue_.push_back(std::move(watch));
  }
}

}  // namespace flowproof
