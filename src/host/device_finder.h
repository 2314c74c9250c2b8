// Finds the device of each port: in ovs-vswitchd's network namespace, or wherever an internal port has been moved.
// It would rather find none than a wrong one.
#pragma once

#include <memory>

#include "base/time.h"
#include "host/moved_devices.h"
#include "host/run_folder.h"
#include "host/switch_config.h"

namespace flowproof::host {

struct DevicePlace {
  std::shared_ptr<DeviceTable> table;  // null if the device was not found
  NetworkDevice device;
  bool is_moved = false;   // out of the switch's namespace
  bool is_absent = false;  // it surely does not exist
  std::string trouble;     // why it was not found
};

class DeviceFinder {
 public:
  // `watch` is given each descriptor that becomes readable when read_news() has work.
  explicit DeviceFinder(std::function<void(int)> watch) : watch_(std::move(watch)) {}

  struct News {
    bool has_device_change = false;
    bool has_tc_removal = false;
    std::vector<std::string> recruits;  // see DeviceTable
  };
  News read_news();

  void follow(const SwitchProcess& process);
  // For about once a second. Returns whether locate() might now answer otherwise.
  bool look_again(Time now);
  // By interface, for those of `bridges` that should have a device.
  std::map<std::string, DevicePlace> locate(const SwitchConfig& config, const std::set<std::string>& bridges, Time now);
  // The devices that have left the switch's namespace since the last call, with whatever hooks they had.
  std::vector<ForeignDevice> take_emigrants() { return std::exchange(emigrants_, {}); }

 private:
  // Where an interface's device was last seen.
  struct Sighting {
    std::shared_ptr<DeviceTable> table;  // null once it has left
    NetworkDevice device;
    std::string namespace_path;  // if it is not the switch's
    bool is_wanted = false;
    bool is_internal = false;
    bool is_deleted = false;
  };
  using Interfaces = std::vector<const InterfaceConfig*>;

  std::shared_ptr<DeviceTable> table_of(const std::string& path);
  void note_departures(const SwitchConfig& config, const std::shared_ptr<DeviceTable>& table);
  DevicePlace place_of(const InterfaceConfig& interface);
  std::string doubt_about(const InterfaceConfig& interface, const NetworkDevice& device) const;
  void search_elsewhere(const SwitchConfig& config, const Interfaces& lost);

  std::function<void(int)> watch_;
  SwitchProcess process_;
  std::shared_ptr<DeviceTable> home_;
  bool is_home_certain_ = false;  // otherwise it is our own namespace, for want of better
  std::string home_trouble_;
  std::map<uint64_t, std::weak_ptr<DeviceTable>> tables_;  // by namespace
  std::map<std::string, Sighting> sightings_;
  std::vector<NetworkDevice::Destination> left_with_hooks_;
  std::vector<ForeignDevice> emigrants_;
  std::set<std::string> sought_;  // the ports that the last search did not find
  Duration search_pause_{};
  Time next_search_;
};

}  // namespace flowproof::host
