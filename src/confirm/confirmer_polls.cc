// When and how pending changes are probed.
#include "confirm/confirmer.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

// Most switches work in order, so only the oldest changes are polled hard.
constexpr size_t kHotChanges = 2;
constexpr Duration kHotInterval = 600us;
constexpr Duration kWaitForLaterChanges = 250ms;
// A round trip up to this long may be a busy switch's, and not a distant one's.
constexpr Duration kBusyRoundTrip = 10ms;
constexpr Duration kOverdueInterval = 200ms;
// For our own rules to be back after a wipe, or to be there at all.
constexpr Duration kWaitForOwnRules = 1s;

}  // namespace

std::optional<ChangeEvidence> Confirmer::plan(Tracked& change, bool may_solve) {
  if (change.probe) {
    if (auto evidence = evidence_for(at_, change, change.probe->packet, change.probe->vantage)) return evidence;
  }
  const ChangeSearch search = find_change_probe(at_, change, network_.random, may_solve);
  change.probe = search.probe;
  change.warm = false;
  change.blocked = search.blocked;
  return search.probe ? evidence_for(at_, change, search.probe->packet, search.probe->vantage) : std::nullopt;
}

// Open vSwitch answers a barrier, and forwards a new flow by the new rules, while flows in its cache still go the old
// way. A probe that is in the cache before the change turns when they do.
void Confirmer::warm_up(Tracked& change) {
  const std::optional<ChangeEvidence> evidence = plan(change, false);
  if (!evidence || !change.probe || !at_.urgent_pace.allows(network_.now)) return;
  if (!sender_.route_of(at_).passes_cache(at_, static_cast<Port>(change.probe->packet.get(field::kInPort)))) return;
  const bool silent = is_among({}, evidence->before);
  // No traffic takes an update's new path yet, so only this probe would leave something stale in the cache.
  if (silent && change.origin.ticket.number != 0) return;
  lanes_[change.origin.connection].warming.insert(change.origin.sequence);
  listeners_.on_probe(change.probe->rule, 1);
  const ProbeRequest request{.packet = change.probe->packet,
                             .purpose = Purpose::kWarmUp,
                             .rule = change.probe->rule.get(),
                             .fates = silent ? std::vector<Fate>() : evidence->before,
                             .controlled = silent,
                             .hasty = true};
  at_.urgent_pace.spend(sender_.send(
      at_, request, [this, id = change.id, origin = change.origin, packet = request.packet](const ProbeResult& result) {
        const auto lane = lanes_.find(origin.connection);
        if (lane == lanes_.end()) return;
        const auto entry = lane->second.warming.find(origin.sequence);
        if (entry != lane->second.warming.end()) lane->second.warming.erase(entry);
        Tracked* warmed = find(id);
        if (warmed == nullptr || !warmed->probe || warmed->probe->packet != packet) return;
        warmed->warm = lane->second.forwarded < origin.sequence && (result.conclusive || !result.copies[0].empty());
      }));
}

// An update changes every switch at once, so its probes are paced by their results: they must not fill the queues that
// they share with traffic.
bool Confirmer::must_wait_its_turn(const Tracked& change) const {
  constexpr double kFewPackets = 16;
  if (change.origin.ticket.number == 0) return false;
  const double on_the_wire = network_.options.confirm_rate * to_seconds(ledger_.round_trip() - kBusyRoundTrip);
  return change.acknowledged == Time::max() ||
         static_cast<double>(update_packets_) >= kFewPackets + std::max(on_the_wire, 0.0);
}

void Confirmer::poll(Tracked& change, Duration interval) {
  change.next_poll = network_.now + interval;
  const std::optional<ChangeEvidence> evidence = plan(change, watched_.size() < 64);
  if (!evidence || !change.probe) {
    if (change.overdue) {
      // With the ports that it needed, a stuck change's last probe has gone.
      if (at_.has_vantage && !change.blocked) network_.faults.close(change.fault, Recovery::kNoProbe);
      if (!network_.faults.is_open(change.fault)) settle(change, network_.now);
    } else if (change.blocked &&
               (change.id != *watched_.begin() || ((watched_.size() > 1 || !cooling_.empty()) &&
                                                   network_.now < change.origin.arrived + kWaitForLaterChanges))) {
      change.next_poll = network_.now + 5ms;  // the changes in its way may land meanwhile
      network_.wake_at(change.next_poll);
    } else {
      assume(change);
    }
    return;
  }
  const bool controlled = evidence->needs_silence() || change.overdue;
  const ProbeRequest request{.packet = change.probe->packet,
                             .purpose = Purpose::kChange,
                             .rule = change.probe->rule.get(),
                             .copies = controlled ? at_.loss.copies_needed() : 1,
                             .fates = evidence->all(),
                             .controlled = controlled,
                             .hasty = true};
  change.last_poll = network_.now;
  change.awaits_result = controlled || change.origin.ticket.number != 0;
  ++change.polls;
  listeners_.on_probe(change.probe->rule, request.copies);
  const size_t counted = change.origin.ticket.number == 0 ? 0 : request.copies + (controlled ? 2 : 0);
  update_packets_ += counted;
  const size_t packets =
      sender_.send(at_, request, [this, id = change.id, packet = request.packet, counted](const ProbeResult& result) {
        update_packets_ -= counted;
        if (counted > 0) network_.wake_at(network_.now);
        take_result(id, packet, result);
      });
  (change.overdue ? at_.steady_pace : at_.urgent_pace).spend(packets);
}

void Confirmer::take_result(uint64_t id, const Header& packet, const ProbeResult& result) {
  Tracked* change = find(id);
  if (change == nullptr) return;
  change->awaits_result = false;
  network_.wake_at(network_.now);
  if (change->proved_at || (!change->pending && !change->overdue) || !change->probe || change->probe->packet != packet)
    return;
  // Later changes may have widened what the old state can look like, so it is worked out anew.
  const std::optional<ChangeEvidence> evidence = evidence_for(at_, *change, packet, change->probe->vantage);
  if (!evidence || at_.quiet_at > result.sent) return;
  const Fate fate = result.fate(evidence->all());
  const bool arrived =
      std::ranges::any_of(result.copies, [&](const Fate& copy) { return evidence->shows_by_arrival(copy); });
  if (arrived || (result.conclusive && is_among(fate, evidence->after))) {
    // Where packets get lost, they may get lost together.
    if (arrived || ++change->silent_rounds >= (at_.loss.is_rare() ? 1U : 3U)) prove(*change, result.sent);
    change->next_poll = network_.now;
    return;
  }
  const bool old = is_among(fate, evidence->before) && (result.conclusive || !fate.empty());
  if (old && std::exchange(change->silent_rounds, 0) > 0) at_.loss.add(result.copies.size(), result.copies.size());
  change->old_rounds = old ? change->old_rounds + 1 : 0;
  constexpr unsigned kRoundsBeforeAlarm = 3;
  if (change->overdue && !change->rule.after && !network_.faults.is_open(change->fault) &&
      change->old_rounds >= kRoundsBeforeAlarm) {
    report_stuck(*change, *evidence, fate);
  }
}

void Confirmer::poll_watched() {
  const auto is_ready = [&](const Tracked& change) {
    return !change.awaits_result && change.origin.sequence <= lanes_[change.origin.connection].forwarded;
  };
  if (!at_.can_probe()) {
    for (const uint64_t id : overdue_) {
      const Tracked& change = changes_.at(id);
      if (change.probe && !at_.ports.contains(static_cast<Port>(change.probe->packet.get(field::kInPort))))
        network_.faults.close(change.fault, Recovery::kPortGone);
    }
    const bool hopeless =
        at_.is_blind() || !at_.connection || at_.route == RouteKind::kNone || at_.has_confirmed(heartbeat_match());
    while (!watched_.empty()) {
      Tracked& change = changes_.at(*watched_.begin());
      if (!hopeless && !network_.is_due(change.origin.arrived + kWaitForOwnRules + (2 * at_.lag.worst()))) break;
      assume(change);
    }
    return;
  }
  while (!watched_.empty()) {
    Tracked& oldest = changes_.at(*watched_.begin());
    // An update's probes wait their turn, so time alone says little.
    constexpr unsigned kFairTrial = 12;
    if (oldest.origin.ticket.number != 0 && oldest.polls < kFairTrial) break;
    // A switch that is still getting through earlier changes is slow, not broken.
    const Duration patience = std::max(network_.options.settle, 2 * at_.lag.worst());
    if (oldest.acknowledged == Time::max() || oldest.first_poll == Time::max() ||
        !network_.is_due(std::max({oldest.acknowledged + patience, last_proof_ + patience,
                                   oldest.first_poll + (2 * at_.round_trip.patience())}))) {
      break;
    }
    give_up(oldest);
  }

  // The oldest are polled at short intervals. Each proof pays for a look at two more, so that we keep up with a fast
  // switch. The rest take turns, more seldom the longer they have waited, in case the switch reorders.
  constexpr size_t kLookedAt = 48;
  std::vector<uint64_t> ids;
  for (auto id = watched_.begin(); id != watched_.end() && ids.size() < kLookedAt; ++id) ids.push_back(*id);
  const size_t oldest = ids.size();
  if (watched_.size() > kLookedAt) {
    if (cursor_ <= ids.back() || cursor_ >= *watched_.rbegin()) cursor_ = ids.back();
    for (auto id = watched_.upper_bound(cursor_); id != watched_.end() && ids.size() < oldest + 8; ++id)
      ids.push_back(*id);
    network_.wake_at(network_.now + 2ms);
  }
  const Duration round_trip = at_.round_trip.usual();
  for (size_t i = 0; i < ids.size(); ++i) {
    Tracked& change = changes_.at(ids[i]);
    if (!at_.urgent_pace.allows(network_.now)) return network_.wake_at(at_.urgent_pace.next());
    if (i >= oldest) cursor_ = change.id;
    if (!is_ready(change) || !watched_.contains(change.id) || must_wait_its_turn(change)) continue;
    const Duration age = network_.now - change.origin.arrived;
    const Duration hot = std::max({kHotInterval, age / 256, round_trip / 2});
    const bool paid = credit_ > 0 && i < oldest && network_.now >= change.last_poll + (2 * round_trip) + hot;
    // A probe that is sent before the switch can have got to the change only adds to its load.
    const Duration too_soon = std::max<Duration>(i < 4 * kHotChanges ? 0ms : 10ms, at_.lag.worst());
    Time due = std::max(change.next_poll, change.origin.arrived + too_soon);
    if (i < kHotChanges && !change.blocked) due = std::min(due, change.last_poll + (i == 0 ? hot : 4 * hot));
    if (!paid && !network_.is_due(due)) continue;
    credit_ -= static_cast<size_t>(paid);
    change.seen_late |= change.last_poll > change.acknowledged && network_.now > change.last_poll + (round_trip / 2);
    change.first_poll = std::min(change.first_poll, network_.now);
    poll(change, std::max<Duration>({10ms, 4 * round_trip, age / 2}));
    network_.wake_at(network_.now + hot);
  }
  credit_ = 0;

  constexpr Duration kForgetAfter = 60s;
  for (auto id = overdue_.begin(); id != overdue_.end() && at_.steady_pace.allows(network_.now);) {
    Tracked& change = changes_.at(*id++);
    const Duration age = network_.now - change.origin.arrived;
    const bool superseded =
        at_.pending.history_of(change)->back() != &change && !at_.pending.history_of(change)->back()->pending;
    if (superseded || (change.fault == 0 && age > kForgetAfter)) {
      settle(change, network_.now);
    } else if (!change.awaits_result && !change.proved_at && network_.is_due(change.next_poll)) {
      poll(change, std::max(kOverdueInterval,
                            from_seconds(20.0 * static_cast<double>(overdue_.size()) / network_.options.rate)));
    }
  }
}

}  // namespace flowproof
