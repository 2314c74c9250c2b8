#include "host/describe_bridges.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/text.h"

namespace flowproof::host {
namespace {

class BridgeDescriber {
 public:
  BridgeDescriber(const SwitchConfig& config, const HostFindings& findings) : config_(config), findings_(findings) {
    for (const auto& [name, bridge] : config.bridges) {
      for (const InterfaceConfig& interface : bridge.interfaces) {
        if (!open_ports_.contains(name) && is_open(interface)) open_ports_[name] = &interface;
        if (!interface.number) continue;
        const End end{name, *interface.number};
        by_name_[interface.name] = end;
        if (!interface.listens_at.empty()) listeners_[socket_name(interface.listens_at)] = end;
        if (!interface.connects_to.empty()) dialers_[socket_name(interface.connects_to)] = end;
      }
    }
  }

  LocalBridge describe(const BridgeConfig& bridge) const {
    static const BridgeAnswers kNoAnswers;
    const auto found = findings_.answers.find(bridge.name);
    const BridgeAnswers& answers = found == findings_.answers.end() ? kNoAnswers : found->second;
    LocalBridge result{.name = bridge.name,
                       .datapath_id = bridge.datapath_id.value_or(0),
                       .socket = fmt::format("{}/{}.mgmt", findings_.run_folder, bridge.name),
                       .exposure = exposure_of(bridge),
                       .bypass = bypass_of(bridge, answers),
                       .misses_reach_controller = bridge.may_send_misses && answers.sends_misses.value_or(true),
                       .runs_link_protocols = bridge.runs_link_protocols};
    for (const InterfaceConfig& interface : bridge.interfaces) {
      if (!interface.number) continue;
      LocalPort& port = result.ports.emplace_back(describe(interface));
      if (interface.kind == Kind::kTunnel && port.trouble.empty()) port.trouble = result.exposure;
    }
    return result;
  }

 private:
  using Kind = InterfaceConfig::Kind;
  using End = std::pair<std::string, Port>;

  // The listener writes "tcp:PORT[:HOST]" and the dialer "tcp:HOST:PORT". Only loopback is surely this machine.
  static std::string socket_name(const std::string& address) {
    std::vector<std::string_view> parts = split(address, ":");
    std::erase(parts, "127.0.0.1");
    return parts.size() == 2 && parts[0] == "tcp" ? fmt::format("tcp:{}", parts[1]) : address;
  }

  const DeviceState& device_of(const InterfaceConfig& interface) const {
    static const DeviceState kUnseen{.trouble = "its device has not been looked for"};
    const auto found = findings_.devices.find(interface.name);
    return found == findings_.devices.end() ? kUnseen : found->second;
  }

  std::string trouble_of(const InterfaceConfig& interface) const {
    if (interface.has_device()) return device_of(interface).trouble;
    if (interface.kind == Kind::kDeadEnd) return "on the dummy datapath it has no device";
    if (interface.kind == Kind::kUnhookable)
      return fmt::format("frames of a port of type {} pass no hook in the kernel", printable(interface.type));
    if (interface.kind == Kind::kTunnel && !interface.is_userspace)
      return "it is a tunnel of the kernel datapath, which flowproof cannot hook";
    return "";
  }

  // A port without a number counts, since the switch uses it a moment before the database says so.
  bool is_open(const InterfaceConfig& interface) const {
    if (!interface.may_forward() || interface.kind == Kind::kDeadEnd) return false;
    if (!interface.has_device()) return !trouble_of(interface).empty();
    return device_of(interface).hook == kNoHook && !device_of(interface).is_absent;
  }

  std::string exposure_of(const BridgeConfig& bridge) const {
    if (const auto own = open_ports_.find(bridge.name); own != open_ports_.end())
      return fmt::format("port {} has no hook: {}", printable(own->second->name), trouble_of(*own->second));
    for (const std::string& name : bridges_in_reach(config_, {bridge.name})) {
      const auto open = open_ports_.find(name);
      if (open == open_ports_.end()) continue;
      return fmt::format("a patch port or a tunnel leads to bridge {}, whose port {} has no hook: {}", printable(name),
                         printable(open->second->name), trouble_of(*open->second));
    }
    return "";
  }

  std::string bypass_of(const BridgeConfig& bridge, const BridgeAnswers& answers) const {
    if (!findings_.outage.empty()) return findings_.outage;
    if (config_.waits_for_flows)
      return "Open vSwitch is waiting for its rules to be restored (other_config:flow-restore-wait is set)";
    if (bridge.may_fail_open && answers.fails_open.value_or(!bridge.is_connected))
      return "it has lost its controller and forwards as a plain learning switch (fail_mode is not secure)";
    if (bridge.mirrors_to_vlan) return "a mirror floods copies of its frames into a VLAN (output_vlan is set)";
    return "";
  }

  End peer_of(const InterfaceConfig& interface) const {
    const auto look_up = [](const std::map<std::string, End>& ends, const std::string& key) {
      const auto found = ends.find(key);
      return found == ends.end() ? End() : found->second;
    };
    if (!interface.listens_at.empty()) return look_up(dialers_, socket_name(interface.listens_at));
    if (!interface.connects_to.empty()) return look_up(listeners_, socket_name(interface.connects_to));
    return device_of(interface).peer.empty() ? End() : look_up(by_name_, device_of(interface).peer);
  }

  LocalPort describe(const InterfaceConfig& interface) const {
    LocalPort port{.number = interface.number.value_or(0), .name = interface.name, .trouble = trouble_of(interface)};
    if (interface.kind == Kind::kPatch) port.kind = LocalPort::Kind::kPatch;
    if (interface.kind == Kind::kTunnel) port.kind = LocalPort::Kind::kTunnel;
    port.hook = device_of(interface).hook;
    port.is_up = device_of(interface).is_up;
    // The userspace datapath has its copy of a frame before the policer sees it.
    const bool meets_policer = interface.is_policed && !interface.is_userspace;
    port.takes_probes = !interface.is_protected && !interface.is_mirror && !interface.is_blocked && !meets_policer;
    port.is_mirror = interface.is_mirror;
    std::tie(port.peer_bridge, port.peer_port) = peer_of(interface);
    return port;
  }

  const SwitchConfig& config_;
  const HostFindings& findings_;
  std::map<std::string, const InterfaceConfig*> open_ports_;  // each bridge's first way out that has no hook
  std::map<std::string, End> by_name_, listeners_, dialers_;
};

}  // namespace

std::vector<LocalBridge> describe_bridges(const SwitchConfig& config, const std::vector<std::string>& watched,
                                          const HostFindings& findings) {
  const BridgeDescriber describer(config, findings);
  std::vector<LocalBridge> bridges;
  for (const std::string& name : bridges_to_hook(config, watched)) {
    const BridgeConfig& bridge = config.bridges.at(name);
    if (!bridge.datapath_id) continue;
    bridges.push_back(describer.describe(bridge));
    bridges.back().is_watched = watched.empty() || std::ranges::find(watched, name) != watched.end();
  }
  return bridges;
}

}  // namespace flowproof::host
