// What passes between the relays, which forward messages, and the monitor, which thinks about them. They may run on
// different threads, so that forwarding never waits on a search.
#pragma once

#include <vector>

#include "base/bytes.h"
#include "base/time.h"
#include "model/rule.h"

namespace flowproof {

using ConnectionId = uint64_t;

// The cookie of our own rules: "flowprf" and a version.
constexpr uint64_t kOwnCookie = 0x666c6f7770726601;

// What our own connections to Open vSwitch call themselves. Real controllers have the id 0.
constexpr uint16_t kOwnControllerId = 0x4650;

// Our requests carry one of these in place of an xid, and the relay keeps them apart from the controller's.
namespace token {
constexpr uint32_t kFeatures = 1;
constexpr uint32_t kDescription = 2;
constexpr uint32_t kPorts = 3;
constexpr uint32_t kGroups = 4;
constexpr uint32_t kExtendedFlows = 5;
constexpr uint32_t kFlows = 6;
constexpr uint32_t kEndOfReadBack = 7;
constexpr uint32_t kPacket = 8;
constexpr uint32_t kOwnRule = 9;
constexpr uint32_t kOwnCounters = 10;
constexpr uint32_t kIgnored = 11;
constexpr uint32_t kFirstFree = 16;
constexpr uint32_t kLimit = 1 << 19;
}  // namespace token

// Goes with a change that we make for an update, so that its fate can be told to whoever asked.
struct Ticket {
  uint64_t number = 0;  // 0 for the controller's changes
  bool trusts_barrier = false;
};

// Which message a change came in.
struct Origin {
  ConnectionId connection = 0;
  uint64_t sequence = 0;
  Time arrived;
  Ticket ticket;
};

// From a relay. Changes, the controller's and those with a ticket, are numbered from 1 on each connection.
struct Notice {
  enum class Kind : uint8_t {
    kOpened,  // the tables are being read back; `message` holds the version, and 1 if there is no controller. May recur
    kClosed,
    kReply,        // to a request of ours
    kChange,       // from the controller, and already forwarded
    kGatedChange,  // from the controller, and held for a moment, until kPass
    kForced,       // changes up to `sequence` were forwarded without waiting any longer
    kHoldExpired,  // a barrier reply was let go, though not all before it was confirmed
    kError,        // the switch refused something of the controller's, or a change with a ticket
    kStatus,       // ports, roles, removed flows; if asked for, flow updates and the controller's packet-outs
    kCaught,       // a packet-in that is ours, or that one of our rules sent
    kNotReplaced,  // a kReplace came too late
    kDeclined,     // a kSendIfCurrent came too late; `sequence` is its token
  };
  Kind kind = Kind::kReply;
  ConnectionId connection = 0;
  Time time;
  uint64_t sequence = 0;
  Bytes message;
  Ticket ticket;
};

// To a relay.
struct Order {
  enum class Kind : uint8_t {
    kSend,           // to the switch
    kSendIfCurrent,  // only if no change after `sequence` has been forwarded, which it might undo
    // Takes its place among the controller's changes, and comes back as a kGatedChange. A barrier follows it, with
    // `sequence` as its token.
    kChange,
    kToController,
    kGate,        // `sequence` is 1 or 0: whether to hold changes until kPass
    kPass,        // forward changes up to `sequence`
    kQueue,       // hold change `sequence` for longer
    kReplace,     // forward `message` in place of change `sequence`, if that is still held
    kConfirmed,   // every change up to `sequence` is in the data plane, as far as we will ever know
    kOwnRules,    // the rules of ours that the switch may have
    kStandAside,  // for good: hold nothing any more
    kReadBack,    // start afresh
    kDial,        // for no relay yet: connect to the Unix socket whose path is `message`, unless that is connected
  };
  Kind kind = Kind::kSend;
  ConnectionId connection = 0;
  uint64_t sequence = 0;
  Bytes message;
  std::vector<Rule> rules;
  Ticket ticket;
};

}  // namespace flowproof
