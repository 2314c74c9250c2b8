// Flow and group messages, and what the OpenFlow specification says that they do to a pipeline.
#pragma once

#include <variant>

#include "model/pipeline.h"

namespace flowproof {

// Picks rules, for a modify, a delete or a statistics request.
struct RuleFilter {
  bool strict = false;
  uint64_t cookie = 0;
  uint64_t cookie_mask = 0;
  Port out_port = port::kNone;
  GroupId out_group = kAnyGroup;
};

struct FlowCommand {
  enum class Kind : uint8_t { kAdd, kModify, kDelete };
  Kind kind = Kind::kAdd;
  Rule rule;  // its table may be kAllTables; a delete has no actions
  RuleFilter filter;
  bool sets_cookie = false;     // a modify also replaces the cookie
  bool adds_if_absent = false;  // a modify that finds nothing is an add, as before OpenFlow 1.2

  // Whether this modify or delete applies to `other`.
  bool selects(const Rule& other) const;
};

struct GroupCommand {
  enum class Kind : uint8_t { kAdd, kModify, kAddOrModify, kDelete, kInsertBuckets, kRemoveBuckets };
  static constexpr uint32_t kFirstBucket = 0xfffffffd;
  static constexpr uint32_t kLastBucket = 0xfffffffe;
  static constexpr uint32_t kAllBuckets = 0xffffffff;
  Kind kind = Kind::kAdd;
  Group group;
  uint32_t bucket_id = kAllBuckets;
};

// Deleting a meter deletes the rules that use it.
struct MeterDeletion {
  static constexpr uint32_t kAllMeters = 0xffffffff;
  uint32_t id = 0;
};

using Command = std::variant<FlowCommand, GroupCommand, MeterDeletion>;

// What a command did. An entry that was added has no `before`; one that was deleted has no `after`.
struct Delta {
  struct RuleChange {
    SharedRule before, after;
    const Rule& entry() const { return after ? *after : *before; }
    // False if only its cookie or timeouts are new.
    bool changes_forwarding() const { return !before || !after || !before->actions->same_as(*after->actions); }
  };
  struct GroupChange {
    SharedGroup before, after;
    GroupId id() const { return (after ? after : before)->id; }
  };
  std::vector<RuleChange> rules;
  std::vector<GroupChange> groups;

  bool empty() const { return rules.empty() && groups.empty(); }
};

// The rules that a modify or delete applies to.
std::vector<const Rule*> selected_by(const Pipeline& pipeline, const FlowCommand& command);
// A command that every switch must refuse, such as adding a group twice, changes nothing.
Delta apply(Pipeline& pipeline, const Command& command);
// What several deltas did together: each entry once, and none that ended as it began.
Delta net_effect(std::span<const Delta> deltas);
// Takes back the latest delta that is still in force, and returns what that did.
Delta undo(Pipeline& pipeline, const Delta& delta);

}  // namespace flowproof
