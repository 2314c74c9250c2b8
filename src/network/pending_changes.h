// The changes of one switch that may not have reached its data plane yet, or have only just.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <unordered_map>

#include "model/command.h"
#include "model/interpreter.h"
#include "network/mail.h"

namespace flowproof {

struct Change {
  // Either a rule or a group.
  Delta::RuleChange rule;
  Delta::GroupChange group;
  uint64_t id = 0;              // in order of arrival
  bool pending = true;          // the data plane may be as before or as after
  Time quiet_at = Time::max();  // probes sent from then on are not disturbed by it

  bool is_group() const { return group.before || group.after; }
};

class PendingChanges {
 public:
  // The changes of one flow entry or group, oldest first. A switch applies these in order, at least.
  using History = std::deque<const Change*>;

  void add(const Change& change);
  void remove(const Change& change);
  bool empty() const { return entries_.empty() && groups_.empty(); }
  const History* history_of(const Change& change) const;

  // The histories that could change the course of a run. `looked_up` is as interpret() gave it.
  std::vector<const History*> touching(const Run& run, std::span<const Header> looked_up) const;
  // Whether a packet that was sent at `sent` may have met the switch in another state than the pipeline's.
  bool disturbs(const Pipeline& pipeline, const Header& packet, Time sent, const Supposing& supposing = {}) const;

 private:
  struct Entry : Rule {
    History history;
  };
  Entry* find(const Rule& like) const;

  std::map<TableId, Classifier> index_;
  std::unordered_map<const Rule*, std::unique_ptr<Entry>> entries_;
  std::map<GroupId, History> groups_;
};

}  // namespace flowproof
