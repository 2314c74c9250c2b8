// The search for devices in namespaces other than the switch's.
#pragma once

#include "host/devices.h"

namespace flowproof::host {

struct ForeignDevice {
  std::string namespace_path;
  std::optional<int> namespace_number;  // as the switch's namespace counts them
  NetworkDevice device;
};

// Those of every namespace but `home` that we can enter.
std::vector<ForeignDevice> list_foreign_devices(const DeviceTable& home);
// The present names of the taps that a process has open, in whatever namespace. Null if we may not look.
std::optional<std::vector<std::string>> list_open_taps(pid_t process);

// An internal port whose device is not where the switch made it.
struct LostPort {
  std::string name;
  bool is_tap = false;
  NetworkDevice last_seen;  // by us or by the database; as much as is known
};

// Which of `devices` each port is, or null if that is not certain. `spare_taps` are the switch's open taps that no
// port has been found for, and `lost` must be all such ports.
std::vector<const ForeignDevice*> match_lost_ports(const std::vector<LostPort>& lost,
                                                   const std::vector<ForeignDevice>& devices,
                                                   const std::optional<std::vector<std::string>>& spare_taps);

}  // namespace flowproof::host
