#include "host/devices.h"

#include <linux/if_ether.h>
#include <linux/net_namespace.h>
#include <linux/packet_diag.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <net/if.h>
#include <sys/socket.h>

#include <array>
#include <system_error>

#include "base/error.h"

namespace flowproof::host {
namespace {

NetworkDevice parse_device(ByteView body) {
  const auto header = read_plain<ifinfomsg>(body);
  const NetlinkAttributes attributes(body, sizeof header);
  const NetlinkAttributes kinds = attributes.nested(IFLA_LINKINFO);
  NetworkDevice device{.index = header.ifi_index,
                       .name = attributes.text(IFLA_IFNAME),
                       .kind = kinds.text(IFLA_INFO_KIND),
                       .is_up = (header.ifi_flags & IFF_UP) != 0,
                       .is_in_kernel_datapath = kinds.text(IFLA_INFO_SLAVE_KIND) == "openvswitch",
                       .promiscuity = attributes.number(IFLA_PROMISCUITY)};
  for (const uint8_t& byte : attributes.get(IFLA_ADDRESS)) {
    if (!device.mac.empty()) device.mac += ':';
    append_hex(device.mac, {&byte, 1});
  }
  if (device.kind == "veth" && !attributes.has(IFLA_LINK_NETNSID))
    device.peer_index = static_cast<int>(attributes.number(IFLA_LINK));
  const NetlinkAttributes xdp = attributes.nested(IFLA_XDP);
  device.xdp_program = xdp.number(IFLA_XDP_PROG_ID);
  device.has_generic_xdp = read_plain<uint8_t>(xdp.get(IFLA_XDP_ATTACHED)) == XDP_ATTACHED_SKB;
  if (attributes.has(IFLA_NEW_NETNSID)) {
    device.moved_to = {static_cast<int>(attributes.number(IFLA_NEW_NETNSID)),
                       static_cast<int>(attributes.number(IFLA_NEW_IFINDEX))};
  }
  return device;
}

NetlinkBody device_request(int index) {
  return NetlinkBody(bytes_of_plain(ifinfomsg{.ifi_index = index})).add_number(IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
}

}  // namespace

std::vector<NetworkDevice> list_devices() {
  constexpr int kAttempts = 20;
  Netlink kernel(NETLINK_ROUTE);
  for (int attempt = 1;; ++attempt) {
    std::vector<NetworkDevice> devices;
    const int failure = kernel.dump(RTM_GETLINK, device_request(0),
                                    [&](uint16_t /*type*/, ByteView body) { devices.push_back(parse_device(body)); });
    if (failure == 0 || (failure == EAGAIN && attempt == kAttempts)) return devices;
    if (failure != EAGAIN)
      throw Error("cannot list the network devices by netlink: " + std::generic_category().message(failure));
  }
}

std::optional<NetworkDevice> read_device(int index) {
  std::optional<NetworkDevice> device;
  Netlink(NETLINK_ROUTE).ask(RTM_GETLINK, 0, device_request(index), [&](uint16_t /*type*/, ByteView body) {
    device = parse_device(body);
  });
  return device;
}

// It is put into the group that it is in.
void announce_device(int index) {
  Netlink kernel(NETLINK_ROUTE);
  uint32_t group = 0;
  const int failure = kernel.ask(RTM_GETLINK, 0, device_request(index), [&](uint16_t /*type*/, ByteView body) {
    group = NetlinkAttributes(body, sizeof(ifinfomsg)).number(IFLA_GROUP);
  });
  if (failure == 0)
    kernel.ask(RTM_SETLINK, 0,
               NetlinkBody(bytes_of_plain(ifinfomsg{.ifi_index = index})).add_number(IFLA_GROUP, group));
}

DeviceTable::DeviceTable(const std::string& namespace_path) : space_(namespace_path) {
  const NamespaceVisit visit(space_);
  news_.emplace(NETLINK_ROUTE, RTMGRP_LINK | RTMGRP_TC);
  read_all();
}

void DeviceTable::read_all() {
  const NamespaceVisit visit(space_);
  const std::vector<NetworkDevice> devices = list_devices();
  devices_.clear();
  indexes_.clear();
  for (const NetworkDevice& device : devices) remember(device);
}

void DeviceTable::forget(int index) {
  const auto found = devices_.find(index);
  if (found == devices_.end()) return;
  if (find(found->second.name) == &found->second) indexes_.erase(found->second.name);
  devices_.erase(found);
}

bool DeviceTable::remember(const NetworkDevice& device) {
  if (const NetworkDevice* known = find(device.index); known != nullptr && *known == device) return false;
  forget(device.index);
  devices_[device.index] = device;
  indexes_[device.name] = device.index;
  return true;
}

bool DeviceTable::read_news() {
  bool has_changed = false;
  is_stale_ |= !news_->read_news([&](uint16_t type, ByteView body) {
    has_tc_removal_ |= type == RTM_DELQDISC || type == RTM_DELTFILTER;
    // A Linux bridge reports on its ports with the same types, in a family of its own.
    if ((type != RTM_NEWLINK && type != RTM_DELLINK) || read_plain<ifinfomsg>(body).ifi_family != AF_UNSPEC) return;
    const NetworkDevice device = parse_device(body);
    if (type == RTM_NEWLINK) {
      // Both datapaths make a device promiscuous before they send to it.
      if (const NetworkDevice* known = find(device.index); known != nullptr && device.promiscuity > known->promiscuity)
        recruits_.push_back(device.name);
      has_changed |= remember(device);
      // One that takes the index of another would pass for hooked.
      has_tc_removal_ |= std::ranges::count(departures_, device.index, &NetworkDevice::index) != 0;
    } else {
      forget(device.index);
      departures_.push_back(device);
      has_changed = true;
    }
  });
  if (!is_stale_) return has_changed;
  read_all();
  is_stale_ = false;
  has_tc_removal_ = true;
  return true;
}

const NetworkDevice* DeviceTable::find(int index) const {
  const auto found = devices_.find(index);
  return found == devices_.end() ? nullptr : &found->second;
}

const NetworkDevice* DeviceTable::find(const std::string& name) const {
  const auto found = indexes_.find(name);
  return found == indexes_.end() ? nullptr : find(found->second);
}

std::optional<int> DeviceTable::number_of(const NetworkNamespace& other) const {
  const NamespaceVisit visit(space_);
  int number = NETNSA_NSID_NOT_ASSIGNED;
  const auto read = [&](uint16_t /*type*/, ByteView body) {
    number = static_cast<int>(NetlinkAttributes(body, sizeof(rtgenmsg)).number(NETNSA_NSID));
  };
  NetlinkBody request(bytes_of_plain(rtgenmsg{}));
  Netlink(NETLINK_ROUTE).ask(RTM_GETNSID, 0, request.add_number(NETNSA_FD, other.descriptor()), read);
  return number < 0 ? std::nullopt : std::optional(number);
}

std::optional<std::multimap<int, SwitchSocket>> list_switch_sockets(Netlink& diagnostics) {
  std::multimap<int, SwitchSocket> sockets;
  const auto read = [&](uint16_t /*type*/, ByteView body) {
    const auto header = read_plain<packet_diag_msg>(body);
    const NetlinkAttributes attributes(body, sizeof header);
    const auto info = read_plain<packet_diag_info>(attributes.get(PACKET_DIAG_INFO));
    // Open vSwitch takes every protocol and asks for VLAN tags. So does tcpdump, but into a ring.
    if (header.pdiag_num != ETH_P_ALL || (info.pdi_flags & PDI_AUXDATA) == 0 || attributes.has(PACKET_DIAG_RX_RING))
      return;
    const auto memory = read_plain<std::array<uint32_t, SK_MEMINFO_VARS>>(attributes.get(PACKET_DIAG_MEMINFO));
    sockets.emplace(info.pdi_index,
                    SwitchSocket{header.pdiag_ino, memory[SK_MEMINFO_DROPS], memory[SK_MEMINFO_RMEM_ALLOC] != 0});
  };
  const packet_diag_req request{.sdiag_family = AF_PACKET,
                                .pdiag_show = PACKET_SHOW_INFO | PACKET_SHOW_RING_CFG | PACKET_SHOW_MEMINFO};
  if (diagnostics.dump(SOCK_DIAG_BY_FAMILY, NetlinkBody(bytes_of_plain(request)), read) != 0) return std::nullopt;
  return sockets;
}

}  // namespace flowproof::host
