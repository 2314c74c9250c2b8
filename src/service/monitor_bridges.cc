// The monitor on one machine: it follows the bridges as they come and go, and has each one dialled.
#include "route/route_choice.h"
#include "service/monitor.h"

namespace flowproof {

void Monitor::take_bridges(std::vector<LocalBridge> bridges) {
  const auto ids_of = [](const std::vector<LocalBridge>& all) {
    std::set<DatapathId> ids;
    for (const LocalBridge& bridge : all) ids.insert(bridge.datapath_id);
    return ids;
  };
  if (bridges_changed_at_ == Time() || ids_of(bridges) != ids_of(bridges_)) {
    bridges_changed_at_ = next_dial_ = network_.now;
    owes_ready_ = true;
  }
  bridges_ = std::move(bridges);
  local_route_.set_hooks(bridges_);
  follow_bridges();
}

void Monitor::follow_bridges() {
  for (auto& [id, watch] : monitors_) {
    const auto bridge = std::ranges::find(bridges_, id, &LocalBridge::datapath_id);
    if (bridge != bridges_.end()) {
      watch.at.own_name = bridge->name;
      watch.at.name = name_for(watch.at);
    } else if (watch.at.bridge) {
      watch.is_removed = true;
      network_.faults.close_all(watch.at, Recovery::kSwitchGone);
    }
  }
  match_bridges(network_, bridges_, links_);
  // At once, so that no probe goes by what is no longer true.
  choose_routes(network_);
  network_.topology_changed = true;
  for (auto& [id, watch] : monitors_) {
    if (watch.at.is_ours()) watch.set_miss(miss_of(watch));
  }
}

std::vector<const LocalBridge*> Monitor::unconnected_bridges() {
  std::vector<const LocalBridge*> unconnected;
  for (const LocalBridge& bridge : bridges_) {
    const auto watch = monitors_.find(bridge.datapath_id);
    if (bridge.is_watched && (watch == monitors_.end() || find_connection(watch->second, true) == nullptr))
      unconnected.push_back(&bridge);
  }
  return unconnected;
}

void Monitor::dial_bridges() {
  constexpr Duration kDialInterval = std::chrono::milliseconds(250);
  if (bridges_.empty() || !network_.is_due(next_dial_)) return;
  next_dial_ = network_.now + kDialInterval;
  network_.wake_at(next_dial_);
  for (const LocalBridge* bridge : unconnected_bridges())
    network_.order(0, Order::Kind::kDial, 0, Bytes(bridge->socket.begin(), bridge->socket.end()));
}

void Monitor::note_cache_entry(const std::string& bridge, const Match& entry, bool has_changed) {
  for (auto& [id, watch] : monitors_) {
    if (watch.at.bridge && watch.at.bridge->name == bridge) watch.rules.suspicions.note_cache_entry(entry, has_changed);
  }
}

}  // namespace flowproof
