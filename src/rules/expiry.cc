#include "rules/expiry.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

// Switches keep time by the second, and rounding may go either way.
constexpr Duration kTolerance = 1s;
constexpr Duration kCheckInterval = 500ms;

}  // namespace

void Expiry::schedule(const Rule* rule, Timer& timer, Time when) {
  checks_.erase({timer.next_check, rule});
  timer.next_check = when;
  checks_.emplace(when, rule);
}

void Expiry::note(const Delta& delta, bool restarts) {
  const Time now = network_.now;
  for (const auto& [before, after] : delta.rules) {
    const auto old = timers_.extract(before.get());
    if (old) checks_.erase({old.mapped().next_check, before.get()});
    if (!after || !after->expires()) continue;
    Timer& timer = timers_[after.get()] = old ? old.mapped() : Timer{};
    if (!old || restarts) timer.installed = timer.last_sure_use = now;
    timer.last_probe = now;
    timer.may_probe = false;
    const bool only_hard = after->hard_timeout != 0 && after->idle_timeout == 0;
    schedule(after.get(), timer,
             only_hard ? timer.installed + std::chrono::seconds(after->hard_timeout) : now + kCheckInterval);
  }
}

void Expiry::note_age(const Rule* rule, Duration age) {
  const auto found = timers_.find(rule);
  if (found == timers_.end()) return;
  Timer& timer = found->second;
  timer.installed = timer.last_sure_use = network_.now - age;
  // We cannot tell its earlier packets from new ones.
  timer.has_baseline = false;
  schedule(rule, timer, network_.now);
}

void Expiry::note_probe(const Rule* rule, unsigned packets) {
  const auto found = timers_.find(rule);
  if (found == timers_.end()) return;
  found->second.probes += packets;
  found->second.last_probe = network_.now;
  found->second.may_probe = false;
}

void Expiry::note_proof(const Rule* rule) {
  if (const auto found = timers_.find(rule); found != timers_.end())
    found->second.last_sure_use = found->second.last_probe;
}

bool Expiry::may_have_expired(const Rule& rule, const Timer& timer) const {
  const auto is_past = [&](Time since, uint16_t seconds) {
    return seconds != 0 && network_.now + kTolerance >= since + std::chrono::seconds(seconds);
  };
  return is_past(timer.installed, rule.hard_timeout) || is_past(timer.last_sure_use, rule.idle_timeout) ||
         rule.actions->ends_with_connection();
}

bool Expiry::may_probe(const Rule* rule) const {
  const auto found = timers_.find(rule);
  if (found == timers_.end()) return true;
  return rule->idle_timeout != 0 ? found->second.may_probe
                                 : !may_have_expired(*rule, found->second) || rule->hard_timeout == 0;
}

void Expiry::check(const SharedRule& rule, std::function<void(bool)> then) {
  if (!timers_.contains(rule.get()) || !at_.connection) return then(at_.connection.has_value());
  look_up(rule, [this, rule, then = std::move(then)](bool answered, std::optional<uint64_t> packets) {
    answered ? take_answer(rule, packets, then) : then(false);
  });
}

void Expiry::look_up(const SharedRule& rule, std::function<void(bool, std::optional<uint64_t>)> then) {
  if (!at_.connection) return then(false, std::nullopt);
  // A match that the model has no words for is asked for by its table.
  const Rule within = rule->note ? Rule{.table = rule->table} : *rule;
  const auto packets = std::make_shared<std::optional<uint64_t>>();
  network_.request(*at_.connection, openflow::encode_flows_request(at_.dialect.version, at_.is_open_vswitch, &within),
                   [rule, packets, then = std::move(then)](ByteView reply, bool last) {
                     openflow::ActionCache cache;
                     const auto records = reply.empty() ? std::nullopt : openflow::decode_flow_stats(reply, cache);
                     for (const openflow::FlowRecord& record : records.value_or(std::vector<openflow::FlowRecord>())) {
                       if (record.rule.same_entry(*rule)) *packets = record.packets;
                     }
                     if (last) then(records.has_value(), *packets);
                   });
}

void Expiry::take_answer(const SharedRule& rule, std::optional<uint64_t> packets,
                         const std::function<void(bool)>& then) {
  const auto found = timers_.find(rule.get());
  if (found == timers_.end()) return then(false);
  Timer& timer = found->second;
  if (!packets) {
    // A switch that is slow to install may not list it yet.
    const bool expired = may_have_expired(*rule, timer) && network_.now > timer.installed + (2 * at_.lag.worst());
    timer.may_probe = true;
    if (expired) on_expired_(rule.get());
    return then(!expired);
  }
  // Counters lag, so this may be too low, but never too high.
  const uint64_t real = *packets == UINT64_MAX ? 0 : *packets - std::min(*packets, timer.probes);
  const Duration idle = std::chrono::seconds(rule->idle_timeout);
  timer.may_probe = (real > timer.real_packets && timer.has_baseline) ||
                    network_.now > timer.last_probe + idle + std::max<Duration>(idle, 5s);
  timer.real_packets = std::max(timer.real_packets, real);
  timer.has_baseline = true;
  // Past its time, a rule may leave the data plane a moment before it leaves the list.
  then(rule->hard_timeout == 0 ||
       network_.now + kTolerance < timer.installed + std::chrono::seconds(rule->hard_timeout));
}

void Expiry::tick() {
  while (at_.connection && !checks_.empty() && network_.is_due(checks_.begin()->first)) {
    if (!pace_.allows(network_.now)) return network_.wake_at(pace_.next());
    pace_.spend(1);
    const Rule* rule = checks_.begin()->second;
    schedule(rule, timers_.at(rule), network_.now + kCheckInterval);
    check(at_.pipeline.share(rule), [](bool) {});
  }
}

}  // namespace flowproof
