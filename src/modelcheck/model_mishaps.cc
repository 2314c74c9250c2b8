// What happens to the network from outside: timeouts, moving hosts, failing links and faulty channels.
#include "modelcheck/hosts.h"
#include "modelcheck/model.h"
#include "modelcheck/switch_step.h"

namespace flowproof::check {
namespace {

bool is_plugged(const Tables& tables, Port port) {
  return std::ranges::find(tables.ports, port, &PortSetting::number)->plugged;
}

}  // namespace

bool Model::mishaps_remain(const State& state) const {
  const Mishaps& used = ledger(state).used;
  const Mishaps& most = scenario().mishaps;
  for (size_t host = 0; host < scenario().hosts.size(); ++host) {
    if (host_state(state, host).moves + 1U < scenario().hosts[host].places.size()) return true;
  }
  return used.losses < most.losses || used.duplicates < most.duplicates || used.reorders < most.reorders ||
         used.link_failures < most.link_failures || (scenario().expires_in_flight && used.expiries < most.expiries);
}

void Model::add_mishaps(const State& state, bool quiet, Moves& moves) const {
  using enum Move::Kind;
  const Ledger& now = ledger(state);
  const Mishaps& most = scenario().mishaps;
  if (quiet && (now.after_move || now.after_failure) && is_connected(state)) moves.push_back({kCalm});
  const bool may_expire = (quiet || scenario().expires_in_flight) && now.used.expiries < most.expiries;
  for (uint32_t node = 0; may_expire && node < layout().switches.size(); ++node) {
    const std::vector<Id>& entries = tables(state, node).entries;
    for (uint32_t i = 0; i < entries.size(); ++i) {
      if (catalog().entries[entries[i]].rule->expires()) moves.push_back({kExpire, node, i});
    }
  }
  for (uint32_t host = 0; host < scenario().hosts.size(); ++host) {
    if (host_state(state, host).moves + 1U < scenario().hosts[host].places.size()) moves.push_back({kRelocate, host});
  }
  const std::vector<Topology::Link>& links = scenario().topology.links;
  for (uint32_t i = 0; now.used.link_failures < most.link_failures && i < links.size(); ++i) {
    if (is_plugged(tables(state, links[i].a.node), links[i].a.port)) moves.push_back({kFailLink, i});
  }
  for (uint32_t i = 0; i < layout().channels.size(); ++i) {
    const Layout::Channel& channel = layout().channels[i];
    const Id queue = state[channel.slot];
    if (channel.kind != Layout::Channel::Kind::kPort || queue == 0) continue;
    if (now.used.losses < most.losses) moves.push_back({kLose, i});
    if (now.used.duplicates < most.duplicates) moves.push_back({kDuplicate, i});
    if (now.used.reorders < most.reorders && catalog().queues.pop(queue) != 0) moves.push_back({kReorder, i});
  }
}

bool Model::is_connected(const State& state) const {
  Actors reached = Layout::switch_actor(0);
  for (Actors before = 0; before != reached;) {
    before = reached;
    for (const auto& [a, b] : scenario().topology.links) {
      const Actors ends = Layout::switch_actor(a.node) | Layout::switch_actor(b.node);
      if ((reached & ends) != 0 && is_plugged(tables(state, a.node), a.port)) reached |= ends;
    }
  }
  return static_cast<size_t>(std::popcount(reached)) == layout().switches.size();
}

void Model::make_mishap(const State& state, Move move, Transitions& transitions) {
  // These are rare, so they are worked out afresh each time.
  if (catalog().frozen) throw Unknown{};
  Ledger next = ledger(state);
  if (move.kind == Move::Kind::kExpire) {
    ++next.used.expiries;
    next.disturbed = true;
    State counted = state;
    counted[Layout::kLedger] = catalog().ledgers.add(next);
    const Slot slot = layout().switches[move.place].state;
    const Id entry = tables(state, move.place).entries[move.subject];
    const auto expire = [&](SwitchStep& step) { step.expire(entry); };
    branch(counted, move, slot, SwitchStep::every_way(world_, move.place, state[slot], expire), transitions);
    return;
  }
  move.choice = 0;
  Transition& transition = transitions.emplace_back(Transition{.move = move, .state = state});
  if (move.kind == Move::Kind::kCalm) {
    next.after_move = false;
    next.after_failure = false;
    // Traffic can keep a rule from idling out for ever, but not from its hard timeout.
    for (size_t node = 0; node < layout().switches.size(); ++node) {
      const Slot slot = layout().switches[node].state;
      const auto expire = [](SwitchStep& step) { step.expire_hard_timeouts(); };
      apply(SwitchStep::every_way(world_, node, state[slot], expire).front(), slot, transition);
    }
  } else if (move.kind == Move::Kind::kRelocate) {
    const std::vector<Place>& places = scenario().hosts[move.place].places;
    const size_t moves = host_state(state, move.place).moves;
    const Slot slot = layout().hosts[move.place].state;
    replug(places[moves], -1, transition);
    replug(places[moves + 1], static_cast<int>(move.place), transition);
    apply(host_moves(world_, move.place, state[slot]), slot, transition);
    next.excused_by_move = next.owed;
    next.after_move = true;
    next.disturbed = true;
  } else if (move.kind == Move::Kind::kFailLink) {
    replug(scenario().topology.links[move.place].a, -1, transition);
    replug(scenario().topology.links[move.place].b, -1, transition);
    ++next.used.link_failures;
    next.settled.insert(next.owed.begin(), next.owed.end());
    next.after_failure = true;
    next.disturbed = true;
  } else {
    disturb_channel(transition, next);
  }
  transition.state[Layout::kLedger] = catalog().ledgers.add(next);
}

void Model::replug(Place place, int host, Transition& transition) {
  const Slot slot = layout().switches[place.node].state;
  const auto act = [&](SwitchStep& step) { step.replug(place.port, host); };
  apply(SwitchStep::every_way(world_, place.node, transition.state[slot], act).front(), slot, transition);
}

void Model::disturb_channel(Transition& transition, Ledger& next) {
  const Layout::Channel& channel = layout().channels[transition.move.place];
  std::vector<Id> items = catalog().queues.items(transition.state[channel.slot]);
  const Id first = items.front();
  Observation seen{.kind = Observation::Kind::kMishap, .node = channel.node, .port = channel.port, .packet = first};
  if (transition.move.kind == Move::Kind::kLose) {
    ++next.used.losses;
    const Packet& packet = catalog().packets[first];
    if (scenario().checks_delivery()) next.settled.insert(debt_of(catalog(), packet));
    items.erase(items.begin());
    seen.detail = "the link loses";
  } else if (transition.move.kind == Move::Kind::kDuplicate) {
    ++next.used.duplicates;
    items.insert(items.begin(), first);
    seen.detail = "the link duplicates";
  } else {
    ++next.used.reorders;
    std::swap(items[0], items[1]);
    seen.detail = "the link lets the next packet overtake";
  }
  transition.state[channel.slot] = catalog().queues.add(items);
  transition.observations.push_back(catalog().observations.add({seen}));
}

}  // namespace flowproof::check
