#include "service/switch_monitor.h"

#include <fmt/format.h>

#include "base/error.h"
#include "route/catch_plan.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kCacheMargin = 100ms;

SearchOptions live_search(const MonitorOptions& options) {
  // A search holds up the probing of every switch, though not the forwarding, so it gets a few tens of milliseconds.
  return {.seed = options.seed, .budget = 400'000, .second_thoughts = 3};
}

}  // namespace

SwitchMonitor::SwitchMonitor(Network& network, ProbeSender& sender, Switch& watched)
    : at(watched),
      catch_rules(network, sender, at),
      retry(network, sender, at),
      expiry(network, at, [this](const Rule* rule) { expire(rule); }),
      faults(network, at, retry, expiry, [this](const std::string& command) { send_command(command); }),
      rounds(network, sender, at, retry, expiry, faults),
      confirmer(
          network, sender, at,
          {.on_probe = [this](const SharedRule& rule, unsigned packets) { expiry.note_probe(rule.get(), packets); },
           .on_overdue =
               [this](const SharedRule& rule, const ChangeProbe& probe) {
                 is_postponed_drop(*rule) ? drops_to_finish_.push_back(rule)
                                          : faults.suspect(rule, probe.packet, probe.vantage);
               },
           .on_settled =
               [this](const SharedRule& rule) {
                 if (is_postponed_drop(*rule)) return drops_to_finish_.push_back(rule);
                 rounds.hurry(rule);
                 saved_rules.note_settled(rule);
               }}),
      saved_rules(network, at, rounds, faults),
      network_(network) {}

void SwitchMonitor::note(const Delta& delta, bool restarts_timers) {
  at.probes.note(delta);
  rounds.note(delta);
  expiry.note(delta, restarts_timers);
  faults.note(delta);
  saved_rules.note(delta);
  changes_seen += static_cast<uint64_t>(!delta.empty());
  if (network_.on_change) network_.on_change(at, delta);
  // Rules this high compete with ours for the neighbours' probes.
  network_.vantages_changed |= std::ranges::any_of(delta.rules, [](const Delta::RuleChange& change) {
    return change.entry().table == 0 && change.entry().priority >= UINT16_MAX - 1;
  });
}

void SwitchMonitor::replace_tables(const std::vector<openflow::FlowRecord>& flows, const std::vector<Group>& groups) {
  Pipeline& pipeline = at.pipeline;
  ++tables_read;
  Delta delta;
  std::set<const Rule*> left;
  for (const Rule* rule : pipeline.rules()) left.insert(rule);
  std::vector<SharedRule> rules;
  rules.reserve(flows.size());
  for (const openflow::FlowRecord& record : flows) {
    const Rule* old = pipeline.find(record.rule);
    rules.push_back(std::make_shared<const Rule>(record.rule));
    delta.rules.push_back({.before = left.erase(old) != 0 ? pipeline.share(old) : nullptr, .after = rules.back()});
  }
  for (const Rule* rule : left) delta.rules.push_back({.before = pipeline.share(rule)});
  while (!pipeline.groups().empty()) pipeline.erase_group(pipeline.groups().begin()->first);
  for (const Group& group : groups) pipeline.set_group(std::make_shared<const Group>(group));
  pipeline.load(rules);
  // A switch may list one entry twice.
  for (Delta::RuleChange& change : delta.rules) change.after = pipeline.share(change.after.get());
  std::erase_if(delta.rules, [](const Delta::RuleChange& change) { return !change.before && !change.after; });

  at.probes.restart(at.probes.prober());
  rounds.clear();
  expiry.note(delta, true);
  faults.note(delta, false);
  faults.note_new_vantages();
  saved_rules.keep_all();
  if (network_.on_change) network_.on_change(at, delta);
  for (size_t i = 0; i < flows.size(); ++i) {
    expiry.note_age(rules[i].get(), std::chrono::seconds(flows[i].age_seconds));
    if (is_postponed_drop(*rules[i])) drops_to_finish_.push_back(rules[i]);
  }
  // The list may be ahead of the data plane.
  const bool has_young =
      std::ranges::any_of(flows, [](const openflow::FlowRecord& record) { return record.age_seconds == 0; });
  at.quiet_at = network_.now + (has_young ? kCacheMargin + (2 * at.lag.worst()) : Duration::zero());
  network_.vantages_changed = true;
}

void SwitchMonitor::recall(const Remembered& before) {
  note(saved_rules.restore(before));
  saved_rules.keep_all();
}

void SwitchMonitor::expire(const Rule* rule) {
  const Delta delta{.rules = {{.before = at.pipeline.erase(rule)}}};
  confirmer.disturb(delta, kCacheMargin + at.lag.worst());
  note(delta);
}

void SwitchMonitor::set_ports(std::map<Port, openflow::PortInfo> ports) {
  std::map<Port, PortState> states;
  for (const auto& [number, info] : ports) states[number] = info.state;
  const auto receives = [](const auto& port) { return port.second.receives; };
  const bool receive_alike = std::ranges::equal(ports, at.ports, {}, receives, receives);
  at.ports = std::move(ports);
  network_.vantages_changed = true;
  if (states == at.pipeline.ports && receive_alike) return;
  if (!at.pipeline.ports.empty()) at.quiet_at = std::max(at.quiet_at, network_.now + kCacheMargin + at.lag.worst());
  at.pipeline.ports = std::move(states);
  ports_changed_ = true;
}

void SwitchMonitor::set_miss(Miss miss) {
  if (std::exchange(at.pipeline.miss, miss) == miss) return;
  at.quiet_at = std::max(at.quiet_at, network_.now + (at.has_vantage ? kCacheMargin : Duration::zero()));
  ports_changed_ = network_.vantages_changed = true;
}

void SwitchMonitor::stop() {
  for (const Rule* rule : at.pipeline.table(0).all()) {
    if (is_postponed_drop(*rule)) drops_to_finish_.push_back(at.pipeline.share(rule));
  }
  finish_drops();
}

void SwitchMonitor::refresh_vantages() {
  std::vector<Vantage> vantages = vantages_for(network_, at);
  // While our rules are being put back, the probes that we have are kept for afterwards.
  at.has_vantage = !vantages.empty();
  if (vantages.empty() || (!std::exchange(ports_changed_, false) && vantages == at.probes.prober().vantages())) return;
  at.probes.restart(Prober(at.pipeline, std::move(vantages), live_search(network_.options)));
  rounds.note_new_vantages();
  faults.note_new_vantages();
}

std::optional<Rule> SwitchMonitor::postponed(const Rule& drop) const {
  // Anywhere else, a drop only ends one part of what happens to the packet.
  if (!drop.actions->list.empty() || !at.pipeline.graph().is_entry_only(drop.table) || !at.can_probe())
    return std::nullopt;
  const Match doomed{term(field::kEthDst, kDoomedAddress)};
  for (const auto& [number, peer] : at.links) {
    if (!peer.up || !peer.at->has_confirmed(doomed) || drop.match.fixes(field::kInPort, number) ||
        !peer.at->first_table().overlapping(Cube(doomed), UINT16_MAX - 1).empty()) {
      continue;
    }
    Rule rule = drop;
    Bytes address(6);
    store_be(address, 0, 6, kDoomedAddress);
    rule.actions =
        openflow::parse_flow(fmt::format("actions=mod_dl_dst:{:02x},output:{}", fmt::join(address, ":"), number))
            .rule.actions;
    return rule;
  }
  return std::nullopt;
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
    network_.order(connection, Order::Kind::kSendIfCurrent, applied, std::move(message));
    network_.request(
        connection, openflow::encode_barrier_request(at.dialect.version),
        [this, connection, token](ByteView /*reply*/, bool /*last*/) { network_.forget_request(connection, token); });
  } catch (const Error& error) {
    network_.set_degraded(at, "own_command", true, fmt::format("cannot send \"{}\": {}", text, error.what()));
  }
}

void SwitchMonitor::finish_drops() {
  // A gated change of the same entry is in the pipeline, and so counted, before it is forwarded.
  for (const SharedRule& temporary : std::exchange(drops_to_finish_, {})) {
    if (!at.pipeline.share(temporary.get())) continue;
    Rule drop = *temporary;
    drop.actions = openflow::parse_flow("actions=drop").rule.actions;
    const auto final = std::make_shared<const Rule>(std::move(drop));
    const Delta delta{.rules = {{.before = at.pipeline.insert(final), .after = final}}};
    confirmer.disturb(delta, network_.options.settle / 2 + at.lag.worst());
    note(delta, false);
    send_final_drop(final);
  }
}

void SwitchMonitor::send_final_drop(const SharedRule& drop) {
  if (!at.pipeline.share(drop.get())) return;
  // Under OpenFlow 1.0 a modify sets the cookie, so it must be the rule's own.
  const std::string cookie =
      at.dialect.version == openflow::kVersion10 ? fmt::format("cookie={:#x},", drop->cookie) : "";
  send_command(fmt::format("modify_strict table=0,{}{} actions=drop", cookie, openflow::entry_text(*drop)),
               [this, drop] { declined_drops_.push_back(drop); });
}

void SwitchMonitor::tick() {
  if (!at.owner) catch_rules.tick();
  confirmer.tick();
  if (!at.is_ours()) return;
  for (const SharedRule& drop : std::exchange(declined_drops_, {})) send_final_drop(drop);
  finish_drops();
  retry.tick();
  // Beside the controller there is one pass, which an Audit drives.
  if (network_.options.controller_id) return;
  expiry.tick();
  faults.tick();
  saved_rules.tick();
  if (network_.options.probes) rounds.tick();
}

}  // namespace flowproof
