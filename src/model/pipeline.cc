#include "model/pipeline.h"

#include <boost/unordered/unordered_flat_set.hpp>
#include <set>

#include "base/parallel.h"

namespace flowproof {

std::vector<SharedRule> Pipeline::load(std::span<const SharedRule> rules, unsigned threads) {
  tables_.clear();
  owned_.clear();
  conjunctive_.fill(0);
  std::array<std::vector<const Rule*>, 256> by_table;
  for (const SharedRule& rule : rules) by_table[rule->table].push_back(rule.get());

  const auto take_ownership = [&] {
    boost::unordered_flat_set<std::pair<TableId, const Actions*>> noted;
    owned_.reserve(rules.size());
    for (const SharedRule& rule : rules) {
      owned_.emplace(rule.get(), rule);
      conjunctive_[rule->table] += static_cast<uint32_t>(rule->actions->conjunctive);
      if (noted.emplace(rule->table, rule->actions.get()).second) graph_.note_rule(rule->table, *rule->actions);
    }
    graph_.refresh();
  };
  std::vector<const Rule*> duplicates;
  const auto index = [&] {
    for (size_t id = 0; id < by_table.size(); ++id) {
      if (by_table[id].empty()) continue;
      const std::vector<const Rule*> more = tables_[static_cast<TableId>(id)].load(std::move(by_table[id]), threads);
      duplicates.insert(duplicates.end(), more.begin(), more.end());
    }
  };
  parallel_for(2, threads, [&](size_t job) { job == 0 ? index() : take_ownership(); });

  std::vector<SharedRule> replaced;
  replaced.reserve(duplicates.size());
  for (const Rule* rule : duplicates) replaced.push_back(erase(rule));
  return replaced;
}

SharedRule Pipeline::insert(SharedRule rule) {
  SharedRule replaced = erase(find(*rule));
  tables_[rule->table].insert(rule.get());
  conjunctive_[rule->table] += static_cast<uint32_t>(rule->actions->conjunctive);
  if (graph_.note_rule(rule->table, *rule->actions)) graph_.refresh();
  const Rule* address = rule.get();
  owned_.emplace(address, std::move(rule));
  return replaced;
}

SharedRule Pipeline::erase(const Rule* rule) {
  SharedRule erased = share(rule);
  if (!erased) return nullptr;
  owned_.erase(rule);
  tables_[rule->table].erase(rule);
  conjunctive_[rule->table] -= static_cast<uint32_t>(rule->actions->conjunctive);
  return erased;
}

SharedRule Pipeline::share(const Rule* rule) const {
  const auto found = owned_.find(rule);
  return found == owned_.end() ? nullptr : found->second;
}

const Classifier& Pipeline::table(TableId id) const {
  static const Classifier kEmpty;
  const auto found = tables_.find(id);
  return found == tables_.end() ? kEmpty : found->second;
}

std::vector<const Rule*> Pipeline::rules() const {
  std::vector<const Rule*> all;
  for (const auto& [id, classifier] : tables_) std::ranges::copy(classifier.all(), std::back_inserter(all));
  return all;
}

SharedGroup Pipeline::set_group(SharedGroup group) {
  bool grew = false;
  for (const Bucket& bucket : group->buckets) grew |= graph_.note_bucket(*bucket.actions);
  if (grew) graph_.refresh();
  std::swap(groups_[group->id], group);
  return group;
}

SharedGroup Pipeline::erase_group(GroupId id) {
  auto node = groups_.extract(id);
  return node ? std::move(node.mapped()) : nullptr;
}

const Group* Pipeline::group(GroupId id) const {
  const auto found = groups_.find(id);
  return found == groups_.end() ? nullptr : found->second.get();
}

bool Pipeline::is_live(const Group& group, const Bucket& bucket, int depth) const {
  // Groups may watch each other in a circle.
  constexpr int kMaxDepth = 4;
  if (depth > kMaxDepth || (group.type == GroupType::kSelect && bucket.weight == 0)) return false;
  if (bucket.watch_port == port::kNone && bucket.watch_group == kAnyGroup) return true;
  if (bucket.watch_port == port::kController) return true;
  if (const auto found = ports.find(bucket.watch_port); found != ports.end() && found->second.live) return true;
  const Group* watched = this->group(bucket.watch_group);
  return watched != nullptr &&
         std::ranges::any_of(watched->buckets, [&](const Bucket& one) { return is_live(*watched, one, depth + 1); });
}

std::vector<Port> named_ports(std::span<const SharedRule> rules, std::span<const SharedGroup> groups) {
  boost::unordered_flat_set<Port> ports;
  boost::unordered_flat_set<const Actions*> programs;
  for (const SharedRule& rule : rules) {
    if (rule->match.mask(field::kInPort) != 0) ports.insert(static_cast<Port>(rule->match.value(field::kInPort)));
    programs.insert(rule->actions.get());
  }
  for (const SharedGroup& group : groups) {
    for (const Bucket& bucket : group->buckets) {
      ports.insert(bucket.watch_port);
      programs.insert(bucket.actions.get());
    }
  }
  // A constant loaded into a field that some rule outputs to names a port too.
  std::set<std::pair<uint16_t, uint16_t>> output_fields;
  std::vector<const Match*> constants;
  for (const Actions* actions : programs) {
    for_each_action(actions->list, [&](const Action& action) {
      if (const auto* output = action.as<action::Output>()) ports.insert(output->port);
      if (const auto* write = action.as<action::Write>()) constants.push_back(&write->bits);
      if (const auto* to = action.as<action::OutputToField>()) output_fields.emplace(to->field.offset, to->field.width);
    });
  }
  for (const auto& [offset, width] : output_fields) {
    const Slice low = Slice{}.part(offset, std::min<unsigned>(width, 16));
    for (const Match* bits : constants) {
      if (bits->mask(low) != 0) ports.insert(static_cast<Port>(bits->value(low)));
    }
  }
  std::vector<Port> named;
  std::ranges::copy_if(ports, std::back_inserter(named),
                       [](Port one) { return (one != 0 && one < port::kFirstReserved) || one == port::kLocal; });
  std::ranges::sort(named);
  return named;
}

}  // namespace flowproof
