// Flows and groups as ovs-ofctl spells them.
#pragma once

#include <map>
#include <string>
#include <unordered_map>

#include "model/command.h"

namespace flowproof::openflow {

// The names that a text uses for ports and tables.
class Names {
 public:
  struct Maps;

  Names() = default;
  Names(std::map<Port, std::string> ports, std::map<TableId, std::string> tables);

  const std::map<Port, std::string>& ports() const { return ports_; }
  const std::map<TableId, std::string>& tables() const { return tables_; }
  const Maps* maps() const { return maps_.get(); }

 private:
  std::map<Port, std::string> ports_;
  std::map<TableId, std::string> tables_;
  std::shared_ptr<const Maps> maps_;
};

// Lets rules that act alike share their actions. One thread at a time, and with one set of names.
using ActionCache = std::unordered_map<std::string, SharedActions>;

// A line as `ovs-ofctl add-flows` takes it, with or without "add", "modify_strict" and so on in front.
// These three throw Error with the cause. `dropped_fields` is set if a field was ignored for lack of its protocol.
FlowCommand parse_flow(const std::string& text, const Names& names, ActionCache& cache, bool* dropped_fields = nullptr);
FlowCommand parse_flow(const std::string& text);
Group parse_group(const std::string& text, const Names& names = {});

// Without the priority; empty for a rule that matches everything.
std::string match_text(const Rule& rule, const Names& names = {});
std::string match_text(const Match& match);
// The same, always by the library: the plain twin of the quick way for common matches.
std::string library_match_text(const Match& source, const Names& names = {});
// "table=1,priority=5,ip": what identifies the entry in a strict command.
std::string entry_text(const Rule& rule, const Names& names = {});
// The whole rule, cookie and timeouts included, as add-flows takes it.
std::string flow_text(const Rule& rule, const Names& names = {});
std::string group_text(const Group& group);
// The fields of a packet that are not zero.
std::string header_text(const Header& header);
// Its tunnel fields that are not zero, as "tun_id=0x5,tun_dst=10.0.0.1".
std::string tunnel_text(const Header& header);
// "7", "LOCAL", "CONTROLLER", or the port's name.
std::string port_text(Port port, const Names& names = {});

bool is_field_name(std::string_view word);
bool is_reserved_port_name(std::string_view word);

}  // namespace flowproof::openflow
