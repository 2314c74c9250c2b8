// Which instance watches which switch: the one that the switch connected to last.
#include "service/cluster_view.h"

namespace flowproof {
namespace {

// After an outage of NATS, the instances do not all come back at once.
constexpr Duration kTimeToRegather = std::chrono::seconds(3);

}  // namespace

void ClusterView::claim(Switch& at) {
  uint64_t& own = claims_[at.id];
  if (const auto known = records_.find(at.id); known != records_.end()) {
    for (const auto& [instance, one] : known->second) own = std::max(own, one.record.claim);
  }
  ++own;
  has_news_ = true;
  if (!std::exchange(at.owner, std::nullopt)) return;
  at.connection.reset();
  at.needs_read_back = at.is_blind();
  network_.set_degraded(at, "other_instance", false);
}

bool ClusterView::may_have_had_other_owner(DatapathId id) const {
  const auto known = records_.find(id);
  if (known == records_.end()) return !hears_;
  // Our own last run has left a record too. It is the latest, unless someone has taken over.
  const auto latest =
      std::ranges::max_element(known->second, {}, [](const auto& one) { return one.second.record.claim; });
  return latest->first != network_.options.former_instance;
}

void ClusterView::settle_owner(DatapathId id, std::map<InstanceId, Known>& records) {
  const auto watch = monitors_.find(id);
  const bool is_connected_here = watch != monitors_.end() && watch->second.writable;
  // While we cannot know who is alive, a switch stays with whoever had it.
  const bool is_unsure = !hears_ || network_.now < hearing_since_ + kTimeToRegather;
  const auto rank = [&](const auto& entry) {
    const SwitchRecord& record = entry.second.record;
    return std::tuple(record.connected && (is_live(entry.first) || (is_unsure && members_.contains(entry.first))),
                      record.claim, entry.first);
  };
  auto& strongest = *std::ranges::max_element(records, {}, rank);
  auto& [instance, best] = strongest;
  const bool is_theirs =
      watch == monitors_.end() || rank(strongest) > std::tuple(is_connected_here, claims_[id], instance_);

  const auto [entry, is_new] = network_.switches.try_emplace(id, id, network_.options);
  Switch& at = entry->second;
  if (is_new) {
    at.name = best.record.name;
    at.colour = best.record.colour;
  }
  const std::optional<InstanceId> owner = is_theirs ? std::optional(instance) : std::nullopt;
  if (const std::optional<InstanceId> former = std::exchange(at.owner, owner); former != owner) {
    at.connection.reset();
    best.is_new = has_news_ = network_.topology_changed = true;
    if (!former || !owner) listeners_.on_handover(at, !owner);
    listeners_.on_presence();
  }
  if (!is_theirs) return guard_shared(watch->second, records);

  has_news_ |= is_connected_here;
  const bool reachable = best.record.connected && best.record.watching && is_live(instance);
  if (reachable != at.connection.has_value()) {
    at.connection = reachable ? std::optional(kThroughCluster) : std::nullopt;
    network_.topology_changed = true;
    listeners_.on_presence();
  }
  if (best.is_new && best.record.watching) mirror(at, best.record);
}

void ClusterView::guard_shared(SwitchMonitor& watch, const std::map<InstanceId, Known>& records) {
  const bool is_shared = std::ranges::any_of(
      records, [](const auto& entry) { return entry.second.record.connected && !entry.second.record.watching; });
  const bool is_blind = is_shared && !hears_;
  network_.set_degraded(watch.at, "shared", is_blind, std::string(describe(Blindness::kSharedAndDeaf)));
  if (is_blind) {
    watch.at.blindness = Blindness::kSharedAndDeaf;
  } else if (watch.at.blindness == Blindness::kSharedAndDeaf) {
    watch.at.needs_read_back = watch.at.wake = true;
  }
}

void ClusterView::mirror(Switch& at, const SwitchRecord& record) {
  at.name = record.name;
  at.dialect = {.version = record.openflow};
  at.own_rules = record.own_rules;
  at.owners_top_rules.load(record.top_rules);
  std::erase_if(at.ports, [&](const auto& port) { return std::ranges::count(record.ports, port.first) == 0; });
  for (const Port port : record.ports) at.ports[port].number = port;
  links_.note_switch(at);
  network_.vantages_changed = true;
}

void ClusterView::mirror_links() {
  bool any_new = false;
  for (auto& [id, records] : records_) {
    for (auto& [instance, known] : records) any_new |= std::exchange(known.is_new, false);
  }
  if (!any_new) return;
  // All of them, since a link may have been waiting for its other switch.
  for (auto& [id, records] : records_) {
    Switch& at = network_.switches.at(id);
    if (!at.owner || !records.at(*at.owner).record.watching) continue;
    std::map<Port, LinkPeer> links;
    for (const auto& [port, peer, peer_port, up] : records.at(*at.owner).record.links) {
      const auto far = network_.switches.find(peer);
      if (far != network_.switches.end()) links[port] = {&far->second, peer_port, up};
    }
    links_.mirror(at, links);
  }
}

bool ClusterView::is_settled() const {
  return std::ranges::all_of(network_.switches, [&](const auto& entry) {
    const Switch& at = entry.second;
    const auto clashes = [&](const auto& link) {
      return link.second.at->connection && link.second.at->colour == at.colour;
    };
    if (!at.connection) return true;
    return std::ranges::none_of(at.links, clashes) && (!at.owner || records_.at(at.id).at(*at.owner).record.settled);
  });
}

}  // namespace flowproof
