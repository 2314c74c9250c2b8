#include "host/ovsdb_session.h"

#include <nlohmann/json.hpp>

#include "base/text.h"

namespace flowproof::host {
namespace {

using RpcValue = nlohmann::json;

constexpr const char* kDatabaseName = "Open_vSwitch";
constexpr size_t kLongestRpcMessage = size_t{32} << 20;
constexpr size_t kDeepestRpcMessage = 32;
constexpr size_t kMostTableRows = 200'000;

// No statistics: they change all the time, and every update holds probes back.
constexpr std::pair<const char*, std::string_view> kWantedColumns[] = {
    {"Open_vSwitch", "other_config cur_cfg next_cfg"},
    {"Bridge", "name datapath_id datapath_type ports controller fail_mode protocols mirrors stp_enable rstp_enable"},
    {"Port", "name interfaces protected lacp status rstp_status"},
    {"Interface",
     "name type ofport options ifindex mac_in_use ingress_policing_rate ingress_policing_kpkts_rate cfm_mpid bfd lldp"},
    {"Controller", "target type is_connected"},
    {"Mirror", "name output_port output_vlan"},
};

std::string rpc_request(const char* method, const RpcValue& parameters) {
  return RpcValue{{"id", method}, {"method", method}, {"params", parameters}}.dump();
}

// The server refuses the whole request for one column that its schema is too old to have.
std::string monitor_request(const RpcValue& schema) {
  RpcValue tables = RpcValue::object();
  for (const auto& [table, columns] : kWantedColumns) {
    const RpcValue& known = schema.at("tables").at(table).at("columns");
    for (const std::string_view column : split(columns, " ")) {
      if (known.contains(column)) tables[table]["columns"].push_back(column);
    }
  }
  return rpc_request("monitor", RpcValue::array({kDatabaseName, nullptr, tables}));
}

// The tags of sets, maps and UUIDs are left out.
void append_atoms(std::vector<std::string>& atoms, const RpcValue& value) {
  if (!value.is_array()) {
    atoms.push_back(value.is_string() ? value.get<std::string>() : value.dump());
  } else if (value.at(0) == "map") {
    for (const RpcValue& pair : value.at(1)) {
      append_atoms(atoms, pair.at(0));
      append_atoms(atoms, pair.at(1));
    }
  } else if (value.at(0) == "set") {
    for (const RpcValue& member : value.at(1)) append_atoms(atoms, member);
  } else {
    append_atoms(atoms, value.at(1));
  }
}

bool apply_row_updates(DatabaseTables& tables, const RpcValue& updates) {
  if (!updates.is_object()) return false;
  for (const auto& [name, columns] : kWantedColumns) {
    if (!updates.contains(name)) continue;
    DatabaseTable& table = tables[name];
    for (const auto& [uuid, update] : updates[name].get_ref<const RpcValue::object_t&>()) {
      table.erase(uuid);
      if (!update.contains("new")) continue;
      if (table.size() == kMostTableRows) return false;
      DatabaseRow& row = table[uuid];
      for (const auto& [column, value] : update["new"].get_ref<const RpcValue::object_t&>())
        append_atoms(row[column], value);
    }
  }
  return true;
}

}  // namespace

OvsdbSession::OvsdbSession() : output_(rpc_request("get_schema", RpcValue::array({kDatabaseName}))) {}

// Nothing marks a message's end but its last brace.
bool OvsdbSession::receive(std::string_view bytes) {
  for (const char letter : bytes) {
    if (message_.empty() && letter != '{') {
      if (std::string_view(" \t\r\n").find(letter) == std::string_view::npos) return false;
      continue;
    }
    if (message_.size() == kLongestRpcMessage) return false;
    message_ += letter;
    if (is_in_string_) {
      is_in_string_ = is_escaped_ || letter != '"';
      is_escaped_ = !is_escaped_ && letter == '\\';
    } else if (letter == '"') {
      is_in_string_ = true;
    } else if (letter == '{' || letter == '[') {
      if (++depth_ > kDeepestRpcMessage) return false;
    } else if ((letter == '}' || letter == ']') && --depth_ == 0) {
      if (!handle_message()) return false;
      message_.clear();
    }
  }
  return true;
}

bool OvsdbSession::handle_message() {
  try {
    RpcValue message = RpcValue::parse(message_);
    const RpcValue method = message["method"];
    const RpcValue id = message["id"];
    if (method == "echo") {
      output_ += RpcValue{{"id", id}, {"result", message["params"]}, {"error", nullptr}}.dump();
    } else if (method == "update") {
      if (!is_filled_ || !apply_row_updates(tables_, message["params"].at(1))) return false;
      has_changed_ = true;
    } else if (id == "get_schema") {
      output_ += monitor_request(message["result"]);
    } else if (id == "monitor") {
      if (!apply_row_updates(tables_, message["result"])) return false;
      is_filled_ = has_changed_ = true;
    }
    return method != "monitor_canceled";
  } catch (const RpcValue::exception&) {
    return false;
  }
}

}  // namespace flowproof::host
