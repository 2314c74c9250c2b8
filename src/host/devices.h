// The network devices of one namespace, as the kernel has them.
#pragma once

#include <map>
#include <optional>
#include <utility>

#include "host/netlink.h"
#include "host/network_namespace.h"

namespace flowproof::host {

struct NetworkDevice {
  int index = 0;
  std::string name;
  std::string kind;  // "veth", "tun", "openvswitch"; empty for hardware
  std::string mac;
  bool is_up = false;
  bool is_in_kernel_datapath = false;
  uint32_t promiscuity = 0;
  int peer_index = 0;  // of a veth whose other end is in the same namespace
  uint32_t xdp_program = 0;
  bool has_generic_xdp = false;

  // Of a device that has just gone to another namespace.
  struct Destination {
    int namespace_number = 0;  // as the namespace that it left counts them
    int index = 0;
    bool operator==(const Destination&) const = default;
  };
  std::optional<Destination> moved_to;

  bool operator==(const NetworkDevice&) const = default;
};

// These three are about the calling thread's namespace. The first throws Error.
std::vector<NetworkDevice> list_devices();
std::optional<NetworkDevice> read_device(int index);
// Changes nothing, but the kernel reports a change, at which ovs-vswitchd tries again what it had failed to set up.
void announce_device(int index);

// Follows a namespace's devices.
class DeviceTable {
 public:
  // Throws Error.
  explicit DeviceTable(const std::string& namespace_path);

  const NetworkNamespace& space() const { return space_; }
  // Readable when there is news.
  int descriptor() const { return news_->descriptor(); }
  // Returns whether a device has changed.
  bool read_news();
  // The devices that were deleted or moved away since the last call, as they were then.
  std::vector<NetworkDevice> take_departures() { return std::exchange(departures_, {}); }
  // The names of the devices that a switch may have begun to use since the last call.
  std::vector<std::string> take_recruits() { return std::exchange(recruits_, {}); }
  // Whether a device may have lost a tc filter or its queueing discipline since the last call.
  bool take_tc_removal() { return std::exchange(has_tc_removal_, false); }

  const NetworkDevice* find(int index) const;
  const NetworkDevice* find(const std::string& name) const;
  // What this namespace calls another. It has such a number for each to which it has given a device.
  std::optional<int> number_of(const NetworkNamespace& other) const;

 private:
  void read_all();
  void forget(int index);
  bool remember(const NetworkDevice& device);

  NetworkNamespace space_;
  std::optional<Netlink> news_;
  std::map<int, NetworkDevice> devices_;
  std::map<std::string, int> indexes_;
  std::vector<NetworkDevice> departures_;
  std::vector<std::string> recruits_;
  bool has_tc_removal_ = false;
  bool is_stale_ = false;
};

// The packet socket from which a userspace datapath reads a device.
struct SwitchSocket {
  uint32_t inode = 0;
  uint32_t drops = 0;
  bool has_backlog = false;
};
// By device index. `diagnostics` is a NETLINK_SOCK_DIAG socket. Null if the kernel lacks packet_diag.
std::optional<std::multimap<int, SwitchSocket>> list_switch_sockets(Netlink& diagnostics);

}  // namespace flowproof::host
