#include "modelcheck/pruning.h"

#include <bit>

namespace flowproof::check {
namespace {

using Channel = Layout::Channel;

Actors actor_of(const Layout& layout, const Move& move) {
  if (move.kind == Move::Kind::kTake) return layout.channels[move.place].reader;
  return move.kind == Move::Kind::kSend ? layout.host_actor(move.place) : Layout::kControllerActor;
}

Actors watched_actors(const Model& model) {
  using enum Observation::Kind;
  const auto watches = [&](Observation::Kind first, Observation::Kind last) {
    return (model.interests().kinds & low_bits(static_cast<int>(last) + 1)) >> static_cast<int>(first) != 0;
  };
  const Layout& layout = model.layout();
  Actors actors = watches(kHandling, kHandled) ? Layout::kControllerActor : 0;
  if (watches(kArrived, kRuleRemoved)) actors |= low_bits(layout.switches.size()) << 1;
  if (watches(kSent, kReceived)) actors |= low_bits(layout.hosts.size()) << (1 + layout.switches.size());
  return actors;
}

// For each actor, those that must be in a set with it.
class Ties {
 public:
  Ties(const Model& model, const State& state, Actors watched) {
    const Layout& layout = model.layout();
    std::fill_n(needs_.begin(), 1 + layout.switches.size() + layout.hosts.size(), 0);
    for (const Channel& channel : layout.channels) {
      if (state[channel.slot] == 0) tie(channel.reader, channel.writers);
    }
    for (size_t host = 0; host < layout.hosts.size(); ++host) {
      if (!model.discovers_more(state, host)) continue;
      tie(layout.host_actor(host), Layout::kControllerActor);
      tie(Layout::kControllerActor, layout.host_actor(host));
    }
    for (Actors rest = watched; rest != 0; rest &= rest - 1) tie(rest, watched);
  }

  Actors closure(Actors actors) const {
    for (Actors done = 0; done != actors;) {
      const int next = std::countr_zero(actors & ~done);
      done |= Actors{1} << next;
      actors |= needs_[next];
    }
    return actors;
  }

 private:
  void tie(Actors lowest_of, Actors others) { needs_[std::countr_zero(lowest_of)] |= others; }

  std::array<Actors, 64> needs_;
};

bool takes_from(const Model& model, const Move& move, Channel::Kind kind) {
  return move.kind == Move::Kind::kTake && model.layout().channels[move.place].kind == kind;
}

// The frame that a move is about, or 0.
Id frame_of(Model& model, const State& state, const Move& move) {
  Catalog& catalog = model.catalog();
  if (move.kind == Move::Kind::kSend) return catalog.bytes.add(catalog.outgoing[move.subject].frame);
  if (move.kind != Move::Kind::kTake) return 0;
  const Channel& channel = model.layout().channels[move.place];
  const Id item = catalog.queues.front(state[channel.slot]);
  const bool is_letter = channel.kind == Channel::Kind::kEvents || channel.kind == Channel::Kind::kCommands;
  return catalog.packets[is_letter ? catalog.letters[item].packet : item].frame;
}

}  // namespace

void reduce(const Model& model, const State& state, Moves& moves) {
  // Moves that take come first, so the network is quiet if the first is none.
  if (moves.size() < 2 || moves.front().kind != Move::Kind::kTake) return;
  if (model.interests().steps || model.mishaps_remain(state)) return;
  const Layout& layout = model.layout();
  const Actors watched = watched_actors(model);
  const Ties ties(model, state, watched);
  Actors best = ~Actors{0};
  size_t fewest = moves.size();
  for (const Move seed : moves) {
    if (seed.kind != Move::Kind::kTake) break;
    const Channel& channel = layout.channels[seed.place];
    if (channel.kind == Channel::Kind::kInbox && (watched & channel.reader) == 0 &&
        model.only_absorbs(state, channel.node)) {
      moves = {seed};
      return;
    }
    const Actors actors = ties.closure(channel.reader);
    const size_t count =
        std::ranges::count_if(moves, [&](const Move& one) { return (actor_of(layout, one) & actors) != 0; });
    if (count < fewest) {
      fewest = count;
      best = actors;
    }
  }
  std::erase_if(moves, [&](const Move& move) { return (actor_of(layout, move) & best) == 0; });
}

bool narrow(Strategy strategy, Model& model, const State& state, Moves& moves) {
  const size_t before = moves.size();
  if (before < 2) return false;
  const auto is_command = [&](const Move& move) { return takes_from(model, move, Channel::Kind::kCommands); };
  if (strategy == Strategy::kNoDelay) {
    if (is_command(moves.front()) || takes_from(model, moves.front(), Channel::Kind::kEvents)) moves.resize(1);
  } else if (strategy == Strategy::kUnusual) {
    const auto is_traffic = [&](const Move& move) { return move.kind == Move::Kind::kTake && !is_command(move); };
    if (std::ranges::any_of(moves, is_traffic)) std::erase_if(moves, is_command);
  } else if (strategy == Strategy::kFlowIndependence) {
    Id leader = 0;
    for (const Move& move : moves) {
      if (leader == 0 && move.kind == Move::Kind::kTake) leader = frame_of(model, state, move);
    }
    std::erase_if(moves, [&](const Move& move) {
      const Id frame = frame_of(model, state, move);
      return leader != 0 && frame != 0 && frame != leader && !model.controller().same_flow(leader, frame);
    });
  }
  return moves.size() < before;
}

}  // namespace flowproof::check
