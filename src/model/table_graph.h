// What is known about a pipeline without looking at any packet: which tables lead to which, and which header bits
// still are as the packet brought them. It may find a table reachable, or a bit changeable, that is not; never the
// reverse. So it only grows as rules come, and need not be told when they go.
#pragma once

#include <map>

#include "model/action.h"

namespace flowproof {

class TableGraph {
 public:
  TableGraph() { refresh(); }

  // Both return whether they taught it anything; if so, call refresh() before the next query.
  bool note_rule(TableId table, const Actions& actions);
  bool note_bucket(const Actions& actions);
  void refresh();

  bool is_reachable(TableId table) const { return onward_[0].test(table); }
  // Whether a lookup in `from` is, or may lead to, one in `to`.
  bool leads_to(TableId from, TableId to) const { return onward_[from].test(to); }
  // Whether running these actions in table `from` may lead to a lookup in `to`.
  bool leads_to(const Actions& actions, TableId from, TableId to) const;
  // The bits that have their first value at every lookup in `table`.
  const Header& stable_bits(TableId table) const;
  // Whether every packet meets this table exactly once, before all others.
  bool is_entry_only(TableId table) const { return table == 0 && !reenters_; }
  bool is_single_table() const { return !reenters_ && onward_[0].count() == 1; }

  bool has_state() const { return everything_.has_state; }
  bool defers_lookups() const { return everything_.defers_lookup; }
  bool uses_tunnel() const { return everything_.uses_tunnel; }
  // One Learn that covers all that the pipeline may learn in this table, or null.
  const action::Learn* learned_in(TableId table) const;

 private:
  bool note(Footprint& known, const Actions& actions);
  TableSet calls_of(const Footprint& footprint, TableId from) const;
  TableSet onward_of(const TableSet& tables) const;

  std::map<TableId, Footprint> tables_;
  Footprint buckets_;  // of all groups together
  Footprint everything_;
  std::map<TableId, action::Learn> learned_;
  std::array<TableSet, 256> onward_;
  std::map<TableId, Header> stable_;
  bool reenters_ = false;
};

}  // namespace flowproof
