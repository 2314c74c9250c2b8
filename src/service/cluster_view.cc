// The messages and members of a cluster. Who owns which switch is in cluster_owners.cc.
#include "service/cluster_view.h"

#include "base/datapath_id.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kHeartbeat = 200ms;
// We notice that we hear nothing, not even ourselves, before we give any other instance up.
constexpr Duration kOwnSilence = 900ms;
constexpr Duration kOthersSilence = 1500ms;
constexpr Duration kRepeatInterval = 5s;
constexpr Duration kRecordsKept = 10min;
constexpr size_t kMaxMembers = 1024;
constexpr size_t kMaxSwitches = 1 << 16;

Bytes bytes_of(const std::string& text) { return {text.begin(), text.end()}; }

}  // namespace

ClusterView::ClusterView(Network& network, ProbeSender& sender, LinkWatch& links,
                         std::map<DatapathId, SwitchMonitor>& monitors, InstanceId instance, Listeners listeners)
    : network_(network),
      sender_(sender),
      links_(links),
      monitors_(monitors),
      instance_(instance),
      listeners_(std::move(listeners)) {}

void ClusterView::take(const ClusterMessage& message) {
  using Kind = ClusterMessage::Kind;
  if (message.kind == Kind::kInject || message.kind == Kind::kCaught)
    return take_lot(message.body, message.kind == Kind::kCaught);
  const std::string text(message.body.begin(), message.body.end());
  auto record = decode_record(text);
  if (auto* one = std::get_if<SwitchRecord>(&record)) {
    take_switch(std::move(*one), text);
  } else if (auto* member = std::get_if<MemberRecord>(&record)) {
    if (message.kind == Kind::kRecord) take_member(std::move(*member));
  } else {
    ++malformed_;
  }
}

void ClusterView::take_member(MemberRecord record) {
  if (record.instance == instance_) {
    heard_self_ = network_.now;
    return;
  }
  if (members_.size() >= kMaxMembers && !members_.contains(record.instance)) return;
  adopt_tags(record);
  Member& member = members_[record.instance];
  network_.topology_changed |= &member == leader() && member.record.colours != record.colours;
  member.record = std::move(record);
  member.heard = network_.now;
}

// A value that one instance has seen on real traffic is retired by all.
void ClusterView::adopt_tags(const MemberRecord& record) {
  std::vector<ProbeTag>& tags = network_.options.tags;
  const auto is_reordered = [](const ProbeTag& tag, const std::vector<uint64_t>& values) {
    return std::ranges::is_permutation(tag.values, values);
  };
  if (std::pair(record.tag_epoch, record.instance) < std::pair(network_.tag_epoch, instance_) ||
      !std::ranges::equal(tags, record.tag_values, is_reordered)) {
    return;
  }
  network_.tag_epoch = record.tag_epoch;
  for (size_t i = 0; i < tags.size(); ++i)
    network_.topology_changed |= std::exchange(tags[i].values, record.tag_values[i]) != record.tag_values[i];
}

void ClusterView::take_switch(SwitchRecord record, std::string_view text) {
  if (record.instance == instance_ || (records_.size() >= kMaxSwitches && !records_.contains(record.id))) return;
  std::map<InstanceId, Known>& all = records_[record.id];
  if (all.size() >= kMaxMembers && !all.contains(record.instance)) return;
  Known& known = all[record.instance];
  known.heard = network_.now;
  if (known.text == text) return;
  const auto watch = monitors_.find(record.id);
  if (watch != monitors_.end() && watch->second.at.is_ours() && record.changes > known.record.changes) {
    watch->second.at.blindness = Blindness::kChangedElsewhere;
    watch->second.at.needs_read_back = watch->second.at.wake = true;
  }
  known = {std::move(record), std::string(text), network_.now};
  has_mail_ = true;
}

void ClusterView::take_lot(ByteView lot, bool caught) {
  constexpr size_t kIdSize = sizeof(DatapathId);
  while (lot.size() >= kIdSize + openflow::kHeaderSize) {
    const size_t length = openflow::length_of(lot.subspan(kIdSize));
    if (length < openflow::kHeaderSize || kIdSize + length > lot.size()) break;
    const auto found = network_.switches.find(load_be(lot, 0, kIdSize));
    const ByteView message = lot.subspan(kIdSize, length);
    lot = lot.subspan(kIdSize + length);
    if (found == network_.switches.end()) continue;
    Switch& at = found->second;
    if (caught) {
      const std::optional<openflow::PacketIn> packet = openflow::decode_packet_in(message);
      if (packet && at.owner) sender_.take(at, *packet, network_.now);
    } else if (at.is_ours() && openflow::version_of(message) == at.dialect.version &&
               openflow::type_of(message) == openflow::Type::kPacketOut && Stamper::instance_in(message)) {
      network_.send(at, Bytes(message.begin(), message.end()), token::kPacket);
    }
  }
  malformed_ += static_cast<uint64_t>(!lot.empty());
}

void ClusterView::pass_caught(InstanceId sender, const Switch& at, ByteView packet_in) {
  if (is_live(sender)) append_addressed(caught_[sender], at.id, packet_in);
}

std::vector<ClusterMessage> ClusterView::take_outbox() {
  for (auto& [instance, lot] : std::exchange(network_.injections, {}))
    outbox_.push_back({ClusterMessage::Kind::kInject, instance_text(instance), std::move(lot)});
  for (auto& [instance, lot] : std::exchange(caught_, {}))
    outbox_.push_back({ClusterMessage::Kind::kCaught, instance_text(instance), std::move(lot)});
  return std::exchange(outbox_, {});
}

bool ClusterView::is_live(InstanceId instance) const {
  const auto member = members_.find(instance);
  return member != members_.end() && member->second.live;
}

const ClusterView::Member* ClusterView::leader() const {
  for (const auto& [instance, member] : members_) {
    if (member.live && instance < instance_) return &member;
  }
  return nullptr;
}

std::optional<unsigned> ClusterView::adopt_colours() {
  const Member* chief = leader();
  if (chief == nullptr) return std::nullopt;
  unsigned count = 0;
  for (auto& [id, one] : network_.switches) {
    if (const auto given = chief->record.colours.find(id); given != chief->record.colours.end())
      one.colour = given->second;
    count = std::max(count, one.colour + 1);
  }
  return count;
}

void ClusterView::check_presence() {
  const Time now = network_.now;
  const bool hears = now < heard_self_ + kOwnSilence;
  if (std::exchange(hears_, hears) != hears) {
    hearing_since_ = next_repeat_ = now;
    has_mail_ = true;
  }
  // It takes a little longer to complain than to stop relying on it.
  const bool complains = !hears && now >= std::max(heard_self_, started_.value_or(now)) + kOthersSilence;
  if (std::exchange(has_complained_, complains) != complains) {
    network_.report_trouble(
        "cluster", complains ? "NATS does not answer, so rules that need another instance's switch go unchecked" : "");
  }
  for (auto& [instance, member] : members_) {
    const bool live = hears && !member.record.leaving && now < member.heard + kOthersSilence;
    if (std::exchange(member.live, live) == live) continue;
    network_.topology_changed = has_mail_ = true;
    network_.report(live ? "instance_joined" : "instance_left", nullptr, {{"instance", instance_text(instance)}},
                    fmt::format("instance {} {}", instance_text(instance), live ? "has joined" : "is out of reach"));
    if (!live) continue;
    next_repeat_ = next_heartbeat_ = now;
    for (auto& [id, watch] : monitors_) links_.note_switch(watch.at);
  }
}

void ClusterView::publish_member(bool leaving) {
  MemberRecord record{.instance = instance_, .leaving = leaving, .tag_epoch = network_.tag_epoch};
  for (const auto& [id, one] : network_.switches) record.colours[id] = one.colour;
  for (const ProbeTag& tag : network_.options.tags) record.tag_values.push_back(tag.values);
  outbox_.push_back({.key = "member." + instance_text(instance_), .body = bytes_of(encode_record(record))});
}

void ClusterView::publish_switches(bool all) {
  for (const auto& [id, watch] : monitors_) {
    const Switch& at = watch.at;
    SwitchRecord record{.instance = instance_,
                        .id = id,
                        .claim = claims_[id],
                        .connected = watch.writable.has_value(),
                        .watching = !at.owner,
                        .changes = at.owner ? watch.at.changes_seen : 0,
                        .name = at.name};
    if (record.watching) {
      record.settled = watch.catch_rules.is_settled();
      record.openflow = at.dialect.version;
      record.colour = at.colour;
      record.own_rules = at.own_rules;
      for (const auto& [port, info] : at.ports) record.ports.push_back(port);
      for (const auto& [port, peer] : at.links) record.links.push_back({port, peer.at->id, peer.port, peer.up});
      for (const Rule* rule : at.pipeline.table(0).overlapping(Cube(), UINT16_MAX - 1))
        record.top_rules.push_back(at.pipeline.share(rule));
    }
    const std::string text = encode_record(record);
    if (std::exchange(published_[id], text) == text && !all) continue;
    outbox_.push_back(
        {.key = fmt::format("switch.{}.{}", at.dp_id(), instance_text(instance_)), .body = bytes_of(text)});
  }
}

void ClusterView::tick() {
  const Time now = network_.now;
  if (!started_) started_ = now;
  check_presence();
  const bool repeats = network_.is_due(next_repeat_);
  if (repeats) {
    next_repeat_ = now + kRepeatInterval;
    std::erase_if(members_, [&](const auto& entry) { return now > entry.second.heard + kRecordsKept; });
    for (auto& [id, records] : records_)
      std::erase_if(records, [&](const auto& one) { return hears_ && now > one.second.heard + kRecordsKept; });
    std::erase_if(records_, [](const auto& entry) { return entry.second.empty(); });
  }
  if (std::exchange(has_mail_, false) || network_.is_due(next_heartbeat_)) {
    for (auto& [id, records] : records_) settle_owner(id, records);
    mirror_links();
  }
  // An owner must hear of a change that came through us before its probes take it for a fault.
  uint64_t passed = 0;
  for (const auto& [id, watch] : monitors_) passed += watch.at.owner ? watch.at.changes_seen : 0;
  has_news_ |= std::exchange(changes_passed_, passed) != passed;
  if (repeats || (has_news_ && network_.is_due(next_news_))) {
    has_news_ = false;
    next_news_ = now + (network_.is_crowded() ? 50ms : 5ms);
    next_heartbeat_ = now;
    publish_switches(repeats);
  }
  if (network_.is_due(next_heartbeat_)) {
    next_heartbeat_ = now + kHeartbeat;
    publish_member(false);
    network_.wake_at(next_heartbeat_);
  }
}

void ClusterView::leave() { publish_member(true); }

std::vector<InstanceId> ClusterView::others() const {
  std::vector<InstanceId> live;
  for (const auto& [instance, member] : members_) {
    if (member.live) live.push_back(instance);
  }
  return live;
}

Json ClusterView::status() const {
  Json instances = Json::array({instance_text(instance_)});
  for (const InstanceId other : others()) instances.push_back(instance_text(other));
  return {{"instance", instance_text(instance_)},
          {"connected", hears_},
          {"instances", instances},
          {"malformed", malformed_}};
}

}  // namespace flowproof
