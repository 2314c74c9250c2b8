#include "service/monitor.h"

#include <fmt/core.h>

#include "base/error.h"
#include "base/text.h"
#include "route/catch_plan.h"
#include "route/tagged_traffic.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;
using openflow::Type;

const std::string& name_for(const MonitorOptions& options, const Switch& at) {
  const auto given = options.names.find(at.id);
  return given != options.names.end() ? given->second : at.own_name;
}

std::string own_name_of(const MonitorOptions& options, const Switch& at, const ReadBack& answers) {
  // Open vSwitch names its local port after the bridge.
  std::vector<std::string> own;
  if (const auto local = answers.ports.find(port::kLocal); local != answers.ports.end())
    own.push_back(local->second.name);
  own.push_back(answers.description.datapath);
  if (options.links) {
    const auto listed = std::ranges::find_first_of(own, options.links->switches);
    if (listed != own.end()) return *listed;
    for (const std::string& name : options.links->switches) {
      if (name == at.dp_id() || parse_number(name) == at.id) return name;
    }
  }
  const auto usable = std::ranges::find_if(own, [](const std::string& name) {
    return !name.empty() && name != "None" && name != "local" && name != "LOCAL";
  });
  return usable != own.end() ? *usable : at.dp_id();
}

}  // namespace

Monitor::Monitor(MonitorOptions options, const StampKey& key)
    : network_(std::move(options)),
      sender_(network_, key),
      links_(network_, sender_),
      traffic_(network_, [this](const Switch& at, const SharedRule& rule) { monitors_.at(at.id).rounds.hurry(rule); }) {
  network_.is_clustered = key.clustered;
  if (!key.clustered) return;
  cluster_.emplace(network_, sender_, links_, monitors_, key.instance,
                   ClusterView::Listeners{.on_handover = [this](Switch& at, bool to_us) { hand_over(at, to_us); },
                                          .on_presence = [this] { owes_ready_ = true; }});
}

void Monitor::reconfigure(const MonitorOptions& options) {
  MonitorOptions& own = network_.options;
  MonitorOptions fresh = options;
  // Values that real traffic was seen to carry stay retired.
  fresh.tags = own.tags;
  own = std::move(fresh);
  for (auto& [id, one] : network_.switches) {
    if (const std::string& name = name_for(own, one); !name.empty()) one.name = name;
  }
  links_.relist();
  network_.topology_changed = true;
  next_status_ = network_.now;
}

SwitchMonitor* Monitor::switch_on(ConnectionId connection) {
  const auto found = connections_.find(connection);
  return found == connections_.end() ? nullptr : found->second.watch;
}

void Monitor::take(Notice notice) {
  using Kind = Notice::Kind;
  if (notice.kind == Kind::kOpened) return open(notice);
  const auto found = connections_.find(notice.connection);
  if (found == connections_.end()) return;
  Connection& connection = found->second;
  if (connection.watch != nullptr && notice.kind != Kind::kCaught) connection.watch->at.wake = true;
  switch (notice.kind) {
    case Kind::kOpened: break;
    case Kind::kClosed: close(notice.connection, true); break;
    case Kind::kReply: take_reply(connection, notice); break;
    case Kind::kChange:
    case Kind::kGatedChange: connection.changes->take_change(std::move(notice)); break;
    case Kind::kForced: connection.changes->take_forced(notice.sequence); break;
    case Kind::kNotReplaced: connection.changes->take_original(notice.sequence); break;
    case Kind::kCaught: take_caught(connection, notice); break;
    case Kind::kDeclined: network_.take_reply(notice.connection, static_cast<uint32_t>(notice.sequence), {}); break;
    case Kind::kError:
    case Kind::kStatus:
      connection.watch == nullptr || connection.read_back ? connection.early.push_back(std::move(notice))
                                                          : take_status(connection, notice);
      break;
    case Kind::kHoldExpired:
      if (connection.watch == nullptr) break;
      network_.report("barrier_timeout", &connection.watch->at,
                      {{"barriers", ++connection.watch->at.counters.holds_expired}});
      break;
  }
}

void Monitor::open(const Notice& notice) {
  Connection fresh{.read_back = ReadBack(), .opened = notice.time};
  openflow::Dialect dialect{.version = notice.message[0]};
  if (const auto old = connections_.find(notice.connection); old != connections_.end()) {
    dialect = old->second.changes->dialect();
    fresh.slave = old->second.slave;
    fresh.rereads = true;
    fresh.watch = old->second.watch;
    close(notice.connection, false);
  }
  fresh.changes = std::make_unique<RelayedChanges>(network_, notice.connection, dialect, notice.sequence);
  connections_.emplace(notice.connection, std::move(fresh));
}

void Monitor::close(ConnectionId id, bool for_good) {
  connections_.at(id).changes->apply_changes();
  network_.abandon_requests(id);
  const auto closed = connections_.extract(id);
  SwitchMonitor* watch = closed.mapped().watch;
  if (watch == nullptr) return;
  watch->at.wake = true;
  // What the switch had not acknowledged may never have reached it.
  watch->saved_rules.set_paused(true);
  watch->confirmer.forget(id);
  watch->saved_rules.set_paused(false);
  watch->catch_rules.mend();
  if (!for_good) {
    watch->at.blindness = "its tables are being read again";
    return;
  }
  watch->left_at = network_.now;
  if (watch->writable != id) return;
  choose_connection(*watch, std::nullopt);
  if (!watch->at.connection && !stopping_) network_.report("disconnected", &watch->at, Json::object(), "disconnected");
  owes_ready_ = true;
}

void Monitor::take_reply(Connection& connection, const Notice& notice) {
  const auto token = static_cast<uint32_t>(notice.sequence);
  if (token >= token::kFirstFree) return network_.take_reply(notice.connection, token, notice.message);
  if (connection.read_back) {
    if (token == token::kFeatures) connection.first_round_trip = notice.time - connection.opened;
    if (connection.read_back->take(token, notice.message)) join(notice.connection, connection);
    return;
  }
  SwitchMonitor* watch = connection.watch;
  if (watch == nullptr) return;
  const bool refused = openflow::type_of(notice.message) == Type::kError;
  if (token == token::kOwnRule && refused) watch->catch_rules.note_refusal(openflow::decode_error(notice.message));
  if (token != token::kPorts || refused) return;
  for (openflow::PortInfo& port : openflow::decode_port_descriptions(notice.message))
    connection.new_ports[port.number] = std::move(port);
  if (!openflow::has_more(notice.message)) watch->set_ports(std::exchange(connection.new_ports, {}));
}

void Monitor::join(ConnectionId id, Connection& connection) {
  ReadBack answers = std::exchange(connection.read_back, std::nullopt).value_or(ReadBack());
  if (!answers.features || stopping_) {
    // Nothing may wait for us on a connection that we cannot follow.
    network_.order(id, Order::Kind::kStandAside);
    if (!stopping_)
      network_.report("degraded", nullptr, {{"cause", "no_features"}},
                      "a switch does not say who it is, and goes unchecked");
    return;
  }
  const DatapathId datapath = answers.features->datapath_id;
  Switch& at = network_.switches.try_emplace(datapath, datapath, network_.options).first->second;
  SwitchMonitor& watch = monitors_.try_emplace(datapath, network_, sender_, at).first->second;
  const bool has_other =
      std::ranges::any_of(connections_, [&](const auto& other) { return other.second.watch == &watch; });
  at.wake = true;
  connection.watch = &watch;
  connection.auxiliary = answers.features->auxiliary;
  auto [flows, leftovers] = answers.take_flows();
  const auto is_a_monitors = [](const Rule& rule) {
    return rule.actions->text.find("CONTROLLER") != std::string::npos;
  };
  if (network_.options.controller_id && answers.description.is_open_vswitch &&
      std::ranges::any_of(leftovers, is_a_monitors)) {
    throw Error(
        fmt::format("switch {} has the rules of a flowproof monitor, which an audit would disturb; if none is running, "
                    "they expire within 30 s",
                    at.dp_id()));
  }
  // With another controller's connection up all along, what we know is better than the switch's word.
  if (!has_other || connection.rereads) {
    const std::vector<std::string>& given = network_.options.names_by_connection;
    at.own_name = own_name_of(network_.options, at, answers);
    at.name = id <= given.size() ? given[id - 1] : name_for(network_.options, at);
    at.is_open_vswitch = answers.description.is_open_vswitch;
    at.buffers_packets = answers.features->buffers != 0;
    at.blindness = answers.problem();
    network_.set_degraded(at, "model", !at.blindness.empty(), at.blindness + ", so its rules go unchecked");
    if (!connection.rereads && !at.owner && at.blindness.empty()) watch.saved_rules.compare_after_absence(flows);
    watch.replace_tables(flows, answers.groups);
    watch.set_ports(std::move(answers.ports));
    watch.needs_read_back = false;
    if (const auto before = remembered_.extract(datapath); before && at.blindness.empty()) {
      if (cluster_ && cluster_->may_have_had_other_owner(datapath))
        before.mapped().doubt = "another instance may have had the switch since";
      watch.recall(before.mapped());
    }
    if (!connection.rereads) {
      at.round_trip.add(std::min<Duration>(connection.first_round_trip, RoundTrip::kLongest));
      const std::string version = fmt::format("1.{}", connection.changes->dialect().version - 1);
      network_.report("connected", &at, {{"openflow", version}, {"rules", at.pipeline.size()}},
                      fmt::format("connected with OpenFlow {} and {}", version, count_of(at.pipeline.size(), "rule")));
    }
  }
  connection.changes->attach(watch);
  if (network_.options.controller_id && !connection.rereads) subscribe(id, connection.changes->dialect().version, at);
  choose_connection(watch, leftovers);
  owes_ready_ |= !connection.rereads;
  for (const Notice& notice : std::exchange(connection.early, {})) take_status(connection, notice);
}

// A connection that was not configured as a controller gets packet-ins only once it has asked for them.
void Monitor::subscribe(ConnectionId id, uint8_t version, Switch& at) {
  const auto send = [this, id](Bytes message) {
    openflow::set_xid(message, token::kIgnored);
    network_.order(id, Order::Kind::kSend, 0, std::move(message));
  };
  if (at.is_open_vswitch && network_.options.controller_id)
    send(openflow::encode_controller_id(version, *network_.options.controller_id));
  network_.set_degraded(at, "shared_packet_ins", !at.is_open_vswitch,
                        "this is not Open vSwitch, so its controller will see the probes too");
  network_.request(id, openflow::encode_config_request(version), [send](ByteView reply, bool /*last*/) {
    if (std::optional<Bytes> config = openflow::config_with_packet_ins(reply)) send(std::move(*config));
  });
}

// A switch lets a slave neither write nor send packets.
void Monitor::choose_connection(SwitchMonitor& watch, const std::optional<std::vector<Rule>>& leftovers) {
  Switch& at = watch.at;
  std::optional<ConnectionId> chosen;
  bool any = false;
  Miss miss = Miss::kDrop;
  for (const auto& [id, connection] : connections_) {
    if (connection.watch != &watch) continue;
    any = true;
    if (connection.changes->dialect().version < openflow::kVersion13) miss = Miss::kController;
    // The newest, as an older one may be dead without anyone knowing yet.
    if (!connection.slave && !connection.auxiliary) chosen = id;
  }
  // Open vSwitch sends misses only to controllers with the id 0.
  if (any) watch.set_miss(network_.options.controller_id && at.is_open_vswitch ? Miss::kDrop : miss);
  network_.set_degraded(at, "slave", any && !chosen, "no controller behind us is its master, so we may not probe it");
  if (std::exchange(watch.writable, chosen) != chosen && chosen && cluster_) cluster_->claim(at);
  if (at.owner || chosen == at.connection) return;
  at.connection = chosen;
  network_.topology_changed = true;
  if (!chosen) return;
  at.dialect = connections_.at(*chosen).changes->dialect();
  std::vector<Rule> known = leftovers.value_or(std::vector<Rule>());
  for (const OwnRule& own : leftovers ? std::vector<OwnRule>() : at.own_rules) known.push_back(own.rule);
  watch.catch_rules.start(known);
  network_.vantages_changed = true;
  links_.note_switch(at);
}

// A switch that is connected to two instances is watched by one of them at a time.
void Monitor::hand_over(Switch& at, bool to_us) {
  const auto watch = monitors_.find(at.id);
  if (watch == monitors_.end()) return;
  network_.set_degraded(at, "other_instance", !to_us && watch->second.writable, "another instance watches this switch");
  at.blindness = to_us ? "its tables are being read again" : "another instance watches it";
  watch->second.needs_read_back = to_us;
  watch->second.next_read_back = network_.now;
  watch->second.saved_rules.keep_all();
  if (to_us) choose_connection(watch->second, std::nullopt);
}

void Monitor::take_status(Connection& connection, const Notice& notice) {
  SwitchMonitor& watch = *connection.watch;
  if (notice.kind == Notice::Kind::kError) return connection.changes->take_error(notice.message);
  if (const auto status = openflow::decode_port_status(notice.message)) {
    std::map<Port, openflow::PortInfo> ports = watch.at.ports;
    status->deleted ? void(ports.erase(status->port.number)) : void(ports[status->port.number] = status->port);
    watch.set_ports(std::move(ports));
    if (status->port.state.live && !status->deleted) links_.note_switch(watch.at);
  } else if (const auto packet = openflow::decode_packet_out(notice.message)) {
    traffic_.note_packet_out(watch.at, *packet);
  } else if (const auto slave = openflow::decode_is_slave(notice.message)) {
    connection.slave = *slave;
    choose_connection(watch, std::nullopt);
  } else if (auto removed = openflow::decode_flow_removed(notice.message); removed && !removed->by_command) {
    // A deletion that the controller did not ask for is just what we are here to report.
    connection.changes->apply_changes();
    if (removed->rule.table == kAllTables) removed->rule.table = 0;
    const Rule* rule = watch.at.pipeline.find(removed->rule);
    // The controller may have added it again since; then the switch is asked.
    if (rule != nullptr)
      rule->expires() ? watch.expiry.check(watch.at.pipeline.share(rule), [](bool) {}) : watch.expire(rule);
  }
}

void Monitor::take_caught(Connection& connection, const Notice& notice) {
  const std::optional<openflow::PacketIn> packet = openflow::decode_packet_in(notice.message);
  // Every connection gets a copy.
  if (!packet || connection.watch == nullptr || connection.watch->at.connection != notice.connection) return;
  Switch& at = connection.watch->at;
  if (sender_.take(at, *packet, notice.time)) return;
  if (const std::optional<InstanceId> sender = Stamper::instance_in(packet->frame)) {
    if (cluster_) cluster_->pass_caught(*sender, at, notice.message);
    return;
  }
  at.wake = true;
  connection.changes->apply_changes();
  forward_tagged_packet(network_, at, notice.connection, notice.message, *packet);
}

void Monitor::follow_topology() {
  if (std::exchange(network_.topology_changed, false) && !stopping_) {
    const std::optional<unsigned> given = cluster_ ? cluster_->adopt_colours() : std::nullopt;
    colours_ = given ? *given : recolour(network_);
    for (auto& [id, watch] : monitors_) {
      if (!watch.at.is_ours()) continue;
      watch.at.set_rates(network_.options, network_.is_crowded());
      watch.catch_rules.want(own_rules_for(network_, watch.at));
      const bool untagged = std::ranges::none_of(
          network_.options.tags, [&](const ProbeTag& tag) { return watch.at.colour < tag.values.size(); });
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
  if (is_ready_ && !owes_ready_ && !network_.options.controller_id) return;
  is_ready_ = links_.is_settled() && !network_.topology_changed && !network_.vantages_changed &&
              std::ranges::none_of(connections_, [&](const auto& entry) {
                return entry.second.read_back && network_.now < entry.second.opened + 10s;
              });
  for (const auto& [id, watch] : monitors_) is_ready_ &= !watch.at.is_ours() || watch.catch_rules.is_settled();
  is_ready_ &= !cluster_ || cluster_->is_settled();
  if (!is_ready_ || !std::exchange(owes_ready_, false)) return;
  const size_t switches =
      std::ranges::count_if(network_.switches, [](const auto& one) { return one.second.connection.has_value(); });
  const size_t links = links_.link_count();
  network_.report("ready", nullptr, {{"switches", switches}, {"links", links}, {"colors", colours_}},
                  fmt::format("watching {} and {}", count_of(switches, "switch", "switches"), count_of(links, "link")));
}

void Monitor::forget_the_departed() {
  constexpr Duration kRemembered = 10min;
  for (auto watch = monitors_.begin(); watch != monitors_.end();) {
    const bool in_use =
        std::ranges::any_of(connections_, [&](const auto& entry) { return entry.second.watch == &watch->second; });
    if (in_use || network_.now < watch->second.left_at + kRemembered) {
      ++watch;
      continue;
    }
    watch = monitors_.erase(watch);
  }
  const size_t forgotten = std::erase_if(network_.switches, [&](const auto& entry) {
    const bool gone = !monitors_.contains(entry.first) && !(cluster_ && cluster_->knows(entry.first));
    if (gone) links_.forget(entry.second);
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
    // Beside the controller, the monitors are also driven from outside.
    if (std::exchange(at.wake, false) || has_turn || network_.options.controller_id) {
      awake.insert(&watch);
      watch.tick();
      may_have_to_think_ |= at.probes.stale_count() > 0;
      if (watch.needs_read_back && at.is_ours() && network_.is_due(watch.next_read_back)) {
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
    watch->second.rounds.think();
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
  for (auto& [id, watch] : monitors_) {
    if (watch.at.is_ours()) watch.catch_rules.remove_all();
  }
  await_barriers();
}

}  // namespace flowproof
