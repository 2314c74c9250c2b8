// The bookkeeping of changes. Their probing is in confirmer_polls.cc.
#include "confirm/confirmer.h"

#include <fmt/core.h>

namespace flowproof {
namespace {

using namespace std::chrono_literals;

// An assumed change may yet be slower than all that we have measured.
constexpr Duration kAssumedMargin = 500ms;
// Only so many pending changes are looked at when another arrives.
constexpr size_t kFewPending = 256;

}  // namespace

Confirmer::Tracked* Confirmer::find(uint64_t id) {
  const auto found = changes_.find(id);
  return found == changes_.end() ? nullptr : &found->second;
}

Confirmer::Tracked& Confirmer::track(Change change, const Origin& origin) {
  change.id = ++last_id_;
  Tracked& tracked = changes_.emplace_hint(changes_.end(), last_id_, Tracked{std::move(change), origin})->second;
  at_.pending.add(tracked);
  return tracked;
}

void Confirmer::erase(Tracked& change) {
  close(change);
  network_.faults.close(change.fault, Recovery::kNotExpected);
  overdue_.erase(change.id);
  at_.pending.remove(change);
  changes_.erase(uint64_t{change.id});
}

bool Confirmer::admit(const Delta& delta, const Origin& origin, bool gated) {
  const uint64_t first = last_id_ + 1;
  Lane& lane = lanes_[origin.connection];
  const auto add = [&](Change change) {
    const uint64_t id = track(std::move(change), origin).id;
    lane.open.insert(origin.sequence);
    lane.unacknowledged.emplace_back(origin.sequence, id);
    (network_.options.confirms ? watched_ : assumed_).insert(id);
  };
  for (const Delta::GroupChange& change : delta.groups) {
    // No rule can use a group yet that has only just come.
    if (change.before) add({.group = change});
  }
  for (const Delta::RuleChange& change : delta.rules) {
    if (change.changes_forwarding()) add({.rule = change});
  }
  network_.wake_at(network_.now);
  if (!gated || !at_.can_probe() || watched_.size() > kFewPending) return true;

  if (spoils_earlier(delta, first)) {
    for (uint64_t id = first; id <= last_id_; ++id) {
      lane.unacknowledged.pop_back();
      erase(changes_.at(id));
    }
    return false;
  }
  // In a burst, a fixed wait for the cache costs less than twice the probes.
  constexpr size_t kWarmedAtOnce = 8;
  for (uint64_t id = first; id <= last_id_ && at_.is_open_vswitch && watched_.size() <= kWarmedAtOnce; ++id)
    warm_up(changes_.at(id));
  return true;
}

void Confirmer::enter(const Origin& origin, int64_t growth, bool changes_forwarding) {
  ledger_.enter(origin, growth, changes_forwarding);
  maybe_closed_.push_back(origin);
}

uint32_t Confirmer::expect_barrier(ConnectionId connection, const Ticket& ticket) {
  return network_.expect_reply(connection, [this, connection, ticket](ByteView reply, bool /*last*/) {
    // If it has not been admitted yet, the changes's own barrier will do.
    const std::optional<uint64_t> sequence = ledger_.sequence_of(ticket);
    if (sequence && !reply.empty()) note_acknowledged(connection, *sequence);
  });
}

bool Confirmer::spoils_earlier(const Delta& delta, uint64_t first_new) {
  const auto meets = [&](const Tracked& earlier) {
    if (!delta.groups.empty() || earlier.is_group()) return true;
    const Rule& entry = earlier.rule.entry();
    return std::ranges::any_of(delta.rules, [&](const Delta::RuleChange& change) {
      return change.entry().table != entry.table || change.entry().match.overlaps(entry.match);
    });
  };
  for (auto id = watched_.begin(); id != watched_.end() && *id < first_new; ++id) {
    Tracked& earlier = changes_.at(*id);
    if (!meets(earlier) || (earlier.probe && evidence_for(at_, earlier, earlier.probe->packet, earlier.probe->vantage)))
      continue;
    const ChangeSearch search = find_change_probe(at_, earlier, network_.random, false);
    if (search.probe) {
      earlier.probe = search.probe;
      earlier.warm = false;
    } else if (earlier.probe || search.blocked) {
      return true;
    }
  }
  return false;
}

void Confirmer::disturb(const Delta& delta, Duration how_long) {
  const auto add = [&](Change change) {
    Tracked& tracked = track(std::move(change), {});
    tracked.open = false;
    settle(tracked, network_.now + how_long);
  };
  for (const Delta::GroupChange& change : delta.groups) add({.group = change});
  for (const Delta::RuleChange& change : delta.rules) add({.rule = change});
}

void Confirmer::note_forwarded(ConnectionId connection, uint64_t sequence) { lanes_[connection].forwarded = sequence; }

void Confirmer::note_acknowledged(ConnectionId connection, uint64_t sequence) {
  for (auto& waiting = lanes_[connection].unacknowledged; !waiting.empty() && waiting.front().first <= sequence;
       waiting.pop_front()) {
    if (Tracked* change = find(waiting.front().second)) change->acknowledged = network_.now;
  }
  ledger_.note_acknowledged(connection, sequence);
}

void Confirmer::withdraw(ConnectionId connection, uint64_t first, uint64_t last) {
  auto& waiting = lanes_[connection].unacknowledged;
  const auto begin = std::ranges::lower_bound(waiting, std::pair(first, uint64_t{0}));
  auto end = begin;
  for (; end != waiting.end() && end->first <= last; ++end) {
    if (Tracked* change = find(end->second)) erase(*change);
  }
  waiting.erase(begin, end);
}

void Confirmer::forget(ConnectionId connection) {
  for (auto& [id, change] : changes_) {
    if (change.origin.connection == connection && change.open) settle(change, network_.now + network_.options.settle);
  }
  lanes_.erase(connection);
  ledger_.forget(connection);
}

std::optional<uint64_t> Confirmer::first_open(ConnectionId connection) const {
  const auto lane = lanes_.find(connection);
  return lane == lanes_.end() || lane->second.open.empty() ? std::nullopt : std::optional(*lane->second.open.begin());
}

std::optional<uint64_t> Confirmer::first_warming(ConnectionId connection) const {
  const auto lane = lanes_.find(connection);
  return lane == lanes_.end() || lane->second.warming.empty() ? std::nullopt
                                                              : std::optional(*lane->second.warming.begin());
}

void Confirmer::close(Tracked& change) {
  watched_.erase(change.id);
  assumed_.erase(change.id);
  if (!std::exchange(change.open, false)) return;
  ++progress_;
  if (change.origin.ticket.number != 0) maybe_closed_.push_back(change.origin);
  const auto lane = lanes_.find(change.origin.connection);
  if (lane != lanes_.end()) lane->second.open.erase(lane->second.open.find(change.origin.sequence));
}

void Confirmer::settle(Tracked& change, Time quiet_at) {
  close(change);
  overdue_.erase(change.id);
  change.pending = false;
  change.quiet_at = std::min(change.quiet_at, quiet_at);
  // Kept until no probe from before can still be under way.
  settled_.emplace(quiet_at + (4 * at_.round_trip.patience()) + network_.options.keeps_changes, change.id);
  network_.faults.close(std::exchange(change.fault, 0), Recovery::kTookEffect);
  if (change.rule.after) listeners_.on_settled(change.rule.after);
}

Json Confirmer::describe(const Tracked& change) const {
  const bool is_new = !change.rule.before && !change.group.before;
  const bool is_gone = !change.rule.after && !change.group.after;
  Json fields{{"change", is_new ? "add" : (is_gone ? "delete" : "modify")}};
  fields.update(change.is_group() ? Json{{"group", change.group.id()}} : to_json(change.rule.entry()));
  return fields;
}

void Confirmer::prove(Tracked& change, Time at) {
  // The switch applies the changes of one entry in order, so those before this one are over too.
  std::vector<Tracked*> done;
  for (const Change* one : *at_.pending.history_of(change)) {
    Tracked& earlier = changes_.at(one->id);
    if (one->id <= change.id && !earlier.proved_at && (earlier.pending || earlier.overdue)) done.push_back(&earlier);
  }
  const bool is_oldest = watched_.empty() || change.id <= *watched_.begin();
  if (is_oldest) last_proof_ = network_.now;
  credit_ += 2;
  // Without a probe that came too early, the time may be ours rather than the switch's.
  if (!change.overdue)
    at_.lag.add(change.seen_late && at > change.acknowledged ? at - change.acknowledged : Duration::zero());
  const Time quiet_at = network_.now + (at_.is_open_vswitch && !change.warm ? kCacheLag : Duration::zero());
  for (Tracked* one : done) {
    one->proved_at = at;
    watched_.erase(one->id);
    assumed_.erase(one->id);
    cooling_.emplace(quiet_at, one->id);
    ledger_.note_proved(one->origin.ticket);
    ++at_.counters.proved;
    at_.counters.time_to_effect.add(at - one->origin.arrived);
    Json fields = describe(*one);
    fields.update(
        {{"how", "proved"},
         {"latency_ms", to_milliseconds(at - one->origin.arrived)},
         {"late", one->overdue || (one->seen_late && at > one->acknowledged && at - one->acknowledged > kCacheLag)}});
    network_.report("confirmed", &at_, fields);
  }
}

void Confirmer::give_up(Tracked& change) {
  close(change);
  change.overdue = true;
  overdue_.insert(change.id);
  ledger_.note_unconfirmed(change.origin.ticket);
  ++at_.counters.unconfirmed;
  Json fields = describe(change);
  fields["waited_ms"] = to_milliseconds(network_.now - change.origin.arrived);
  network_.report("unconfirmed", &at_, fields,
                  at_.counters.unconfirmed > 1 ? "" : "a change that the switch acknowledged has not taken effect");
  if (!change.rule.after) return;
  // The steady cycle can say what is wrong with a rule that should be there.
  change.pending = false;
  change.quiet_at = network_.now;
  if (change.probe && at_.pipeline.share(change.rule.after.get()))
    listeners_.on_overdue(change.rule.after, *change.probe);
}

void Confirmer::report_stuck(Tracked& change, const ChangeEvidence& evidence, const Fate& seen) {
  if (!change.probe) return;
  const Rule& rule = *change.probe->rule;
  const std::string detail = change.is_group()
                                 ? fmt::format("group {} still acts as before its change", change.group.id())
                                 : "the rule was deleted, and still takes packets";
  Json fields = to_json(rule);
  fields.update({{"expected", to_json(evidence.after.front())},
                 {"observed", to_json(seen)},
                 {"probe", probe_json(change.probe->packet)},
                 {"detail", detail}});
  change.fault = network_.faults.open({.kind = FaultKind::kWrongAction,
                                       .at = &at_,
                                       .rule = change.probe->rule,
                                       .subject = "rule " + to_text(rule),
                                       .fields = fields},
                                      fmt::format("{}: {}", detail, to_text(rule)));
}

void Confirmer::assume(Tracked& change) {
  watched_.erase(change.id);
  assumed_.insert(change.id);
  ledger_.note_unprovable(change.origin.ticket);
  network_.wake_at(network_.now);
}

void Confirmer::resolve_assumed() {
  const MonitorOptions& options = network_.options;
  while (!assumed_.empty()) {
    Tracked& change = changes_.at(*assumed_.begin());
    if (change.acknowledged == Time::max()) return;
    if (!options.confirms) {
      settle(change, change.acknowledged + options.settle);
      continue;
    }
    // The provable changes before it show how far behind the switch is just now.
    if (!watched_.empty() && *watched_.begin() < change.id) return;
    const bool will_learn = !at_.lag.is_known() && at_.degradations.empty();
    const Duration delay =
        will_learn ? options.settle / 2 : (at_.lag.worst() * 5 / 4) + (at_.is_open_vswitch ? kCacheLag : 1ms);
    if (!network_.is_due(change.acknowledged + delay)) return;
    ++at_.counters.assumed;
    Json fields = describe(change);
    fields.update({{"how", "assumed"}, {"latency_ms", to_milliseconds(network_.now - change.origin.arrived)}});
    network_.report("confirmed", &at_, fields);
    settle(change, network_.now + std::min(kAssumedMargin, options.settle));
  }
}

void Confirmer::tick() {
  poll_watched();
  while (!cooling_.empty() && network_.is_due(cooling_.begin()->first)) {
    if (Tracked* change = find(cooling_.extract(cooling_.begin()).value().second)) settle(*change, network_.now);
  }
  resolve_assumed();
  while (!settled_.empty() && settled_.begin()->first <= network_.now) {
    if (Tracked* change = find(settled_.extract(settled_.begin()).value().second)) erase(*change);
  }
  for (const Origin& origin : std::exchange(maybe_closed_, {})) {
    const auto lane = lanes_.find(origin.connection);
    if (lane != lanes_.end() && !lane->second.open.contains(origin.sequence)) ledger_.note_closed(origin.ticket);
  }
  ledger_.tick();
}

}  // namespace flowproof
