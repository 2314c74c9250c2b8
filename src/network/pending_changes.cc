#include "network/pending_changes.h"

namespace flowproof {

PendingChanges::Entry* PendingChanges::find(const Rule& like) const {
  const auto table = index_.find(like.table);
  const Rule* key = table == index_.end() ? nullptr : table->second.find(like);
  return key == nullptr ? nullptr : entries_.at(key).get();
}

void PendingChanges::add(const Change& change) {
  if (change.is_group()) {
    groups_[change.group.id()].push_back(&change);
    return;
  }
  Entry* entry = find(change.rule.entry());
  if (entry == nullptr) {
    auto owned = std::make_unique<Entry>(Entry{change.rule.entry(), {}});
    entry = owned.get();
    entries_.emplace(entry, std::move(owned));
    index_[entry->table].insert(entry);
  }
  entry->history.push_back(&change);
}

void PendingChanges::remove(const Change& change) {
  const auto leave = [&](History& history) {
    // Nearly always the oldest.
    history.erase(std::ranges::find(history, &change));
    return history.empty();
  };
  if (change.is_group()) {
    if (leave(groups_.at(change.group.id()))) groups_.erase(change.group.id());
  } else if (Entry* entry = find(change.rule.entry()); leave(entry->history)) {
    index_[entry->table].erase(entry);
    entries_.erase(entry);
  }
}

const PendingChanges::History* PendingChanges::history_of(const Change& change) const {
  return change.is_group() ? &groups_.at(change.group.id()) : &find(change.rule.entry())->history;
}

std::vector<const PendingChanges::History*> PendingChanges::touching(const Run& run,
                                                                     std::span<const Header> looked_up) const {
  std::vector<const History*> found;
  for (size_t i = 0; i < run.steps.size(); ++i) {
    const auto& [id, winner] = run.steps[i];
    const auto table = index_.find(id);
    if (table == index_.end()) continue;
    // With conjunctions, a rule's own priority does not say whom it beats.
    const bool conjunctions = table->second.matched_bits().get(field::kConjunctionId) != 0 ||
                              (winner != nullptr && winner->match.mask(field::kConjunctionId) != 0);
    const int floor = winner == nullptr || conjunctions ? 0 : winner->priority;
    const auto note = [&](const Rule* key) { found.push_back(&entries_.at(key)->history); };
    if (conjunctions) {
      Cube any_conjunction;
      any_conjunction.value = looked_up[i];
      any_conjunction.mask.words.fill(~uint64_t{0});
      any_conjunction.mask.fill(field::kConjunctionId, false);
      table->second.overlapping(any_conjunction, floor, note);
    } else {
      table->second.matching(looked_up[i], floor, note);
    }
  }
  for (const GroupId id : run.groups) {
    if (const auto group = groups_.find(id); group != groups_.end()) found.push_back(&group->second);
  }
  return found;
}

bool PendingChanges::disturbs(const Pipeline& pipeline, const Header& packet, Time sent,
                              const Supposing& supposing) const {
  if (empty()) return false;
  Run run;
  std::vector<Header> looked_up;
  interpret(pipeline, packet, supposing, run, &looked_up);
  return std::ranges::any_of(touching(run, looked_up), [&](const History* history) {
    return std::ranges::any_of(*history, [&](const Change* change) { return change->quiet_at > sent; });
  });
}

}  // namespace flowproof
