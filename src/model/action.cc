#include "model/action.h"

namespace flowproof {

using namespace action;

const ActionList* Action::nested() const {
  if (const auto* clone = as<Clone>()) return &clone->actions;
  if (const auto* written = as<WriteActions>()) return &written->actions;
  if (const auto* conntrack = as<Conntrack>()) return &conntrack->on_commit;
  return nullptr;
}

bool Action::may_look_up() const {
  if (const auto* conntrack = as<Conntrack>()) return conntrack->table.has_value();
  if (const auto* output = as<Output>()) return output->port == port::kTable;
  if (const ActionList* inner = nested()) return std::ranges::any_of(*inner, &Action::may_look_up);
  return as<GotoTable>() != nullptr || as<Resubmit>() != nullptr || as<ToGroup>() != nullptr;
}

namespace {

// The position of `action` among `Kinds`, or -1.
template <class... Kinds>
int rank_among(const Action& action) {
  int rank = 0;
  const bool found = ((action.as<Kinds>() != nullptr || (++rank, false)) || ...);
  return found ? rank : -1;
}

void note_writes(const Action& action, Header& writes) {
  const auto any_of_these = [&](std::initializer_list<Slice> slices) {
    for (const Slice slice : slices) writes.fill(slice, true);
  };
  const auto these_bits = [&](const Match& bits) {
    for (const Term& term : bits.terms()) writes.words[term.word] |= term.mask;
  };
  using namespace field;
  if (const auto* write = action.as<Write>()) these_bits(write->bits);
  if (const auto* move = action.as<Move>()) any_of_these({move->to});
  if (const auto* pop = action.as<Pop>()) any_of_these({pop->to});
  if (rank_among<PushVlan, PopVlan>(action) >= 0) {
    any_of_these({kVlanTci, kInnerVlanTci, kVlanIsService, kInnerVlanIsService});
  }
  if (rank_among<PushMpls, PopMpls, DecMplsTtl>(action) >= 0) {
    any_of_these({kEthType, kMplsPayload, mpls_entry(0), mpls_entry(1), mpls_entry(2)});
  }
  if (action.as<DecTtl>() != nullptr) any_of_these({kIpTtl});
  if (action.as<WriteActions>() != nullptr) any_of_these({kActionSetOutput});
  if (const auto* call = action.as<Resubmit>(); call != nullptr && call->in_port != port::kInPort) {
    any_of_these({kInPort});
  }
  if (const auto* controller = action.as<Controller>(); controller != nullptr && controller->pause) {
    any_of_these({kRegisters});
  }
  if (const auto* learn = action.as<Learn>()) {
    these_bits(learn->constants);
    for (const Slice slice : learn->copies) any_of_these({slice});
  }
  if (const auto* conntrack = action.as<Conntrack>()) {
    any_of_these({kConntrack});
    if (conntrack->nat) {
      these_bits(conntrack->nat->address.bits);
      any_of_these({conntrack->nat->source ? kSrcPort : kDstPort});
    }
  }
  // What it would have changed is unknown, and the rules after it must not be ruled out on that account.
  if (const auto* unknown = action.as<Unsupported>(); unknown != nullptr && unknown->only_for == Protocol::kAny) {
    writes.words.fill(~uint64_t{0});
  }
}

std::optional<TableId> table_called(const Action& action) {
  if (const auto* jump = action.as<GotoTable>()) return jump->table;
  if (const auto* call = action.as<Resubmit>()) return call->table;
  if (const auto* conntrack = action.as<Conntrack>()) return conntrack->table;
  if (const auto* output = action.as<Output>(); output != nullptr && output->port == port::kTable) return 0;
  return std::nullopt;
}

bool touches_tunnel(const Action& action) {
  const auto in_tunnel = [](unsigned word) { return word >= kWireWords && word < kInputWords; };
  if (const auto* write = action.as<Write>()) return std::ranges::any_of(write->bits.terms(), in_tunnel, &Term::word);
  if (const auto* move = action.as<Move>()) return in_tunnel(move->from.word()) || in_tunnel(move->to.word());
  if (const auto* push = action.as<Push>()) return in_tunnel(push->from.word());
  if (const auto* pop = action.as<Pop>()) return in_tunnel(pop->to.word());
  const auto* output = action.as<OutputToField>();
  return output != nullptr && in_tunnel(output->field.word());
}

Footprint footprint_of(const ActionList& actions) {
  Footprint footprint;
  for_each_action(actions, [&](const Action& action) {
    const std::optional<TableId> table = table_called(action);
    const bool group = action.as<ToGroup>() != nullptr;
    if (table || group) footprint.returns = footprint.calls;
    if (table) footprint.calls.set(*table);
    footprint.uses_groups |= group;
    footprint.defers_lookup |= action.as<WriteActions>() != nullptr && action.may_look_up();
    if (const auto* learn = action.as<Learn>()) footprint.learns_in.set(learn->table);
    const auto* controller = action.as<Controller>();
    footprint.has_state |= rank_among<Conntrack, Learn>(action) >= 0 || (controller != nullptr && controller->pause);
    note_writes(action, footprint.writes);
    footprint.uses_tunnel |= touches_tunnel(action);
  });
  return footprint;
}

}  // namespace

void Footprint::add(const Footprint& other) {
  calls |= other.calls;
  returns |= other.returns;
  learns_in |= other.learns_in;
  for (size_t i = 0; i < kWords; ++i) writes.words[i] |= other.writes.words[i];
  uses_groups |= other.uses_groups;
  defers_lookup |= other.defers_lookup;
  uses_tunnel |= other.uses_tunnel;
  has_state |= other.has_state;
}

std::vector<const Action*> order_action_set(std::span<const Action* const> written) {
  std::array<const Action*, 6> once{};  // of these kinds, only the last one written runs
  std::vector<const Action*> changes;
  const Action* last = nullptr;
  int last_rank = 0;
  for (const Action* action : written) {
    const int slot = rank_among<PopVlan, PopMpls, PushMpls, PushVlan, DecTtl, DecMplsTtl>(*action);
    const int rank = rank_among<Conntrack, ClearConntrack, Resubmit, Output, ToGroup>(*action);
    if (slot >= 0) {
      once[slot] = action;
    } else if (rank >= last_rank) {
      last = action;
      last_rank = rank;
    } else if (action->as<Unsupported>() != nullptr && action->as<Unsupported>()->only_for == Protocol::kAny) {
      return {action};
    } else if (rank_among<Write, Move, Unsupported>(*action) >= 0) {
      changes.push_back(action);
    }
  }
  if (last == nullptr) return {};
  std::vector<const Action*> ordered;
  std::ranges::copy_if(once, std::back_inserter(ordered), [](const Action* action) { return action != nullptr; });
  ordered.insert(ordered.end(), changes.begin(), changes.end());
  ordered.push_back(last);
  return ordered;
}

Actions::Actions(ActionList actions, std::string printed)
    : list(std::move(actions)),
      text(std::move(printed)),
      hash(std::hash<std::string>()(text)),
      footprint(footprint_of(list)),
      conjunctive(std::ranges::any_of(list, [](const Action& one) { return one.as<Conjunction>() != nullptr; })) {}

bool Actions::outputs_to(Port port) const {
  bool found = false;
  for_each_action(list, [&](const Action& action) {
    const auto* output = action.as<Output>();
    found |= (output != nullptr && output->port == port) ||
             (action.as<Controller>() != nullptr && port == port::kController);
  });
  return found;
}

bool Actions::uses_group(GroupId id) const {
  bool found = false;
  for_each_action(list, [&](const Action& action) {
    const auto* group = action.as<ToGroup>();
    found |= group != nullptr && group->id == id;
  });
  return found;
}

}  // namespace flowproof
