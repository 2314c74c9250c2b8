// What the database says of the bridges, as far as it bears on probes.
#pragma once

#include <optional>
#include <set>

#include "host/ovsdb_session.h"
#include "model/field.h"

namespace flowproof::host {

struct InterfaceConfig {
  enum class Kind : uint8_t {
    kOrdinary,  // what the switch sends leaves by the device's egress
    kInternal,  // what the switch sends arrives at the device's ingress
    kPatch,
    kTunnel,
    kDeadEnd,     // a dummy datapath's internal port: it has no device, and leads nowhere
    kUnhookable,  // its frames pass no kernel hook
  };

  std::string name;
  std::string type;
  Kind kind = Kind::kOrdinary;
  std::optional<Port> number;
  bool is_coming = false;  // ovs-vswitchd has neither given it a number nor refused it yet
  bool is_userspace = false;
  int device_index = 0;
  std::string mac;
  std::string patch_peer;
  std::string listens_at, connects_to;  // a dummy's socket, without the "p" of a passive address
  bool is_policed = false;
  bool is_protected = false;
  bool is_blocked = false;  // by spanning tree
  bool is_mirror = false;

  bool has_device() const { return kind == Kind::kOrdinary || kind == Kind::kInternal; }
  bool may_forward() const { return number || is_coming; }
};

struct BridgeConfig {
  std::string name;
  std::optional<uint64_t> datapath_id;
  bool is_userspace = false;
  std::vector<InterfaceConfig> interfaces;  // by number
  bool may_send_misses = false;             // it has a controller, which may speak OpenFlow below 1.3
  bool may_fail_open = false;
  bool is_connected = false;  // to a controller, some seconds ago
  bool mirrors_to_vlan = false;
  bool runs_link_protocols = false;
};

struct SwitchConfig {
  std::map<std::string, BridgeConfig> bridges;
  std::map<std::string, std::string> bridge_of;  // by interface
  bool waits_for_flows = false;
  bool offloads = false;          // it then wants each device's ingress queueing discipline for itself
  std::string unapplied_version;  // of the configuration, if ovs-vswitchd has yet to catch up with it
};

// Whatever is missing or malformed counts as not set.
SwitchConfig read_switch_config(const DatabaseTables& tables);

// The bridges that a frame in one of `starts` can get to without passing a device, and those themselves.
std::set<std::string> bridges_in_reach(const SwitchConfig& config, const std::vector<std::string>& starts);
// The same from the bridges that `watched` names, or from all if it is empty.
std::set<std::string> bridges_to_hook(const SwitchConfig& config, const std::vector<std::string>& watched);

}  // namespace flowproof::host
