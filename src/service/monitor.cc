#include "service/monitor.h"

#include <fmt/core.h>

#include "base/text.h"
#include "route/catch_plan.h"
#include "route/route_choice.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kTimeToConnect = 10s;
// A switch that reconnects sooner keeps its faults open.
constexpr Duration kShortAbsence = 5s;
}  // namespace

Monitor::Monitor(MonitorOptions options, const StampKey& key)
    : network_(std::move(options)),
      sender_(network_, key),
      neighbour_route_(network_, sender_),
      postcard_route_(network_, sender_),
      local_route_(network_, sender_, key.hook_key),
      links_(network_, sender_),
      traffic_(network_,
               [this](const Switch& at, const SharedRule& rule) { monitors_.at(at.id).rules.rounds.hurry(rule); }) {
  sender_.set_route(RouteKind::kNone, neighbour_route_);
  sender_.set_route(RouteKind::kNeighbour, neighbour_route_);
  sender_.set_route(RouteKind::kPostcards, postcard_route_);
  sender_.set_route(RouteKind::kLocal, local_route_);
  network_.is_clustered = key.clustered;
  if (!key.clustered) return;
  cluster_.emplace(network_, sender_, links_, monitors_, key.instance,
                   ClusterView::Listeners{.on_handover = [this](Switch& at, bool to_us) { hand_over(at, to_us); },
                                          .on_presence = [this] { owes_ready_ = true; }});
}

const std::string& Monitor::name_for(const Switch& at) const {
  const auto given = network_.options.names.find(at.id);
  return given != network_.options.names.end() ? given->second : at.own_name;
}

UpdateScene Monitor::update_scene() {
  return {network_, [this](DatapathId id) -> Confirmer& { return monitors_.at(id).confirmer; }};
}

void Monitor::reconfigure(const MonitorOptions& options) {
  MonitorOptions& own = network_.options;
  MonitorOptions fresh = options;
  // Values that real traffic was seen to carry stay retired.
  fresh.tags = own.tags;
  own = std::move(fresh);
  for (auto& [id, one] : network_.switches) {
    if (const std::string& name = name_for(one); !name.empty()) one.name = name;
    // Its file has been read again, or is gone.
    if (one.is_ours() && (one.intent == Intent::kFile || own.expected.contains(one.name)))
      one.needs_read_back = one.wake = true;
  }
  links_.relist();
  if (own.is_local) follow_bridges();
  network_.topology_changed = true;
  next_status_ = network_.now;
}

void Monitor::follow_topology() {
  if (std::exchange(network_.topology_changed, false) && !stopping_) {
    if (network_.options.is_local) choose_routes(network_);
    const std::optional<unsigned> given = cluster_ ? cluster_->adopt_colours() : std::nullopt;
    colours_ = given ? *given : recolour(network_);
    for (auto& [id, watch] : monitors_) {
      if (!watch.at.is_ours()) continue;
      watch.at.set_rates(network_.options,
                         network_.is_crowded() || sender_.route_of(watch.at).traits().works_in_bursts);
      const bool catches = needs_own_rules(watch.at);
      watch.catch_rules.want(catches ? own_rules_for(network_, watch.at) : std::vector<Rule>());
      const bool untagged = catches && std::ranges::none_of(network_.options.tags, [&](const ProbeTag& tag) {
                              return watch.at.colour < tag.values.size();
                            });
      network_.set_degraded(watch.at, "too_few_tags", untagged,
                            fmt::format("the network needs {} tag values; give more with --tag", colours_));
    }
    network_.vantages_changed = true;
    owes_ready_ |= std::exchange(known_links_, links_.link_count()) != links_.link_count();
  }
  if (std::exchange(network_.vantages_changed, false)) {
    for (auto& [id, watch] : monitors_) {
      watch.at.wake = true;
      if (!watch.at.owner) watch.refresh_vantages();
    }
    traffic_.note_topology();
    if (cluster_) cluster_->note_change();
  }
}

void Monitor::report_ready() {
  if (is_ready_ && !owes_ready_ && !network_.options.is_one_pass) return;
  is_ready_ = links_.is_settled() && !network_.topology_changed && !network_.vantages_changed &&
              std::ranges::none_of(connections_, [&](const auto& entry) {
                return entry.second.read_back && network_.now < entry.second.opened + kTimeToConnect;
              });
  for (const auto& [id, watch] : monitors_) is_ready_ &= !watch.at.is_ours() || watch.at.is_settled;
  is_ready_ &= unconnected_bridges().empty() || network_.is_due(bridges_changed_at_ + kTimeToConnect);
  is_ready_ &= !cluster_ || cluster_->is_settled();
  if (!is_ready_ || !std::exchange(owes_ready_, false)) return;
  const size_t switches =
      std::ranges::count_if(network_.switches, [](const auto& one) { return one.second.connection.has_value(); });
  const size_t links = links_.link_count();
  network_.report("ready", nullptr, {{"switches", switches}, {"links", links}, {"colors", colours_}},
                  fmt::format("watching {} and {}", count_of(switches, "switch", "switches"), count_of(links, "link")));
}

bool Monitor::is_connected(const SwitchMonitor& watch) {
  return find_connection(watch, false) != nullptr || find_connection(watch, true) != nullptr;
}

void Monitor::note_absence(SwitchMonitor& watch) {
  if (watch.at.connection || is_connected(watch)) return;
  if (network_.is_due(watch.left_at + kShortAbsence)) network_.faults.close_all(watch.at, Recovery::kSwitchGone);
  if (watch.is_removed && watch.at.pipeline.size() > 0) watch.replace_tables({}, {});
}

void Monitor::forget_the_departed() {
  // Until no probe of it can be under way.
  constexpr Duration kRemovedRemembered = 10s;
  constexpr Duration kRemembered = 10min;
  for (auto watch = monitors_.begin(); watch != monitors_.end();) {
    const SwitchMonitor& one = watch->second;
    if (is_connected(one) || network_.now < one.left_at + (one.is_removed ? kRemovedRemembered : kRemembered)) {
      ++watch;
      continue;
    }
    watch = monitors_.erase(watch);
  }
  const size_t forgotten = std::erase_if(network_.switches, [&](const auto& entry) {
    const bool gone = !monitors_.contains(entry.first) && !(cluster_ && cluster_->knows(entry.first));
    if (gone) links_.forget(entry.second);
    if (gone) network_.faults.forget(entry.second);
    return gone;
  });
  if (forgotten > 0) traffic_.note_topology();
}

void Monitor::attend_to_switches() {
  const Time now = network_.now;
  Time next = network_.take_next_tick();
  std::set<const SwitchMonitor*> awake;
  // In turn, from where the last step ran out of room.
  auto entry = monitors_.upper_bound(last_attended_);
  for (size_t i = 0; i < monitors_.size(); ++i, ++entry) {
    if (entry == monitors_.end()) entry = monitors_.begin();
    SwitchMonitor& watch = entry->second;
    Switch& at = watch.at;
    const bool has_turn = at.due <= now && sender_.has_room();
    if (has_turn) last_attended_ = at.id;
    // In one pass, the switches are also driven from outside.
    if (std::exchange(at.wake, false) || has_turn || network_.options.is_one_pass) {
      awake.insert(&watch);
      watch.tick();
      note_absence(watch);
      at.is_settled =
          watch.catch_rules.is_settled() && (at.route != RouteKind::kLocal || at.has_vantage || is_fully_hooked(at));
      may_have_to_think_ |= at.probes.stale_count() > 0;
      if (at.needs_read_back && at.is_ours() && network_.is_due(watch.next_read_back)) {
        watch.next_read_back = now + 5s;
        network_.order(*at.connection, Order::Kind::kReadBack);
      }
      at.due = std::min(network_.take_next_tick(), now + 1s);
    }
    next = std::min(next, at.due);
  }
  for (auto& [id, connection] : connections_) {
    if (!awake.contains(connection.watch)) continue;
    connection.changes->tell_relay();
    if (connection.listed) {
      connection.listed->tick();
      connection.watch->at.is_settled &= connection.listed->is_current();
    }
    Time& due = connection.watch->at.due;
    due = std::min(due, network_.take_next_tick());
    next = std::min(next, due);
  }
  network_.wake_at(next);
}

Time Monitor::step(std::vector<Notice> notices, Time now) {
  network_.now = now;
  for (Notice& notice : notices) take(std::move(notice));
  if (stopping_) {
    withdraw();
    return now + 10ms;
  }
  for (auto& [id, connection] : connections_) connection.changes->apply_changes();
  follow_topology();
  if (cluster_) cluster_->tick();
  sender_.tick();
  if (network_.is_due(next_link_tick_)) {
    next_link_tick_ = now + (network_.is_crowded() ? 20ms : 0ms);
    links_.tick();
  }
  attend_to_switches();
  local_route_.tick();
  dial_bridges();
  traffic_.tick();
  if (network_.topology_changed || network_.vantages_changed) network_.wake_at(now);
  report_ready();
  if (network_.is_due(next_status_)) {
    next_status_ = now + network_.options.status_interval;
    forget_the_departed();
    if (!monitors_.empty()) network_.report("status", nullptr, status());
  }
  network_.wake_at(next_status_);
  return network_.take_next_tick();
}

bool Monitor::think() {
  // Each switch in turn, so that a large one does not starve the others.
  auto watch = monitors_.upper_bound(last_thought_);
  for (size_t i = 0; i < monitors_.size() && may_have_to_think_ && !stopping_ && network_.options.probes;
       ++i, ++watch) {
    if (watch == monitors_.end()) watch = monitors_.begin();
    if (!watch->second.at.can_probe() || watch->second.at.probes.stale_count() == 0) continue;
    last_thought_ = watch->first;
    watch->second.rules.rounds.think();
    watch->second.at.wake = true;
    return true;
  }
  may_have_to_think_ = false;
  if (!stopping_) traffic_.think();
  return false;
}

void Monitor::await_barriers() {
  for (auto& [id, watch] : monitors_) {
    if (!watch.at.is_ours()) continue;
    ++barriers_out_;
    network_.request(*watch.at.connection, openflow::encode_barrier_request(watch.at.dialect.version),
                     [this, &at = watch.at](ByteView /*reply*/, bool /*last*/) {
                       --barriers_out_;
                       // The last probes have now been sent, and are crossing the links.
                       withdraw_at_ = std::max(withdraw_at_, network_.now + (2 * at.round_trip.patience()));
                     });
  }
}

void Monitor::stop() {
  stopping_ = true;
  stopped_at_ = network_.now;
  // Other instances go on sending until they hear that we leave.
  withdraw_at_ = network_.now + (cluster_ && !cluster_->others().empty() ? 600ms : 0ms);
  for (auto& [id, connection] : connections_) network_.order(id, Order::Kind::kStandAside);
  for (auto& [id, watch] : monitors_) {
    if (watch.at.is_ours()) watch.stop();
  }
  await_barriers();
}

// A probe that found no catch rule would travel on, perhaps to a host.
void Monitor::withdraw() {
  constexpr Duration kLongestWait = 2s;
  const bool is_drained = barriers_out_ == 0 && network_.now >= withdraw_at_;
  if (has_withdrawn_ || (!is_drained && network_.now < stopped_at_ + kLongestWait)) return;
  has_withdrawn_ = true;
  is_drained_ = is_drained;
  for (auto& [id, watch] : monitors_) {
    if (watch.at.is_ours()) watch.catch_rules.remove_all();
  }
  await_barriers();
}

}  // namespace flowproof
