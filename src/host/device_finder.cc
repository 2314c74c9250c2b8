#include "host/device_finder.h"

#include "base/error.h"

namespace flowproof::host {
namespace {

// A search enters every namespace of the machine.
constexpr Duration kShortestSearchPause = std::chrono::milliseconds(200);
constexpr Duration kLongestSearchPause = std::chrono::seconds(10);

bool is_internal(const InterfaceConfig& interface) { return interface.kind == InterfaceConfig::Kind::kInternal; }

bool has_fitting_kind(const InterfaceConfig& interface, const NetworkDevice& device) {
  return !is_internal(interface) || device.kind == (interface.is_userspace ? "tun" : "openvswitch");
}

}  // namespace

std::shared_ptr<DeviceTable> DeviceFinder::table_of(const std::string& path) {
  std::erase_if(tables_, [](const auto& entry) { return entry.second.expired(); });
  if (const auto known = tables_.find(namespace_id(path)); known != tables_.end()) return known->second.lock();
  auto table = std::make_shared<DeviceTable>(path);
  tables_[table->space().id()] = table;
  watch_(table->descriptor());
  return table;
}

DeviceFinder::News DeviceFinder::read_news() {
  News news;
  for (const auto& [id, weak] : tables_) {
    if (const std::shared_ptr<DeviceTable> table = weak.lock()) {
      news.has_device_change |= table->read_news();
      news.has_tc_removal |= table->take_tc_removal();
      std::vector<std::string> recruits = table->take_recruits();
      if (table == home_) news.recruits = std::move(recruits);
    }
  }
  return news;
}

void DeviceFinder::follow(const SwitchProcess& process) {
  process_ = process;
  // A switch that has stopped will most likely come back where it was.
  if (!process.is_running && home_) return;
  const std::string theirs = fmt::format("/proc/{}/ns/net", process.id);
  const std::optional<bool> is_ours = shares_our_namespace(process.id);
  const std::shared_ptr<DeviceTable> before = std::exchange(home_, nullptr);
  is_home_certain_ = is_ours.has_value();
  try {
    home_ = table_of(is_ours == false ? theirs : kOwnNamespace);
  } catch (const Error& error) {
    home_trouble_ = is_ours == false ? fmt::format(
                                           "ovs-vswitchd is in another network namespace. Run flowproof there, or as "
                                           "root, or with CAP_SYS_ADMIN and CAP_SYS_PTRACE ({})",
                                           error.what())
                                     : error.what();
  }
  if (home_ != before) sightings_.clear();
}

bool DeviceFinder::look_again(Time now) {
  bool has_change = !sought_.empty() && now >= next_search_;
  if (!home_) {
    follow(process_);
    has_change |= home_ != nullptr;
  }
  // A guest's namespace that only we hold on to must be let go, or its devices would never be deleted.
  std::optional<std::map<uint64_t, std::string>> living;
  for (auto& [name, sighting] : sightings_) {
    if (!sighting.table || sighting.table == home_) continue;
    if (namespace_id(sighting.namespace_path) == sighting.table->space().id()) continue;
    if (!living) living = all_namespaces();
    if (const auto found = living->find(sighting.table->space().id()); found != living->end()) {
      sighting.namespace_path = found->second;
    } else {
      sighting.table = nullptr;
      has_change = true;
    }
  }
  return has_change;
}

void DeviceFinder::note_departures(const SwitchConfig& config, const std::shared_ptr<DeviceTable>& table) {
  for (const NetworkDevice& device : table->take_departures()) {
    const auto seen = std::ranges::find_if(sightings_, [&](const auto& entry) {
      return entry.second.table == table && entry.second.device.index == device.index;
    });
    // A device can be made and moved between two of our looks.
    if (seen == sightings_.end() && (table != home_ || !config.bridge_of.contains(device.name))) continue;
    Sighting& sighting = seen != sightings_.end() ? seen->second : sightings_[device.name];
    const bool was_hooked = sighting.table && sighting.is_wanted;
    sighting = {.device = device, .is_deleted = !device.moved_to};
    if (table != home_) sighting.device.moved_to.reset();  // its number is another namespace's
    if (was_hooked && sighting.device.moved_to) left_with_hooks_.push_back(*device.moved_to);
  }
}

// A device of the right name is not enough if we may be in the wrong namespace, or the port may be a dummy.
std::string DeviceFinder::doubt_about(const InterfaceConfig& interface, const NetworkDevice& device) const {
  if (!has_fitting_kind(interface, device)) return "the device of that name is not the switch's";
  if (is_home_certain_) {
    const bool is_dummy = !is_internal(interface) && interface.number && interface.device_index == 0 &&
                          !interface.mac.empty() && interface.mac != device.mac;
    return is_dummy ? "the device of that name is not the switch's" : "";
  }
  if (interface.device_index == device.index && interface.mac == device.mac) return "";
  return "the device of that name is not the switch's. Run flowproof in ovs-vswitchd's network namespace";
}

DevicePlace DeviceFinder::place_of(const InterfaceConfig& interface) {
  if (!home_) return {.trouble = home_trouble_};
  const auto seen = sightings_.find(interface.name);
  const Sighting* last = seen == sightings_.end() ? nullptr : &seen->second;
  const NetworkDevice* known = last != nullptr && last->table ? last->table->find(last->device.index) : nullptr;
  if (known != nullptr && !has_fitting_kind(interface, *known)) known = nullptr;

  std::string doubt;
  if (const NetworkDevice* named = home_->find(interface.name)) {
    doubt = doubt_about(interface, *named);
    // The database lags behind a change of address.
    if (doubt.empty() || (named == known && !is_home_certain_)) return {home_, *named};
    if (named == known) known = nullptr;
  }
  // The switch holds on to a device that is renamed.
  if (known != nullptr) return {last->table, *known, last->table != home_};
  if (const NetworkDevice* indexed = home_->find(interface.device_index);
      indexed != nullptr && indexed->mac == interface.mac && has_fitting_kind(interface, *indexed)) {
    return {home_, *indexed};
  }

  const bool has_gone = last != nullptr && (last->is_deleted || !is_internal(interface));
  if (doubt.empty() && (has_gone || (last == nullptr && !interface.number)))
    return {.is_absent = true, .trouble = "its device does not exist"};
  if (!doubt.empty()) return {.is_absent = !interface.number, .trouble = doubt};
  if (!is_home_certain_)
    return {.trouble = "its device is not here. Run flowproof in ovs-vswitchd's network namespace"};
  if (!is_internal(interface)) return {.trouble = "there is no device of that name"};
  return {.trouble =
              "its device has been moved to another network namespace, and was not found. The search needs root, or "
              "CAP_SYS_ADMIN and CAP_SYS_PTRACE. A device that was also renamed may be found only if flowproof is "
              "running when it is moved"};
}

void DeviceFinder::search_elsewhere(const SwitchConfig& config, const Interfaces& lost) {
  std::vector<ForeignDevice> devices = list_foreign_devices(*home_);
  for (const ForeignDevice& one : devices) {
    const NetworkDevice::Destination here{one.namespace_number.value_or(-1), one.device.index};
    if (std::ranges::count(left_with_hooks_, here) != 0) emigrants_.push_back(one);
  }
  left_with_hooks_.clear();

  std::optional<std::vector<std::string>> spare_taps = list_open_taps(process_.id);
  const auto account_for = [&](const std::string& tap) {
    if (!spare_taps) return;
    if (const auto found = std::ranges::find(*spare_taps, tap); found != spare_taps->end()) spare_taps->erase(found);
  };
  account_for("ovs-netdev");  // the datapath's own
  for (const auto& [name, sighting] : sightings_) {
    if (!sighting.table || !config.bridge_of.contains(name)) continue;
    if (sighting.device.kind == "tun" && sighting.is_internal) account_for(sighting.device.name);
    std::erase_if(devices, [&, &sighting = sighting](const ForeignDevice& one) {
      return one.device.index == sighting.device.index &&
             namespace_id(one.namespace_path) == sighting.table->space().id();
    });
  }

  std::vector<LostPort> ports;
  for (const InterfaceConfig* interface : lost) {
    const auto seen = sightings_.find(interface->name);
    ports.push_back({interface->name, interface->is_userspace,
                     seen != sightings_.end()
                         ? seen->second.device
                         : NetworkDevice{.index = interface->device_index, .mac = interface->mac}});
  }
  const std::vector<const ForeignDevice*> matches = match_lost_ports(ports, devices, spare_taps);
  for (size_t i = 0; i < ports.size(); ++i) {
    if (matches[i] == nullptr) continue;
    try {
      sightings_[ports[i].name] = {table_of(matches[i]->namespace_path), matches[i]->device,
                                   matches[i]->namespace_path};
    } catch (const Error&) {
      continue;  // the namespace has just ended
    }
    account_for(matches[i]->device.name);
  }
  // If the switch has no other tap open, the rest have ended with their namespaces.
  for (size_t i = 0; i < ports.size(); ++i) {
    if (matches[i] == nullptr && ports[i].is_tap && spare_taps && spare_taps->empty())
      sightings_[ports[i].name].is_deleted = true;
  }
}

std::map<std::string, DevicePlace> DeviceFinder::locate(const SwitchConfig& config,
                                                        const std::set<std::string>& bridges, Time now) {
  for (const auto& [id, weak] : tables_) {
    if (const std::shared_ptr<DeviceTable> table = weak.lock()) note_departures(config, table);
  }
  std::erase_if(sightings_, [&](const auto& entry) { return !config.bridge_of.contains(entry.first); });

  // The other bridges' ports are placed too, so that their devices are not taken for those of lost ports.
  std::map<std::string, DevicePlace> places;
  Interfaces lost;
  std::set<std::string> sought;
  const auto place_all = [&] {
    lost.clear();
    sought.clear();
    for (const auto& [name, bridge] : config.bridges) {
      const bool is_wanted = bridges.contains(name);
      for (const InterfaceConfig& interface : bridge.interfaces) {
        if (!interface.has_device()) continue;
        DevicePlace place = place_of(interface);
        if (place.table) {
          Sighting& sighting = sightings_[interface.name];
          sighting = {place.table, place.device, sighting.namespace_path, is_wanted, is_internal(interface)};
        } else if (is_internal(interface) && !place.is_absent && home_ && is_home_certain_) {
          lost.push_back(&interface);
          if (is_wanted) sought.insert(interface.name);
        }
        if (is_wanted) places[interface.name] = std::move(place);
      }
    }
  };
  place_all();
  const bool is_due = !sought.empty() && (now >= next_search_ || !std::ranges::includes(sought_, sought));
  if (home_ && (is_due || !left_with_hooks_.empty())) {
    search_elsewhere(config, lost);
    place_all();
    // The first tries may come while a namespace is still ending.
    search_pause_ = sought == sought_ ? std::min(2 * search_pause_, kLongestSearchPause) : kShortestSearchPause;
    next_search_ = now + search_pause_;
  }
  sought_ = std::move(sought);
  return places;
}

}  // namespace flowproof::host
