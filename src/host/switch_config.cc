#include "host/switch_config.h"

#include <algorithm>
#include <climits>
#include <tuple>

#include "base/datapath_id.h"
#include "base/text.h"

namespace flowproof::host {
namespace {

const std::vector<std::string>& column_values(const DatabaseRow& row, std::string_view column) {
  static const std::vector<std::string> kNone;
  const auto found = row.find(column);
  return found == row.end() ? kNone : found->second;
}

std::string column_text(const DatabaseRow& row, std::string_view column) {
  const std::vector<std::string>& values = column_values(row, column);
  return values.empty() ? "" : values[0];
}

uint64_t column_number(const DatabaseRow& row, std::string_view column) {
  return parse_number(column_text(row, column)).value_or(0);
}

std::string column_entry(const DatabaseRow& row, std::string_view column, std::string_view key) {
  const std::vector<std::string>& values = column_values(row, column);
  for (size_t i = 0; i + 1 < values.size(); i += 2) {
    if (values[i] == key) return values[i + 1];
  }
  return "";
}

const DatabaseTable& table_named(const DatabaseTables& tables, std::string_view name) {
  static const DatabaseTable kEmpty;
  const auto found = tables.find(name);
  return found == tables.end() ? kEmpty : found->second;
}

std::vector<const DatabaseTable::value_type*> rows_named_in(const DatabaseRow& row, std::string_view column,
                                                            const DatabaseTable& table) {
  std::vector<const DatabaseTable::value_type*> rows;
  for (const std::string& uuid : column_values(row, column)) {
    if (const auto found = table.find(uuid); found != table.end()) rows.push_back(&*found);
  }
  return rows;
}

bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) {
  return std::ranges::find(words, word) != words.end();
}

// A type that we do not know is taken for one that cannot be hooked.
InterfaceConfig::Kind kind_of_interface(const InterfaceConfig& interface, std::string_view datapath) {
  using Kind = InterfaceConfig::Kind;
  const std::string& type = interface.type;
  if (type.empty() || type == "system") return Kind::kOrdinary;
  if (type == "tap") return interface.is_userspace ? Kind::kInternal : Kind::kOrdinary;
  if (type == "patch") return Kind::kPatch;
  if (type == "internal") {
    if (datapath != "dummy") return Kind::kInternal;
    return interface.listens_at.empty() && interface.connects_to.empty() ? Kind::kDeadEnd : Kind::kUnhookable;
  }
  const bool is_tunnel = is_one_of(
      type, {"geneve", "vxlan", "gre", "ip6gre", "erspan", "ip6erspan", "gtpu", "bareudp", "lisp", "stt", "srv6"});
  return is_tunnel ? Kind::kTunnel : Kind::kUnhookable;
}

InterfaceConfig read_interface(const DatabaseRow& row, const DatabaseRow& port_row, std::string_view datapath) {
  constexpr uint64_t kFirstReservedPort = 0xff00;
  InterfaceConfig interface;
  interface.name = column_text(row, "name");
  interface.type = column_text(row, "type");
  const uint64_t number = column_number(row, "ofport");
  if (number != 0 && (number < kFirstReservedPort || number == port::kLocal))
    interface.number = static_cast<Port>(number);
  interface.is_coming = column_values(row, "ofport").empty();
  interface.is_userspace = !is_one_of(datapath, {"", "system"});
  interface.device_index = static_cast<int>(std::min<uint64_t>(column_number(row, "ifindex"), INT_MAX));
  interface.mac = column_text(row, "mac_in_use");
  interface.patch_peer = column_entry(row, "options", "peer");
  if (const std::string passive = column_entry(row, "options", "pstream"); !passive.empty())
    interface.listens_at = passive.substr(1);
  interface.connects_to = column_entry(row, "options", "stream");
  interface.kind = kind_of_interface(interface, datapath);
  interface.is_policed =
      column_number(row, "ingress_policing_rate") != 0 || column_number(row, "ingress_policing_kpkts_rate") != 0;
  interface.is_protected = column_text(port_row, "protected") == "true";
  interface.is_blocked =
      !is_one_of(column_entry(port_row, "status", "stp_state"), {"", "forwarding", "disabled"}) ||
      !is_one_of(column_entry(port_row, "rstp_status", "rstp_port_state"), {"", "Forwarding", "Disabled"});
  return interface;
}

bool runs_link_protocol(const DatabaseRow& interface, const DatabaseRow& port_row) {
  return is_one_of(column_text(port_row, "lacp"), {"active", "passive"}) ||
         !column_values(interface, "cfm_mpid").empty() || column_entry(interface, "bfd", "enable") == "true" ||
         column_entry(interface, "lldp", "enable") == "true";
}

void read_controllers(BridgeConfig& bridge, const DatabaseRow& row, const DatabaseTables& tables) {
  const std::vector<std::string>& protocols = column_values(row, "protocols");
  const bool allows_old_protocol =
      protocols.empty() || std::ranges::any_of(protocols, [](const std::string& one) { return one < "OpenFlow13"; });
  for (const auto* controller : rows_named_in(row, "controller", table_named(tables, "Controller"))) {
    bridge.may_send_misses = allows_old_protocol;
    // Only a controller that the switch dials can be missed.
    const DatabaseRow& settings = controller->second;
    if (column_text(settings, "target").starts_with('p') || column_text(settings, "type") == "service") continue;
    bridge.may_fail_open = column_text(row, "fail_mode") != "secure";
    bridge.is_connected |= column_text(settings, "is_connected") == "true";
  }
}

BridgeConfig read_bridge(const DatabaseRow& row, const DatabaseTables& tables) {
  BridgeConfig bridge{.name = column_text(row, "name")};
  bridge.datapath_id = parse_datapath_id(column_text(row, "datapath_id"));
  const std::string datapath = column_text(row, "datapath_type");
  bridge.is_userspace = !is_one_of(datapath, {"", "system"});
  bridge.runs_link_protocols = column_text(row, "stp_enable") == "true" || column_text(row, "rstp_enable") == "true";
  read_controllers(bridge, row, tables);

  std::set<std::string> mirror_outputs;
  for (const auto* mirror : rows_named_in(row, "mirrors", table_named(tables, "Mirror"))) {
    mirror_outputs.insert(column_text(mirror->second, "output_port"));
    bridge.mirrors_to_vlan |= !column_values(mirror->second, "output_vlan").empty();
  }
  for (const auto* port_row : rows_named_in(row, "ports", table_named(tables, "Port"))) {
    for (const auto* interface : rows_named_in(port_row->second, "interfaces", table_named(tables, "Interface"))) {
      bridge.interfaces.push_back(read_interface(interface->second, port_row->second, datapath));
      bridge.interfaces.back().is_mirror = mirror_outputs.contains(port_row->first);
      bridge.runs_link_protocols |= runs_link_protocol(interface->second, port_row->second);
    }
  }
  std::ranges::sort(bridge.interfaces, {}, [](const InterfaceConfig& one) { return std::tie(one.number, one.name); });
  return bridge;
}

}  // namespace

SwitchConfig read_switch_config(const DatabaseTables& tables) {
  SwitchConfig config;
  for (const auto& [uuid, row] : table_named(tables, "Open_vSwitch")) {
    config.waits_for_flows = column_entry(row, "other_config", "flow-restore-wait") == "true";
    config.offloads = column_entry(row, "other_config", "hw-offload") == "true";
    if (column_number(row, "cur_cfg") < column_number(row, "next_cfg"))
      config.unapplied_version = column_text(row, "next_cfg");
  }
  for (const auto& [uuid, row] : table_named(tables, "Bridge")) {
    BridgeConfig bridge = read_bridge(row, tables);
    const std::string name = bridge.name;
    // ovs-vswitchd refuses such a name too, as it becomes part of a path.
    if (name.empty() || name.find('/') != std::string::npos) continue;
    for (const InterfaceConfig& interface : bridge.interfaces) config.bridge_of[interface.name] = name;
    config.bridges[name] = std::move(bridge);
  }
  return config;
}

std::set<std::string> bridges_in_reach(const SwitchConfig& config, const std::vector<std::string>& starts) {
  std::set<std::string> reached;
  bool has_met_tunnel = false;
  for (std::vector<std::string> next = starts; !next.empty();) {
    const auto bridge = config.bridges.find(next.back());
    next.pop_back();
    if (bridge == config.bridges.end() || !reached.insert(bridge->first).second) continue;
    for (const InterfaceConfig& interface : bridge->second.interfaces) {
      if (interface.kind == InterfaceConfig::Kind::kPatch) {
        const auto peer = config.bridge_of.find(interface.patch_peer);
        if (peer != config.bridge_of.end()) next.push_back(peer->second);
      } else if (interface.kind == InterfaceConfig::Kind::kTunnel && interface.is_userspace &&
                 !std::exchange(has_met_tunnel, true)) {
        // The routes, which can change at any time, choose the bridge that gets the wrapped frame.
        for (const auto& [name, other] : config.bridges) {
          if (other.is_userspace) next.push_back(name);
        }
      }
    }
  }
  return reached;
}

std::set<std::string> bridges_to_hook(const SwitchConfig& config, const std::vector<std::string>& watched) {
  if (!watched.empty()) return bridges_in_reach(config, watched);
  std::set<std::string> all;
  for (const auto& [name, bridge] : config.bridges) all.insert(name);
  return all;
}

}  // namespace flowproof::host
