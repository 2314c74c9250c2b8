#include "modelcheck/model.h"

#include "modelcheck/hosts.h"
#include "modelcheck/switch_step.h"

namespace flowproof::check {

using Channel = Layout::Channel;

Model::Model(Scenario given, Controller& controller, Watcher* watcher)
    : world_(std::move(given)), controller_(world_, controller), watcher_(watcher) {
  if (watcher != nullptr) interests_ = watcher->interests();
  for (size_t i = 0; i < layout().channels.size(); ++i) takes_.emplace_back(catalog().frozen);
  for (size_t host = 0; host < scenario().hosts.size(); ++host) {
    sends_.emplace_back(catalog().frozen);
    forgetful_.push_back(is_forgetful(scenario(), host));
    std::vector<Id>& script = scripts_.emplace_back();
    for (const Outgoing& outgoing : scenario().hosts[host].script) script.push_back(catalog().outgoing.add(outgoing));
  }
}

State Model::initial() {
  State state(layout().size);
  const auto announce = [&](const Event& event) {
    Id& queue = state[layout().switches[event.node].events];
    queue = catalog().queues.push(queue, catalog().letters.add({.content = catalog().events.add(event)}));
  };
  announce({.kind = Event::Kind::kStart});
  for (uint32_t node = 0; node < layout().switches.size(); ++node) {
    state[layout().switches[node].state] = initial_switch(world_, node);
    announce({.kind = Event::Kind::kJoin, .node = node, .ports = tables(state, node).ports});
  }
  return state;
}

bool Model::is_quiet(const State& state) const {
  return std::ranges::all_of(layout().channels, [&](const Channel& channel) { return state[channel.slot] == 0; });
}

bool Model::discovers_more(const State& state, size_t host) const {
  const size_t discovered = scenario().hosts[host].discovered;
  return discovered != 0 && host_state(state, host).sent < scripts_[host].size() + discovered;
}

bool Model::only_absorbs(const State& state, size_t host) const {
  const Id first = catalog().queues.front(state[layout().hosts[host].inbox]);
  return forgetful_[host] && (catalog().packets[first].is_answer || !scenario().hosts[host].answers);
}

void Model::enabled(const State& state, Moves& moves) {
  moves.clear();
  const bool joined = has_joined(state);
  for (uint32_t i = 0; i < layout().channels.size(); ++i) {
    if (state[layout().channels[i].slot] == 0) continue;
    moves.push_back({.kind = Move::Kind::kTake, .place = i});
    if (!joined) return;
  }
  const bool quiet = moves.empty();
  add_sends(state, quiet, moves);
  const Timers& timers = catalog().controllers[state[Layout::kController]].timers;
  if (timers.due) moves.push_back({.kind = Move::Kind::kTimer});
  if (quiet && timers.idles) moves.push_back({.kind = Move::Kind::kIdle});
  if (quiet && may_linger(state) && !unfinished_business(state).empty()) moves.push_back({.kind = Move::Kind::kLinger});
  if (quiet || mishaps_remain(state)) add_mishaps(state, quiet, moves);
}

void Model::add_sends(const State& state, bool quiet, Moves& moves) {
  for (uint32_t host = 0; host < scripts_.size(); ++host) {
    const Host& self = scenario().hosts[host];
    const HostState& now = host_state(state, host);
    // A host gives up waiting for answers once none can come.
    if (self.burst != 0 && now.unanswered == self.burst && !quiet) continue;
    if (now.sent < self.script.size()) {
      if (now.answers >= self.script[now.sent].needs)
        moves.push_back({Move::Kind::kSend, host, scripts_[host][now.sent]});
    } else if (discovers_more(state, host)) {
      for (const Id outgoing : controller_.discovered(state[Layout::kController], host, now.moves)) {
        moves.push_back({Move::Kind::kSend, host, outgoing});
      }
    }
  }
}

void Model::make(const State& state, Move move, Transitions& transitions) {
  const size_t first = transitions.size();
  const auto wake = [&](Event::Kind kind, const State& from) {
    run_controller(from, move, catalog().letters.add({.content = catalog().events.add({.kind = kind})}), transitions);
  };
  switch (move.kind) {
    case Move::Kind::kTake: take(state, move, transitions); break;
    case Move::Kind::kSend: {
      const Slot slot = layout().hosts[move.place].state;
      const Effects& effects = sends_[move.place].get(pair_of(state[slot], move.subject), [&] {
        return Effects{host_sends(world_, move.place, state[slot], catalog().outgoing[move.subject])};
      });
      branch(state, move, slot, effects, transitions);
      break;
    }
    case Move::Kind::kTimer: wake(Event::Kind::kTimer, state); break;
    case Move::Kind::kIdle: wake(Event::Kind::kIdle, state); break;
    case Move::Kind::kLinger: {
      Ledger next = ledger(state);
      ++next.lingered;
      State counted = state;
      counted[Layout::kLedger] = catalog().ledgers.add(next);
      wake(Event::Kind::kLinger, counted);
      break;
    }
    default: make_mishap(state, move, transitions);
  }
  for (size_t i = first; i < transitions.size(); ++i) conclude(transitions[i]);
}

void Model::take(const State& state, Move move, Transitions& transitions) {
  const Channel& channel = layout().channels[move.place];
  const Id item = catalog().queues.front(state[channel.slot]);
  State taken = state;
  taken[channel.slot] = catalog().queues.pop(state[channel.slot]);
  if (channel.kind == Channel::Kind::kEvents) {
    run_controller(taken, move, item, transitions);
    return;
  }
  const bool at_host = channel.kind == Channel::Kind::kInbox;
  const Slot slot = at_host ? layout().hosts[channel.node].state : layout().switches[channel.node].state;
  const Effects& effects = takes_[move.place].get(pair_of(state[slot], item), [&] {
    if (at_host) return Effects{host_receives(world_, channel.node, state[slot], item)};
    return SwitchStep::every_way(world_, channel.node, state[slot], [&](SwitchStep& step) {
      if (channel.kind == Channel::Kind::kPort) {
        step.receive(channel.port, item);
      } else {
        step.obey(catalog().letters[item]);
      }
    });
  });
  branch(taken, move, slot, effects, transitions);
}

void Model::run_controller(const State& state, Move move, Id letter, Transitions& transitions) {
  const Id before = state[Layout::kController];
  const Effects& effects = controller_runs_.get(pair_of(before, letter),
                                                [&] { return controller_.handle(before, catalog().letters[letter]); });
  branch(state, move, Layout::kController, effects, transitions);
}

void Model::branch(const State& state, Move move, Slot actor, const Effects& effects, Transitions& transitions) {
  move.choice = 0;
  for (const Effect& effect : effects) {
    Transition& transition = transitions.emplace_back();
    transition.move = move;
    transition.state = state;
    apply(effect, actor, transition);
    ++move.choice;
  }
}

void Model::apply(const Effect& effect, Slot actor, Transition& transition) {
  State& state = transition.state;
  state[actor] = effect.next;
  for (const auto& [slot, item] : effect.pushes) state[slot] = catalog().queues.push(state[slot], item);
  if (effect.entry != 0) state[Layout::kLedger] = post(state[Layout::kLedger], effect.entry);
  transition.observations.push_back(effect.observations);
  for (const Id finding : effect.findings) {
    // Once a rule has expired or the network has changed, the controller has good reason to see packets again.
    constexpr auto kExcusable = kPropertyNames[static_cast<size_t>(Property::kNoControllerInvolved)];
    if (ledger(state).disturbed && catalog().findings[finding].property == kExcusable) continue;
    transition.findings.push_back(finding);
  }
}

void Model::conclude(Transition& transition) {
  State& state = transition.state;
  const bool quiet = is_quiet(state);
  if (quiet && !has_joined(state)) {
    Ledger next = ledger(state);
    next.joined = true;
    state[Layout::kLedger] = catalog().ledgers.add(next);
  }
  if (quiet) judge(transition);
  if (watcher_ != nullptr) watch(transition, quiet);
}

}  // namespace flowproof::check
