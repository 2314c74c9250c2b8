#include "model/table_graph.h"

namespace flowproof {

bool TableGraph::note(Footprint& known, const Actions& actions) {
  const Footprint before = known;
  known.add(actions.footprint);
  everything_.add(actions.footprint);
  if (actions.footprint.learns_in.any()) {
    for_each_action(actions.list, [&](const Action& action) {
      const auto* learn = action.as<action::Learn>();
      if (learn == nullptr) return;
      action::Learn& all = learned_.try_emplace(learn->table, *learn).first->second;
      const auto add = [&](Slice slice) {
        if (std::ranges::find(all.copies, slice) == all.copies.end()) all.copies.push_back(slice);
      };
      all.outputs |= learn->outputs;
      std::ranges::for_each(learn->copies, add);
      if (all.constants == learn->constants) return;
      for (const Match& constants : {all.constants, learn->constants}) {
        for (const Term& term : constants.terms()) add(field::at(term.word, 0, 64));
      }
    });
  }
  return !(known == before);
}

bool TableGraph::note_rule(TableId table, const Actions& actions) {
  const auto [entry, is_new] = tables_.try_emplace(table);
  return note(entry->second, actions) || is_new;
}

bool TableGraph::note_bucket(const Actions& actions) { return note(buckets_, actions); }

TableSet TableGraph::calls_of(const Footprint& footprint, TableId from) const {
  TableSet calls = footprint.calls;
  if (footprint.uses_groups) calls |= buckets_.calls;
  if (calls.test(kAllTables)) calls.reset(kAllTables).set(from);
  return calls;
}

TableSet TableGraph::onward_of(const TableSet& tables) const {
  TableSet onward = tables;
  for (const auto& [table, footprint] : tables_) {
    if (tables.test(table)) onward |= onward_[table];
  }
  return onward;
}

bool TableGraph::leads_to(const Actions& actions, TableId from, TableId to) const {
  return onward_of(calls_of(actions.footprint, from)).test(to);
}

void TableGraph::refresh() {
  for (size_t table = 0; table < onward_.size(); ++table) onward_[table].reset().set(table);
  for (const auto& [table, footprint] : tables_) onward_[table] |= calls_of(footprint, table);
  for (const auto& [via, unused] : tables_) {
    for (const auto& [table, footprint] : tables_) {
      if (onward_[table].test(via)) onward_[table] |= onward_[via];
    }
  }

  // Tables that may run, and return, before any other: what they write may be seen anywhere.
  TableSet returning;
  TableSet called;
  for (const auto& [table, footprint] : tables_) {
    if (!is_reachable(table)) continue;
    called |= calls_of(footprint, table);
    returning |= calls_of({.calls = footprint.returns, .uses_groups = footprint.uses_groups}, table);
  }
  returning = defers_lookups() ? onward_[0] : onward_of(returning);
  reenters_ = called.test(0);

  stable_.clear();
  for (const auto& [table, unused] : tables_) {
    Footprint before;
    for (const auto& [other, footprint] : tables_) {
      const bool precedes = returning.test(other) || onward_of(calls_of(footprint, other)).test(table);
      if (!precedes || !is_reachable(other) || is_entry_only(table)) continue;
      before.add(footprint);
      if (footprint.uses_groups) before.add(buckets_);
    }
    // A lookup sets this field for itself.
    before.writes.fill(field::kConjunctionId, true);
    Header& stable = stable_[table];
    for (size_t i = 0; i < kWords; ++i) stable.words[i] = ~before.writes.words[i];
  }
}

const Header& TableGraph::stable_bits(TableId table) const {
  static constexpr Header kNone;
  const auto found = stable_.find(table);
  return found == stable_.end() ? kNone : found->second;
}

const action::Learn* TableGraph::learned_in(TableId table) const {
  const auto found = learned_.find(table);
  return found == learned_.end() ? nullptr : &found->second;
}

}  // namespace flowproof
