// The parts of the system that are users' code. Each names its states by number, starting from 0, and must be a
// function of its arguments: the model asks every question once, and only on the thread that runs the search.
#pragma once

#include <optional>

#include "modelcheck/scenario.h"

namespace flowproof::check {

struct Finding {
  enum class Kind : uint8_t {
    kViolation,
    kNote,  // worth telling, but no fault
    kCut,   // the model stopped following something, so the search is not complete
  };
  Kind kind = Kind::kViolation;
  std::string property;
  std::string cause;  // findings of one property and cause are reported once
  std::string message;

  auto operator<=>(const Finding&) const = default;
};

inline Finding violation_of(Property property, std::string message, std::string cause = {}) {
  return {.property = std::string(kPropertyNames[static_cast<size_t>(property)]),
          .cause = std::move(cause),
          .message = std::move(message)};
}
inline Finding remark(Finding::Kind kind, const std::string& message) {
  return {.kind = kind, .cause = message, .message = message};
}

struct PortSetting {
  static constexpr uint32_t kDown = 1, kNoReceive = 4, kNoFlood = 16, kNoForward = 32, kNoPacketIn = 64;
  Port number = 0;
  uint32_t config = 0;
  bool plugged = true;
  int host = -1;  // which is on it now

  bool is_up() const { return plugged && (config & kDown) == 0; }
  auto operator<=>(const PortSetting&) const = default;
};

// A rule, as the flow messages that gave it its match and its actions.
struct RuleSource {
  std::string text;
  Bytes match_from;
  Bytes actions_from;

  auto operator<=>(const RuleSource&) const = default;
};

// What makes the controller run.
struct Event {
  enum class Kind : uint8_t {
    kStart,
    kJoin,
    kPacketIn,
    kReply,  // to `request`; counters are for the controller's side to choose
    kError,
    kRuleRemoved,
    kPortStatus,
    kTimer,   // the next sleeping thread wakes
    kIdle,    // a long time passes
    kLinger,  // every sleeping thread wakes, however often it has
  };
  static constexpr uint32_t kNoBuffer = UINT32_MAX;

  Kind kind = Kind::kStart;
  uint32_t node = 0;
  Port port = 0;
  uint8_t reason = 0;  // as OpenFlow numbers those of this kind
  TableId table = 0;
  uint16_t length = 0;  // of the whole frame; in a reply, the switch's miss_send_len
  uint32_t buffer_id = kNoBuffer;
  uint64_t cookie = 0;
  uint64_t metadata = 0;
  uint64_t tunnel = 0;
  Bytes frame;
  Bytes request;
  std::string error;  // as "OFPBRC_BUFFER_UNKNOWN"
  std::vector<PortSetting> ports;
  std::vector<RuleSource> rules;
  std::vector<Bytes> groups;  // the messages that made them

  auto operator<=>(const Event&) const = default;
};

struct Timers {
  bool due = false;       // kTimer may happen
  bool idles = false;     // kIdle may
  bool sleeping = false;  // kLinger would wake something

  auto operator<=>(const Timers&) const = default;
};

struct Reaction {
  Id state = 0;
  Timers timers;                                     // in that state
  std::vector<std::pair<uint32_t, Bytes>> messages;  // each with its switch
  std::string inputs;                                // the counters and random numbers that led here
  std::vector<Finding> findings;
};

class Controller {
 public:
  virtual ~Controller() = default;
  // Every way that the event can go; at least one.
  virtual std::vector<Reaction> react(Id state, const Event& event) = 0;
  // One packet for each path through the packet-in handlers.
  virtual std::vector<Outgoing> discover(Id state, size_t host, Place place) = 0;
  // For the strategy flow-ir.
  virtual bool same_flow(const Bytes& frame, const Bytes& other) = 0;
};

// One thing that happened in a transition. Stories are told from these, and users' properties watch them.
struct Observation {
  enum class Kind : uint8_t {
    kSent,  // these two at a host
    kReceived,
    kArrived,  // these at a switch
    kForwarded,
    kDropped,
    kRaised,     // `subject` is an event
    kApplied,    // `subject` is a message
    kRuleAdded,  // `subject` is an entry
    kRuleRemoved,
    kHandling,   // these at the controller; `subject` is an event
    kCommanded,  // `subject` is a message
    kHandled,
    kMishap,  // at a switch's port
  };
  Kind kind = Kind::kSent;
  uint32_t node = 0;
  Port port = 0;
  Id packet = 0;  // 0 for none
  Id subject = 0;
  std::string detail;

  auto operator<=>(const Observation&) const = default;
};

// What a property sees of the whole system.
struct View {
  Id application = 0;
  std::vector<Id> switches;

  auto operator<=>(const View&) const = default;
};

class Catalog;

// Users' own properties, all together.
class Watcher {
 public:
  struct Interests {
    uint32_t kinds = 0;  // a bit for each kind of observation
    bool steps = false;
    bool quiet = false;
  };
  struct Verdict {
    Id state = 0;
    std::vector<Finding> findings;
  };

  virtual ~Watcher() = default;
  virtual Interests interests() const = 0;
  virtual Verdict observe(Id state, const Catalog& catalog, const std::vector<Observation>& observations) = 0;
  virtual Verdict inspect(Id state, const Catalog& catalog, const View& view, bool quiet) = 0;
};

}  // namespace flowproof::check
