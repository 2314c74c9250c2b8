#include "model/command.h"

#include <ranges>

namespace flowproof {

bool FlowCommand::selects(const Rule& other) const {
  if (rule.table != kAllTables && rule.table != other.table) return false;
  if (filter.strict || rule.is_approximate()) {
    // Of a match that the model lacks fields for, all we can tell is that it covers its equal.
    Rule like = rule;
    like.table = other.table;
    if (!filter.strict) like.priority = other.priority;
    if (!like.same_entry(other)) return false;
  } else if (!rule.match.covers(other.match)) {
    return false;
  }
  return ((other.cookie ^ filter.cookie) & filter.cookie_mask) == 0 &&
         (filter.out_port == port::kNone || other.actions->outputs_to(filter.out_port)) &&
         (filter.out_group == kAnyGroup || other.actions->uses_group(filter.out_group));
}

std::vector<const Rule*> selected_by(const Pipeline& pipeline, const FlowCommand& command) {
  std::vector<const Rule*> selected;
  const auto consider = [&](const Rule* rule) {
    if (rule != nullptr && command.selects(*rule)) selected.push_back(rule);
  };
  for (const auto& [id, table] : pipeline.tables()) {
    if (command.rule.table != kAllTables && command.rule.table != id) continue;
    if (command.filter.strict) {
      Rule like = command.rule;
      like.table = id;
      consider(table.find(like));
    } else {
      table.overlapping(Cube(command.rule.match), 0, consider);
    }
  }
  return selected;
}

namespace {

void put(Pipeline& pipeline, Rule rule, Delta& delta) {
  if (rule.table == kAllTables) rule.table = 0;
  auto shared = std::make_shared<const Rule>(std::move(rule));
  delta.rules.push_back({.before = pipeline.insert(shared), .after = shared});
}

template <class Predicate>
void erase_rules_if(Pipeline& pipeline, Delta& delta, const Predicate& doomed) {
  std::vector<const Rule*> rules;
  for (const auto& [id, table] : pipeline.tables()) {
    table.overlapping(Cube(), 0, [&](const Rule* rule) {
      if (doomed(*rule->actions)) rules.push_back(rule);
    });
  }
  for (const Rule* rule : rules) delta.rules.push_back({.before = pipeline.erase(rule)});
}

void carry_out(Pipeline& pipeline, const FlowCommand& command, Delta& delta) {
  using Kind = FlowCommand::Kind;
  const auto selected = command.kind == Kind::kAdd ? std::vector<const Rule*>() : selected_by(pipeline, command);
  if (command.kind == Kind::kAdd || (command.kind == Kind::kModify && selected.empty() && command.adds_if_absent)) {
    put(pipeline, command.rule, delta);
  }
  for (const Rule* rule : selected) {
    if (command.kind == Kind::kDelete) {
      delta.rules.push_back({.before = pipeline.erase(rule)});
      continue;
    }
    Rule modified = *rule;
    modified.actions = command.rule.actions;
    if (command.sets_cookie) modified.cookie = command.rule.cookie;
    put(pipeline, std::move(modified), delta);
  }
}

// The group after an insertion or removal of buckets, unless the bucket named does not exist.
std::optional<Group> edit_buckets(Group group, const GroupCommand& command) {
  const bool inserting = command.kind == GroupCommand::Kind::kInsertBuckets;
  auto& buckets = group.buckets;
  auto at = std::ranges::find(buckets, command.bucket_id, &Bucket::id);
  if (command.bucket_id == GroupCommand::kFirstBucket) {
    at = buckets.begin();
  } else if (command.bucket_id == GroupCommand::kLastBucket) {
    at = inserting || buckets.empty() ? buckets.end() : buckets.end() - 1;
  } else if (command.bucket_id == GroupCommand::kAllBuckets && !inserting) {
    buckets.clear();
    return group;
  } else if (at == buckets.end()) {
    return std::nullopt;
  }
  if (inserting) {
    buckets.insert(at, command.group.buckets.begin(), command.group.buckets.end());
  } else if (at != buckets.end()) {
    buckets.erase(at);
  }
  return group;
}

void carry_out(Pipeline& pipeline, const GroupCommand& command, Delta& delta) {
  using Kind = GroupCommand::Kind;
  const GroupId id = command.group.id;
  const Group* existing = pipeline.group(id);
  if (command.kind == Kind::kDelete) {
    std::vector<GroupId> ids;
    for (const auto& [one, group] : pipeline.groups()) {
      if (id == kAllGroups || id == one) ids.push_back(one);
    }
    if (ids.empty()) return;
    erase_rules_if(pipeline, delta, [&](const Actions& actions) {
      return actions.footprint.uses_groups && (id == kAllGroups || actions.uses_group(id));
    });
    for (const GroupId one : ids) delta.groups.push_back({.before = pipeline.erase_group(one)});
    return;
  }
  if (command.kind != Kind::kAddOrModify && (command.kind == Kind::kAdd) == (existing != nullptr)) return;
  const bool edits = command.kind == Kind::kInsertBuckets || command.kind == Kind::kRemoveBuckets;
  if (std::optional<Group> group = edits ? edit_buckets(*existing, command) : command.group) {
    auto shared = std::make_shared<const Group>(std::move(*group));
    delta.groups.push_back({.before = pipeline.set_group(shared), .after = shared});
  }
}

void carry_out(Pipeline& pipeline, const MeterDeletion& deletion, Delta& delta) {
  erase_rules_if(pipeline, delta, [&](const Actions& actions) {
    return std::ranges::any_of(actions.list, [&](const Action& action) {
      const auto* meter = action.as<action::Meter>();
      return meter != nullptr && (deletion.id == MeterDeletion::kAllMeters || deletion.id == meter->id);
    });
  });
}

}  // namespace

Delta apply(Pipeline& pipeline, const Command& command) {
  Delta delta;
  std::visit([&](const auto& one) { carry_out(pipeline, one, delta); }, command);
  return delta;
}

Delta net_effect(std::span<const Delta> deltas) {
  if (deltas.size() == 1) return deltas[0];
  Delta net;
  // Entries that are gone for now, in case they come back; an index by match finds them.
  std::map<const Rule*, size_t> current;
  std::map<TableId, Classifier> gone;
  for (const Delta& delta : deltas) {
    for (const auto& [before, after] : delta.rules) {
      const Rule* last = before ? before.get() : gone[after->table].find(*after);
      if (!before && last != nullptr) gone[last->table].erase(last);
      const auto known = current.extract(last);
      const size_t index = known ? known.mapped() : net.rules.size();
      if (!known) net.rules.push_back({.before = before});
      net.rules[index].after = after;
      current[after ? after.get() : before.get()] = index;
      if (!after) gone[before->table].insert(before.get());
    }
    for (const Delta::GroupChange& change : delta.groups) {
      const auto known = std::ranges::find_if(net.groups, [&](const Delta::GroupChange& one) {
        return (one.before || one.after) && one.id() == change.id();
      });
      known == net.groups.end() ? net.groups.push_back(change) : void(known->after = change.after);
    }
  }
  std::erase_if(net.rules, [](const Delta::RuleChange& change) { return change.before == change.after; });
  std::erase_if(net.groups, [](const Delta::GroupChange& change) { return change.before == change.after; });
  return net;
}

Delta undo(Pipeline& pipeline, const Delta& delta) {
  Delta undone;
  for (const auto& [before, after] : std::views::reverse(delta.groups)) {
    before ? pipeline.set_group(before) : pipeline.erase_group(after->id);
    undone.groups.push_back({.before = after, .after = before});
  }
  for (const auto& [before, after] : std::views::reverse(delta.rules)) {
    SharedRule gone = before ? pipeline.insert(before) : pipeline.erase(after.get());
    if (gone || before) undone.rules.push_back({.before = std::move(gone), .after = before});
  }
  return undone;
}

}  // namespace flowproof
