#include "host/moved_devices.h"

#include <filesystem>
#include <fstream>
#include <set>

#include "base/error.h"
#include "base/text.h"

namespace flowproof::host {

std::vector<ForeignDevice> list_foreign_devices(const DeviceTable& home) {
  std::vector<ForeignDevice> devices;
  for (const auto& [id, path] : all_namespaces()) {
    if (id == home.space().id()) continue;
    try {
      const NetworkNamespace space(path);
      const std::optional<int> number = home.number_of(space);
      const NamespaceVisit visit(space);
      for (NetworkDevice& device : list_devices()) devices.push_back({path, number, std::move(device)});
    } catch (const Error&) {
      continue;  // it has just ended, or is closed to us
    }
  }
  return devices;
}

std::optional<std::vector<std::string>> list_open_taps(pid_t process) {
  namespace files = std::filesystem;
  const files::path folder = fmt::format("/proc/{}", process);
  std::vector<std::string> names;
  std::error_code error;
  for (files::directory_iterator entry(folder / "fd", error), end; !error && entry != end; entry.increment(error)) {
    std::error_code unreadable;
    const files::path target = files::read_symlink(entry->path(), unreadable);
    if (unreadable == std::errc::permission_denied) return std::nullopt;
    if (target.filename() != "tun") continue;
    std::ifstream details(folder / "fdinfo" / entry->path().filename());
    for (std::string line; std::getline(details, line);) {
      if (line.starts_with("iff:") && !trim(line.substr(4)).empty()) names.emplace_back(trim(line.substr(4)));
    }
  }
  return error ? std::nullopt : std::optional(names);
}

std::vector<const ForeignDevice*> match_lost_ports(const std::vector<LostPort>& lost,
                                                   const std::vector<ForeignDevice>& devices,
                                                   const std::optional<std::vector<std::string>>& spare_taps) {
  std::vector<const ForeignDevice*> matches(lost.size());
  std::set<const ForeignDevice*> taken;
  // Gives each port that is still lost the device that fits it, if only one does.
  const auto match_by = [&](const auto& fits) {
    for (size_t i = 0; i < lost.size(); ++i) {
      std::vector<const ForeignDevice*> fitting;
      for (const ForeignDevice& one : devices) {
        if (one.device.kind == (lost[i].is_tap ? "tun" : "openvswitch") && !taken.contains(&one) && fits(lost[i], one))
          fitting.push_back(&one);
      }
      if (matches[i] == nullptr && fitting.size() == 1) taken.insert(matches[i] = fitting[0]);
    }
  };
  const auto is_spare_tap = [&](const ForeignDevice& one) {
    return one.namespace_number && spare_taps && std::ranges::count(*spare_taps, one.device.name) != 0;
  };

  match_by([](const LostPort& port, const ForeignDevice& one) {
    return one.namespace_number &&
           port.last_seen.moved_to == NetworkDevice::Destination{*one.namespace_number, one.device.index};
  });
  match_by([](const LostPort& port, const ForeignDevice& one) {
    return !port.last_seen.mac.empty() && port.last_seen.mac == one.device.mac;
  });
  // The database forgets a tap's address and index once it has moved. A name alone could be anybody's.
  match_by([&](const LostPort& port, const ForeignDevice& one) {
    return port.name == one.device.name && (port.is_tap ? is_spare_tap(one) : port.last_seen.index == one.device.index);
  });
  size_t lost_taps = 0;
  for (size_t i = 0; i < lost.size(); ++i) lost_taps += lost[i].is_tap && matches[i] == nullptr ? 1 : 0;
  if (lost_taps == 1)
    match_by([&](const LostPort& port, const ForeignDevice& one) { return port.is_tap && is_spare_tap(one); });
  return matches;
}

}  // namespace flowproof::host
