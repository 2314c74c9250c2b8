#include "service/switch_monitor.h"

#include <fmt/format.h>

#include "base/error.h"
#include "route/catch_plan.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kCacheMargin = 100ms;
constexpr Duration kPortChangesKept = 10s;

SearchOptions live_search(const MonitorOptions& options) {
  // A search holds up the probing of every switch, though not the forwarding, so it gets a few tens of milliseconds.
  return {.seed = options.seed, .budget = 400'000, .second_thoughts = 3};
}

}  // namespace

SwitchMonitor::SwitchMonitor(Network& network, ProbeSender& sender, Switch& watched)
    : at(watched),
      catch_rules(network, sender, at),
      rules(
          network, sender, at, [this](const Rule* rule) { expire(rule); },
          [this](const std::string& command) { send_command(command); }),
      confirmer(network, sender, at,
                {.on_probe = [this](const SharedRule& rule,
                                    unsigned packets) { rules.expiry.note_probe(rule.get(), packets); },
                 .on_overdue =
                     [this](const SharedRule& rule, const ChangeProbe& probe) {
                       is_postponed_drop(*rule) ? drops_.finish(rule)
                                                : rules.faults.suspect(rule, probe.packet, probe.vantage);
                     },
                 .on_settled =
                     [this](const SharedRule& rule) {
                       if (is_postponed_drop(*rule)) return drops_.finish(rule);
                       rules.rounds.hurry(rule);
                       rules.saved.note_settled(rule);
                     }}),
      network_(network),
      sender_(sender),
      drops_(at, {.on_change =
                      [this](const Delta& delta) {
                        confirmer.disturb(delta, (network_.options.settle / 2) + at.lag.worst());
                        note(delta, false);
                      },
                  .send = std::bind_front(&SwitchMonitor::send_command, this)}) {}

void SwitchMonitor::note_made(const Delta& delta, bool restarts_timers) {
  confirmer.disturb(delta, kCacheMargin + at.lag.worst());
  note(delta, restarts_timers);
}

void SwitchMonitor::note(const Delta& delta, bool restarts_timers) {
  at.probes.note(delta);
  rules.rounds.note(delta);
  rules.expiry.note(delta, restarts_timers);
  rules.faults.note(delta);
  rules.saved.note(delta);
  at.changes_seen += static_cast<uint64_t>(!delta.empty());
  if (network_.on_change) network_.on_change(at, delta);
  // Rules this high compete with ours for the neighbours' probes.
  network_.vantages_changed |= std::ranges::any_of(delta.rules, [](const Delta::RuleChange& change) {
    return change.entry().table == 0 && change.entry().priority >= UINT16_MAX - 1;
  });
}

void SwitchMonitor::replace_tables(const std::vector<openflow::FlowRecord>& flows, const std::vector<Group>& groups) {
  Pipeline& pipeline = at.pipeline;
  ++at.tables_read;
  Delta delta;
  std::set<const Rule*> left;
  for (const Rule* rule : pipeline.rules()) left.insert(rule);
  std::vector<SharedRule> loaded;
  loaded.reserve(flows.size());
  for (const openflow::FlowRecord& record : flows) {
    const Rule* old = pipeline.find(record.rule);
    loaded.push_back(std::make_shared<const Rule>(record.rule));
    delta.rules.push_back({.before = left.erase(old) != 0 ? pipeline.share(old) : nullptr, .after = loaded.back()});
  }
  for (const Rule* rule : left) delta.rules.push_back({.before = pipeline.share(rule)});
  while (!pipeline.groups().empty()) pipeline.erase_group(pipeline.groups().begin()->first);
  for (const Group& group : groups) pipeline.set_group(std::make_shared<const Group>(group));
  pipeline.load(loaded);
  // A switch may list one entry twice.
  for (Delta::RuleChange& change : delta.rules) change.after = pipeline.share(change.after.get());
  std::erase_if(delta.rules, [](const Delta::RuleChange& change) { return !change.before && !change.after; });

  at.probes.restart(at.probes.prober());
  rules.rounds.clear();
  rules.expiry.note(delta, true);
  rules.faults.note(delta, false);
  rules.faults.note_new_vantages();
  rules.saved.keep_all();
  if (network_.on_change) network_.on_change(at, delta);
  for (size_t i = 0; i < flows.size(); ++i) {
    rules.expiry.note_age(loaded[i].get(), std::chrono::seconds(flows[i].age_seconds));
    if (is_postponed_drop(*loaded[i])) drops_.finish(loaded[i]);
  }
  // The list may be ahead of the data plane.
  const bool has_young =
      std::ranges::any_of(flows, [](const openflow::FlowRecord& record) { return record.age_seconds == 0; });
  at.quiet_at = network_.now + (has_young ? kCacheMargin + (2 * at.lag.worst()) : Duration::zero());
  network_.vantages_changed = true;
}

void SwitchMonitor::recall(const Remembered& before) {
  note(rules.saved.restore(before), true);
  rules.saved.keep_all();
}

void SwitchMonitor::expire(const Rule* rule) { note_made({.rules = {{.before = at.pipeline.erase(rule)}}}, true); }

void SwitchMonitor::set_ports(std::map<Port, openflow::PortInfo> ports) {
  std::map<Port, PortState> states;
  for (const auto& [number, info] : ports) states[number] = info.state;
  const auto receives = [](const auto& port) { return port.second.receives; };
  const bool receive_alike = std::ranges::equal(ports, at.ports, {}, receives, receives);
  std::erase_if(at.port_changed_at, [&](const auto& port) { return port.second + kPortChangesKept < network_.now; });
  for (const auto& [one, other] : {std::pair(&ports, &at.ports), std::pair(&at.ports, &ports)}) {
    for (const auto& [number, info] : *one) {
      const auto twin = other->find(number);
      const bool is_same =
          twin != other->end() && twin->second.state == info.state && twin->second.receives == info.receives;
      if (!is_same && !at.ports.empty()) at.port_changed_at[number] = network_.now;
    }
  }
  at.ports = std::move(ports);
  network_.vantages_changed = true;
  if (states == at.pipeline.ports && receive_alike) return;
  if (!at.pipeline.ports.empty()) at.quiet_at = std::max(at.quiet_at, network_.now + kCacheMargin + at.lag.worst());
  if (at.listed) at.listed->ports = states;
  at.pipeline.ports = std::move(states);
  ports_changed_ = true;
}

void SwitchMonitor::set_miss(Miss miss) {
  if (at.listed) at.listed->miss = miss;
  if (std::exchange(at.pipeline.miss, miss) == miss) return;
  at.quiet_at = std::max(at.quiet_at, network_.now + (at.has_vantage ? kCacheMargin : Duration::zero()));
  ports_changed_ = network_.vantages_changed = true;
}

void SwitchMonitor::refresh_vantages() {
  std::vector<Vantage> vantages = sender_.route_of(at).vantages(at);
  // While our rules are being put back, the probes that we have are kept for afterwards.
  at.has_vantage = !vantages.empty();
  if (vantages.empty() || (!std::exchange(ports_changed_, false) && vantages == at.probes.prober().vantages())) return;
  at.probes.restart(Prober(at.pipeline, std::move(vantages), live_search(network_.options)));
  rules.rounds.note_new_vantages();
  rules.faults.note_new_vantages();
}

void SwitchMonitor::send_command(const std::string& text, std::function<void()> if_declined) {
  if (!at.is_ours()) return;
  const ConnectionId connection = *at.connection;
  try {
    Bytes message = openflow::encode_flow_mod(text, at.dialect);
    const uint32_t token =
        network_.expect_reply(connection, [if_declined = std::move(if_declined)](ByteView reply, bool /*last*/) {
          if (reply.empty() && if_declined) if_declined();
        });
    openflow::set_xid(message, token);
    network_.order(connection, Order::Kind::kSendIfCurrent, at.applied, std::move(message));
    network_.request(
        connection, openflow::encode_barrier_request(at.dialect.version),
        [this, connection, token](ByteView /*reply*/, bool /*last*/) { network_.forget_request(connection, token); });
  } catch (const Error& error) {
    network_.set_degraded(at, "own_command", true, fmt::format("cannot send \"{}\": {}", text, error.what()));
  }
}

void SwitchMonitor::tick() {
  if (!at.owner) catch_rules.tick();
  confirmer.tick();
  if (!at.is_ours()) return;
  drops_.tick();
  rules.recheck.tick();
  rules.retry.tick();
  if (network_.options.is_one_pass) return;
  rules.expiry.tick();
  rules.faults.tick();
  rules.saved.tick();
  if (!network_.options.probes) return;
  rules.suspicions.tick();
  rules.rounds.tick();
}

}  // namespace flowproof
