// The faults that are open, whichever check found them. Each `fault` event is made here, and so is its `recovered`.
#pragma once

#include <map>
#include <set>

#include "network/event.h"

namespace flowproof {

struct Switch;

// 0 names no fault.
using FaultId = uint64_t;

enum class FaultKind : uint8_t { kMissing, kPriority, kWrongAction, kLink, kPath, kCache };
constexpr size_t kFaultKinds = 6;
std::string_view name_of(FaultKind kind);

// Why a fault is over.
enum class Recovery : uint8_t {
  kWorksAgain,
  kTookEffect,
  kListedAgain,
  kGoesRight,
  kNoStrays,
  kEntryRight,
  kRuleChanged,
  kNotExpected,
  kNoProbe,
  kPortGone,
  kSwitchGone,
  kHandedOver,
};
std::string_view describe(Recovery recovery);

struct Fault {
  FaultKind kind = FaultKind::kMissing;
  const Switch* at = nullptr;
  const Switch* far = nullptr;  // the other end of a link
  SharedRule rule;              // that it blames, if any
  std::string subject;          // what the line about its recovery opens with, as "link s1:1 s2:3"
  Json fields;                  // of its events, after "kind"
};

class FaultTable {
 public:
  struct Entry : Fault {
    PublishedLine line;  // of its `fault` event
  };
  struct Tally {
    size_t open = 0;
    size_t found = 0;
  };

  explicit FaultTable(std::vector<Event>& events) : events_(events) {}

  FaultId open(Fault fault, const std::string& summary);
  // Does nothing for a fault that is closed already.
  void close(FaultId id, Recovery why);
  // All that involve the switch. The checks that opened them find out by is_open().
  void close_all(const Switch& at, Recovery why);
  // The switch is about to be destroyed.
  void forget(const Switch& at);
  bool is_open(FaultId id) const { return open_.contains(id); }

  const std::map<FaultId, Entry>& entries() const { return open_; }
  size_t found() const { return last_id_; }
  // By kind.
  std::array<Tally, kFaultKinds> tallies(const Switch& at) const;
  // The rules of its pipeline that an open fault blames.
  std::set<const Rule*> blamed(const Switch& at) const;

 private:
  std::vector<Event>& events_;
  std::map<FaultId, Entry> open_;
  std::map<const Switch*, std::array<Tally, kFaultKinds>> tallies_;
  FaultId last_id_ = 0;
};

// The fields of its `fault` event.
Json to_json(const Fault& fault);

}  // namespace flowproof
