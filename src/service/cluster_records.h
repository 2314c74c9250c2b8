// What instances tell each other of themselves and of their switches. On the wire these are versioned JSON.
#pragma once

#include <variant>

#include "network/network.h"

namespace flowproof {

struct MemberRecord {
  InstanceId instance = 0;
  bool leaving = false;
  std::map<DatapathId, unsigned> colours;
  uint64_t tag_epoch = 0;
  std::vector<std::vector<uint64_t>> tag_values;
};

struct SwitchRecord {
  struct Link {
    Port port = 0;
    DatapathId peer = 0;
    Port peer_port = 0;
    bool up = false;
  };
  InstanceId instance = 0;
  DatapathId id = 0;
  uint64_t claim = 0;  // higher for a later connection
  bool connected = false;
  bool watching = false;  // if not, the rest is empty but for the name and the changes
  bool settled = false;
  uint64_t changes = 0;  // that came through this instance while it was not watching
  std::string name;
  uint8_t openflow = openflow::kVersion13;
  unsigned colour = 0;
  std::vector<Port> ports;
  std::vector<Link> links;
  std::vector<OwnRule> own_rules;
  std::vector<SharedRule> top_rules;  // the controller's, that compete with those
};

std::string encode_record(const MemberRecord& record);
std::string encode_record(const SwitchRecord& record);
// Neither, if the text is malformed or of another version.
std::variant<std::monostate, MemberRecord, SwitchRecord> decode_record(std::string_view text);

std::string instance_text(InstanceId instance);

}  // namespace flowproof
