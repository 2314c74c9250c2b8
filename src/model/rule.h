#pragma once

#include <memory>
#include <string>
#include <vector>

#include "model/action.h"

namespace flowproof {

// For a match that `Match` alone cannot print or tell from another.
struct MatchNote {
  std::string text;
  // If set, the first field that the model lacks. The rule's `match` is then wider than the real one.
  std::string unsupported_field;
};

struct Rule {
  Match match;
  SharedActions actions;
  std::shared_ptr<const MatchNote> note;
  uint64_t cookie = 0;
  uint32_t line = 0;  // from 1, if it came from a file
  uint16_t priority = 0;
  uint16_t idle_timeout = 0;
  uint16_t hard_timeout = 0;
  TableId table = 0;

  bool is_approximate() const { return note && !note->unsupported_field.empty(); }
  bool expires() const { return idle_timeout != 0 || hard_timeout != 0 || actions->ends_with_connection(); }
  // Whether a switch would take the two for one flow entry.
  bool same_entry(const Rule& other) const {
    return table == other.table && priority == other.priority && match == other.match &&
           is_approximate() == other.is_approximate() && (!is_approximate() || note->text == other.note->text);
  }
};

// Rules in a pipeline never change: a modification makes a new one. So a rule's address is its identity.
using SharedRule = std::shared_ptr<const Rule>;
using RuleSpan = std::span<const Rule* const>;

struct Bucket {
  SharedActions actions;
  uint32_t id = 0;
  uint16_t weight = 1;
  Port watch_port = port::kNone;
  GroupId watch_group = kAnyGroup;
};

enum class GroupType : uint8_t { kAll, kSelect, kIndirect, kFastFailover };

struct Group {
  GroupId id = 0;
  GroupType type = GroupType::kAll;
  std::vector<Bucket> buckets;
  uint32_t line = 0;
};
using SharedGroup = std::shared_ptr<const Group>;

}  // namespace flowproof
