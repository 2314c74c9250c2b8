// The monitor's connections: which switch each leads to, which one we probe through, and whose word on the rules
// counts.
#include <fmt/core.h>

#include "base/error.h"
#include "base/text.h"
#include "route/tagged_traffic.h"
#include "service/monitor.h"
#include "source/file_rules.h"
#include "source/table_diff.h"

namespace flowproof {
namespace {

using openflow::Type;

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

// Ours from beside a controller send to our own id, which is spelt otherwise.
bool is_a_relaying_monitors(const Rule& rule) { return rule.actions->text.find("CONTROLLER") != std::string::npos; }

void load_listed(SwitchMonitor& watch, const std::vector<openflow::FlowRecord>& flows,
                 const std::vector<Group>& groups) {
  Switch& at = watch.at;
  Pipeline& listed = at.listed.emplace();
  listed.miss = at.pipeline.miss;
  listed.ports = at.pipeline.ports;
  carry_out(listed, group_differences(listed, groups));
  std::vector<SharedRule> rules;
  rules.reserve(flows.size());
  for (const openflow::FlowRecord& record : flows) rules.push_back(std::make_shared<const Rule>(record.rule));
  listed.load(rules);
  watch.note_listed(rule_differences(at.pipeline, rules));
}

}  // namespace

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

Monitor::Connection* Monitor::find_connection(const SwitchMonitor& watch, bool is_beside,
                                              const Connection* other_than) {
  for (auto& [id, connection] : connections_) {
    if (connection.watch == &watch && connection.is_beside == is_beside && &connection != other_than)
      return &connection;
  }
  return nullptr;
}

void Monitor::open(const Notice& notice) {
  Connection fresh{.read_back = ReadBack(), .opened = notice.time, .is_beside = notice.message.at(1) != 0};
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
  const Connection& connection = closed.mapped();
  SwitchMonitor* watch = connection.watch;
  if (watch == nullptr) return;
  Switch& at = watch->at;
  if (watch->writable == id) watch->rules.recheck.set_source(nullptr);
  if (connection.listed) connection.listed->abandon();
  at.wake = true;
  // What the switch had not acknowledged may never have reached it.
  watch->rules.saved.set_paused(true);
  watch->confirmer.forget(id);
  watch->rules.saved.set_paused(false);
  watch->catch_rules.mend();
  const bool is_witness = connection.is_beside && at.intent == Intent::kRelayed;
  if (is_witness) at.listed.reset();
  if (!for_good) {
    if (!is_witness) at.blindness = Blindness::kRereading;
    return;
  }
  watch->left_at = network_.now;
  // With no controller left behind us, the switch's own word counts again.
  Connection* beside = find_connection(*watch, true);
  if (beside != nullptr && beside->listed && at.intent == Intent::kRelayed &&
      find_connection(*watch, false) == nullptr) {
    at.intent = Intent::kListed;
    at.listed.reset();
    at.needs_read_back |= at.is_blind();
    beside->listed->read_afresh();
  }
  if (watch->writable != id) return;
  choose_connection(*watch, std::nullopt);
  if (!at.connection && !stopping_) network_.report("disconnected", &at, Json::object(), "disconnected");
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
  const MonitorOptions& options = network_.options;
  const DatapathId datapath = answers.features->datapath_id;
  Switch& at = network_.switches.try_emplace(datapath, datapath, options).first->second;
  SwitchMonitor& watch = monitors_.try_emplace(datapath, network_, sender_, at).first->second;
  const bool is_relayed_too = find_connection(watch, false, &connection) != nullptr;
  Connection* const beside = find_connection(watch, true, &connection);
  const bool is_first = !is_relayed_too && beside == nullptr && !connection.rereads;
  at.wake = true;
  watch.is_removed = false;
  connection.watch = &watch;
  connection.auxiliary = answers.features->auxiliary;
  auto [flows, leftovers] = answers.take_flows();
  if (connection.is_beside && !options.relays && answers.description.is_open_vswitch &&
      std::ranges::any_of(leftovers, is_a_relaying_monitors)) {
    if (options.is_one_pass) {
      throw Error(
          fmt::format("switch {} has the rules of a flowproof monitor, which an audit would disturb; if none is "
                      "running, they expire within 30 s",
                      at.dp_id()));
    }
    answers.has_other_monitor = true;
    leftovers.clear();
  }
  if (is_first || connection.rereads) {
    at.own_name = own_name_of(options, at, answers);
    at.is_open_vswitch = answers.description.is_open_vswitch;
    at.buffers_packets = answers.features->buffers != 0;
    if (options.is_local) follow_bridges();
    at.name = id <= options.names_by_connection.size() ? options.names_by_connection[id - 1] : name_for(at);
  }
  // With another controller's connection up all along, what we know is better than the switch's word.
  if (!is_relayed_too || (connection.rereads && !connection.is_beside)) adopt_tables(connection, answers, flows);
  if (connection.is_beside ? at.intent != Intent::kListed : beside != nullptr && !at.listed)
    load_listed(watch, flows, answers.groups);
  if (!connection.is_beside && beside != nullptr && beside->listed) beside->listed->read_afresh();
  const uint8_t version = connection.changes->dialect().version;
  if (is_first) {
    at.round_trip.add(std::min<Duration>(connection.first_round_trip, RoundTrip::kLongest));
    const std::string text = fmt::format("1.{}", version - 1);
    network_.report("connected", &at, {{"openflow", text}, {"rules", at.pipeline.size()}},
                    fmt::format("connected with OpenFlow {} and {}", text, count_of(at.pipeline.size(), "rule")));
  }
  connection.changes->attach(at, watch, watch.confirmer);
  if (connection.is_beside) {
    if (!connection.rereads) subscribe(id, version, at);
    connection.listed =
        std::make_unique<ListedRules>(network_, id, version, at, watch, watch.confirmer, options.is_local);
    connection.listed->start();
  }
  choose_connection(watch, is_first || !options.is_local ? std::optional(leftovers) : std::nullopt);
  owes_ready_ |= !connection.rereads;
  for (const Notice& notice : std::exchange(connection.early, {})) take_status(connection, notice);
}

void Monitor::adopt_tables(Connection& connection, ReadBack& answers, std::vector<openflow::FlowRecord> flows) {
  SwitchMonitor& watch = *connection.watch;
  Switch& at = watch.at;
  const std::optional<Tables> file = expected_tables(network_.options, at, answers.groups);
  const Intent before = std::exchange(at.intent, connection.is_beside ? Intent::kListed : Intent::kRelayed);
  if (file) at.intent = Intent::kFile;
  if (at.intent == Intent::kListed) at.listed.reset();
  at.blindness = answers.problem();
  network_.set_degraded(at, "model", at.is_blind(),
                        fmt::format("{}, so its rules go unchecked", describe(at.blindness)));
  const bool is_relayed = at.intent == Intent::kRelayed && !at.is_blind();
  if (is_relayed && before == Intent::kRelayed && !connection.rereads && !at.owner)
    watch.rules.saved.compare_after_absence(flows);
  file ? watch.replace_tables(file->flows, file->groups) : watch.replace_tables(flows, answers.groups);
  watch.set_ports(answers.ports);
  // Anything may have changed just before this reading, and the cache may not have followed yet.
  for (const auto& [number, info] : at.ports) at.port_changed_at[number] = network_.now;
  // The other monitor's rules go by themselves once it has stopped.
  at.needs_read_back = at.blindness == Blindness::kOtherMonitor;
  if (at.intent != Intent::kRelayed) return;
  if (const auto remembered = remembered_.extract(at.id); remembered && is_relayed) {
    if (cluster_ && cluster_->may_have_had_other_owner(at.id))
      remembered.mapped().doubt = "another instance may have had the switch since";
    watch.recall(remembered.mapped());
  }
}

// A connection that was not configured as a controller hears of packets and ports only once it has asked to.
void Monitor::subscribe(ConnectionId id, uint8_t version, Switch& at) {
  if (at.is_open_vswitch) network_.send_unheeded(id, openflow::encode_controller_id(version, kOwnControllerId));
  network_.set_degraded(at, "shared_packet_ins", !at.is_open_vswitch,
                        "this is not Open vSwitch, so its controller will see the probes too");
  network_.request(id, openflow::encode_config_request(version), [this, id, version](ByteView reply, bool /*last*/) {
    std::optional<Bytes> config = openflow::config_with_packet_ins(reply);
    if (!config) return;
    network_.send_unheeded(id, std::move(*config));
    // A port may have come since the first reading.
    Bytes request = openflow::encode_ports_request(version);
    openflow::set_xid(request, token::kPorts);
    network_.order(id, Order::Kind::kSend, 0, std::move(request));
  });
}

Miss Monitor::miss_of(const SwitchMonitor& watch) const {
  const Switch& at = watch.at;
  if (at.is_beside && at.bridge) return at.bridge->misses_reach_controller ? Miss::kController : Miss::kDrop;
  // Open vSwitch sends misses only to controllers with the id 0.
  const auto gets_misses = [&](const auto& entry) {
    const Connection& connection = entry.second;
    return connection.watch == &watch && connection.changes->dialect().version < openflow::kVersion13 &&
           !(connection.is_beside && at.is_open_vswitch);
  };
  return std::ranges::any_of(connections_, gets_misses) ? Miss::kController : Miss::kDrop;
}

// A switch lets a slave neither write nor send packets.
void Monitor::choose_connection(SwitchMonitor& watch, const std::optional<std::vector<Rule>>& leftovers) {
  Switch& at = watch.at;
  std::optional<ConnectionId> chosen;
  bool any = false;
  const bool is_relayed = find_connection(watch, false) != nullptr;
  for (const auto& [id, connection] : connections_) {
    if (connection.watch != &watch || connection.is_beside == is_relayed) continue;
    any = true;
    // The newest, as an older one may be dead without anyone knowing yet.
    if (!connection.slave && !connection.auxiliary) chosen = id;
  }
  const Connection* through = chosen ? &connections_.at(*chosen) : nullptr;
  watch.rules.recheck.set_source(through != nullptr ? through->source() : nullptr);
  if (any) {
    at.is_beside = !is_relayed;
    watch.set_miss(miss_of(watch));
  }
  network_.set_degraded(at, "slave", any && !chosen, "no controller behind us is its master, so we may not probe it");
  if (std::exchange(watch.writable, chosen) != chosen && chosen && cluster_) cluster_->claim(at);
  if (at.owner || chosen == at.connection) return;
  at.connection = chosen;
  network_.topology_changed = true;
  if (through == nullptr) return;
  at.dialect = through->changes->dialect();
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
  if (!to_us) network_.faults.close_all(at, Recovery::kHandedOver);
  at.blindness = to_us ? Blindness::kRereading : Blindness::kOtherInstance;
  at.needs_read_back = to_us;
  watch->second.next_read_back = network_.now;
  watch->second.rules.saved.keep_all();
  if (to_us) choose_connection(watch->second, std::nullopt);
}

void Monitor::take_status(Connection& connection, const Notice& notice) {
  SwitchMonitor& watch = *connection.watch;
  if (notice.kind == Notice::Kind::kError) return connection.changes->take_error(notice.message);
  if (connection.listed) connection.listed->take(notice.message);
  if (const auto status = openflow::decode_port_status(notice.message)) {
    // Two connections would tell of each change twice, and not in step.
    if (connection.is_beside && !watch.at.is_beside) return;
    std::map<Port, openflow::PortInfo> ports = watch.at.ports;
    status->deleted ? void(ports.erase(status->port.number)) : void(ports[status->port.number] = status->port);
    watch.set_ports(std::move(ports));
    if (status->deleted) links_.note_port_gone(watch.at, status->port.number);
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
      rule->expires() ? watch.rules.expiry.check(watch.at.pipeline.share(rule), [](bool) {}) : watch.expire(rule);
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

std::optional<std::vector<SwitchMonitor*>> Monitor::dialled_switches() {
  constexpr Duration kTimeToAnswer = std::chrono::seconds(20);
  answers_due_ = answers_due_.value_or(network_.now + kTimeToAnswer);
  std::vector<std::pair<std::string, SwitchMonitor*>> wanted;
  for (const std::string& name : network_.options.names_by_connection) {
    const auto found = connections_.find(wanted.size() + 1);
    wanted.emplace_back(name, found == connections_.end() ? nullptr : found->second.watch);
  }
  for (const LocalBridge& bridge : bridges_) {
    const auto found = monitors_.find(bridge.datapath_id);
    if (bridge.is_watched) wanted.emplace_back(bridge.name, found == monitors_.end() ? nullptr : &found->second);
  }
  std::vector<SwitchMonitor*> switches;
  for (const auto& [name, watch] : wanted) {
    if (watch == nullptr && !network_.is_due(*answers_due_)) return std::nullopt;
    if (watch == nullptr) throw Error(fmt::format("{} does not answer as an OpenFlow switch", printable(name)));
    if (std::ranges::count(switches, watch) != 0)
      throw Error(fmt::format("{} has the same datapath id as another of the switches", printable(name)));
    switches.push_back(watch);
  }
  return switches;
}

}  // namespace flowproof
