// An Open vSwitch as OpenFlow 1.3 shows it. It lists one pipeline and forwards by another, so a test can part the two.
#pragma once

#include "openflow/flow_monitor.h"
#include "support/switch_messages.h"
#include "support/tables.h"

namespace flowproof::testing {

// What the flow monitor sends. A rule is needed for kAdded, kModified and kRemoved.
Bytes flow_update(openflow::FlowUpdate::Kind kind, const std::string& rule = {});

class ScriptedSwitch {
 public:
  // With ports 1 to kPorts, called "tap1" and so on.
  explicit ScriptedSwitch(uint64_t datapath_id);

  Pipeline listed;
  Pipeline real;
  std::map<Port, std::string> port_names;
  bool has_flow_monitor = true;
  bool refuses_changes = false;
  bool ignores_changes = false;  // it lists them, and forwards as before
  uint64_t packet_count = 0;     // of every rule
  size_t table_readings = 0;
  size_t packet_ins = 0;

  // The owner takes these away.
  std::vector<Bytes> unasked;
  std::vector<std::pair<Port, Bytes>> sent;

  // Returns the replies. `is_watcher`: it comes on the connection that the flow monitor writes to.
  std::vector<Bytes> take(ByteView message, bool is_watcher = true);
  void receive(Port in_port, ByteView frame);

  // As `ovs-ofctl` would.
  void change(const std::string& command);
  void set_group(const std::string& text);
  void add_port(Port number, const std::string& name);
  void delete_port(Port number);
  // Changes how it forwards, and not what it lists.
  void corrupt(const std::string& command) { apply(real, openflow::parse_flow(command)); }

 private:
  Bytes answer_multipart(ByteView request);
  void carry_out(const Command& command, bool by_watcher);
  Bytes port_record(Port number) const;
  void tell_of_port(uint8_t reason, Port number);

  uint64_t id_;
  std::map<GroupId, Bytes> group_records_;
  bool is_watched_ = false;
};

}  // namespace flowproof::testing
