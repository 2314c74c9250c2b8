// Every value that a state is made of, stored once and named by number. A state is then a few words, and what a
// component does can be remembered by the numbers of its state and its input.
//
// Several threads may use a catalog only while it is frozen. Whatever would add to it then throws Unknown instead.
#pragma once

#include <boost/container/small_vector.hpp>
#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <map>
#include <set>

#include "model/rule.h"
#include "modelcheck/application.h"

namespace flowproof::check {

struct Unknown {};

constexpr uint64_t pair_of(Id high, Id low) { return uint64_t{high} << 32 | low; }

// Number 0 is the default value.
template <class Value>
class Interner {
 public:
  explicit Interner(const bool& frozen) : frozen_(frozen) { add(Value{}); }

  Id add(const Value& value) {
    auto found = ids_.lower_bound(value);
    if (found != ids_.end() && !(value < found->first)) return found->second;
    if (frozen_) throw Unknown{};
    found = ids_.emplace_hint(found, value, static_cast<Id>(values_.size()));
    values_.push_back(&found->first);
    return found->second;
  }
  const Value& operator[](Id id) const { return *values_[id]; }

 private:
  const bool& frozen_;
  std::map<Value, Id> ids_;
  std::vector<const Value*> values_;
};

// The results of a function. They never move.
template <class Result>
class Memo {
 public:
  explicit Memo(const bool& frozen) : frozen_(frozen) {}

  template <class Compute>
  const Result& get(uint64_t key, const Compute& compute) {
    if (const auto found = known_.find(key); found != known_.end()) return *found->second;
    if (frozen_) throw Unknown{};
    const Result& result = results_.emplace_back(compute());
    known_.emplace(key, &result);
    return result;
  }
  size_t size() const { return results_.size(); }

 private:
  const bool& frozen_;
  boost::unordered_flat_map<uint64_t, const Result*> known_;
  std::deque<Result> results_;
};

// First-in, first-out channels. Number 0 is the empty one.
class Queues {
 public:
  explicit Queues(const bool& frozen) : contents_(frozen), pushed_(frozen) {}

  Id add(const std::vector<Id>& items);
  const std::vector<Id>& items(Id queue) const { return contents_[queue]; }
  Id front(Id queue) const { return links_[queue].front; }
  Id pop(Id queue) const { return links_[queue].rest; }
  Id push(Id queue, Id item) {
    return pushed_.get(pair_of(queue, item), [&] {
      std::vector<Id> longer = items(queue);
      longer.push_back(item);
      return add(longer);
    });
  }

 private:
  struct Link {
    Id front = 0;
    Id rest = 0;
  };
  Interner<std::vector<Id>> contents_;
  std::vector<Link> links_{1};
  Memo<Id> pushed_;
};

// One copy of a frame, with what the properties must remember of it. What no chosen property reads stays zero.
struct Packet {
  Id frame = 0;
  uint16_t serial = 0;  // see serial_of(); 0 if the controller made it
  uint64_t flow = 0;
  std::vector<Place> trail;  // where it has entered switches, sorted
  uint8_t laps = 0;
  uint8_t bounces = 0;  // trips to the controller since it last crossed a link
  uint8_t round = 0;    // see Letter
  bool owed = false;
  bool is_answer = false;
  bool tagged = false;  // it had a VLAN tag when it was sent
  bool seen_by_controller = false;
  bool acknowledges = false;  // its sender had received a packet of its flow
  bool late = false;          // its sender knew that the flow had been delivered both ways

  auto operator<=>(const Packet&) const = default;
};
// An answer's is one more than its request's.
constexpr uint16_t serial_of(size_t host, size_t count) { return static_cast<uint16_t>((host << 8 | count) << 1); }
// "h1#2", or "the answer to h1#2".
std::string packet_name(const Scenario& scenario, uint16_t serial);

// An item on a control channel.
struct Letter {
  Id content = 0;  // a message on the way down, an event on the way up
  Id packet = 0;   // that it carries
  // How many runs of the controller, each set off by the one before, led to it. Limiting this ends every run.
  uint8_t round = 0;

  auto operator<=>(const Letter&) const = default;
};

// Rules and groups are told apart by their text, so tables that were filled in different orders are one.
struct Entry {
  RuleSource source;
  SharedRule rule;
  bool reports_removal = false;

  bool operator<(const Entry& other) const {
    return std::tie(source.text, reports_removal) < std::tie(other.source.text, other.reports_removal);
  }
};
struct GroupEntry {
  std::string text;
  SharedGroup group;
  Bytes message;

  bool operator<(const GroupEntry& other) const { return text < other.text; }
};
struct Tables {
  std::vector<Id> entries;  // in the order of their text
  std::map<GroupId, Id> groups;
  std::vector<PortSetting> ports;
  uint16_t miss_length = 128;

  auto operator<=>(const Tables&) const = default;
};
struct SwitchState {
  struct Buffered {
    Id packet = 0;
    Port in_port = 0;
    auto operator<=>(const Buffered&) const = default;
  };
  Id tables = 0;
  std::map<uint32_t, Buffered> buffers;

  auto operator<=>(const SwitchState&) const = default;
};

struct HostState {
  uint8_t moves = 0;
  uint8_t sent = 0;
  uint8_t unanswered = 0;
  uint8_t answers = 0;
  std::map<uint32_t, uint64_t> neighbours;  // by ARP
  std::set<uint64_t> heard;                 // flows
  std::set<uint64_t> established;

  auto operator<=>(const HostState&) const = default;
};

struct ControllerState {
  Id application = 0;
  Timers timers;
  // Packets that came without a buffer and did not go straight out again: the application may have kept them.
  std::vector<Id> kept;

  auto operator<=>(const ControllerState&) const = default;
};

// The deliveries that the network owes. The sets only grow, so entries made by different components commute.
struct Ledger {
  std::set<uint64_t> owed;  // serial numbers, or pairs of IP addresses for ARP
  std::set<uint64_t> settled;
  std::set<uint64_t> excused_by_move;
  Mishaps used;
  uint8_t lingered = 0;
  bool joined = false;
  bool after_move = false;  // these two until the network has calmed down
  bool after_failure = false;
  bool disturbed = false;  // a rule has expired, a host has moved or a link has failed

  auto operator<=>(const Ledger&) const = default;
};
struct LedgerEntry {
  std::set<uint64_t> owed;
  std::set<uint64_t> settled;
  bool sends = false;

  auto operator<=>(const LedgerEntry&) const = default;
};

// One way that a step of one component can go.
struct Effect {
  Id next = 0;
  Id entry = 0;
  Id observations = 0;
  boost::container::small_vector<std::pair<uint32_t, Id>, 2> pushes;  // slots and items
  std::vector<Id> findings;
};
using Effects = std::vector<Effect>;

class Catalog {
 public:
  Catalog() = default;
  Catalog(const Catalog&) = delete;
  Catalog& operator=(const Catalog&) = delete;

  bool frozen = false;
  Queues queues{frozen};
  Interner<Bytes> bytes{frozen};  // frames and messages
  Interner<Outgoing> outgoing{frozen};
  Interner<Packet> packets{frozen};
  Interner<Event> events{frozen};
  Interner<Letter> letters{frozen};
  Interner<Entry> entries{frozen};
  Interner<GroupEntry> groups{frozen};
  Interner<Tables> tables{frozen};
  Interner<SwitchState> switches{frozen};
  Interner<HostState> hosts{frozen};
  Interner<ControllerState> controllers{frozen};
  Interner<Ledger> ledgers{frozen};
  Interner<LedgerEntry> ledger_entries{frozen};
  Interner<Finding> findings{frozen};
  Interner<std::vector<Observation>> observations{frozen};
  Interner<View> views{frozen};

  const Bytes& frame_of(Id packet) const { return bytes[packets[packet].frame]; }
};

// Gathers an effect.
class Draft {
 public:
  explicit Draft(Catalog& catalog) : catalog_(catalog) {}

  LedgerEntry entry;

  void push(uint32_t slot, Id item) { effect_.pushes.emplace_back(slot, item); }
  void observe(Observation observation) { observations_.push_back(std::move(observation)); }
  void find(const Finding& finding) { effect_.findings.push_back(catalog_.findings.add(finding)); }
  Effect finish(Id next);

 private:
  Catalog& catalog_;
  Effect effect_;
  std::vector<Observation> observations_;
};

}  // namespace flowproof::check
