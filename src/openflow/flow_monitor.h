// Open vSwitch's flow monitor, by which a connection hears of the changes that others make.
#pragma once

#include "openflow/wire.h"

namespace flowproof::openflow {

struct FlowUpdate {
  enum class Kind : uint8_t {
    kAdded,
    kModified,
    kRemoved,
    kUntold,  // something has changed, and the message does not say what
    kOwn,     // likewise, by a message on this connection
    kPaused,  // the switch has fallen behind, and keeps some updates back until kResumed
    kResumed,
    kGroups,  // another connection has changed a group or a meter
  };
  Kind kind = Kind::kUntold;
  Rule rule;  // for the first three
};

// Asks for every later change of every table.
Bytes encode_flow_monitor_request(uint8_t version);
// Asks to be told when another connection changes a group or a meter.
Bytes encode_group_watch_request(uint8_t version);
// Empty for a message of another kind.
// Before OpenFlow 1.3 an update lacks the rule's instructions, so it is only kUntold.
std::vector<FlowUpdate> decode_flow_updates(ByteView message, ActionCache& cache);

}  // namespace flowproof::openflow
