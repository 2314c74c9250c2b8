// Leaving moves out: soundly by partial-order reduction, or by a strategy that may miss something.
#pragma once

#include "modelcheck/model.h"

namespace flowproof::check {

// Keeps the moves of a stubborn set of actors (Valmari, "Stubborn sets for reduced state space generation"). Every
// quiet state is still reached, and every step of every actor is still taken, from the same state on the same input.
// The properties are judged on just those two things, so no violation is lost.
//
// Why. An actor's moves read and write its own state and the heads of its channels. They append to other channels
// and add to the ledger's sets, which commutes with whatever others do. So another actor matters to it only by
// filling one of its empty channels; and the set is closed under that. Two ties are added: what a host discovers
// depends on the controller's state, and actors that a user's property watches share that property's state.
// The set holds a move that takes an item from a channel, which no move outside it can do. So until a move of the set
// is made the network is not quiet, and no move that needs quiet happens. Mishaps that need no quiet turn the
// reduction off until they are used up. Thus in any run the first move of the set can be made first instead; and if
// the run has none, it is still possible after one. The graph has no cycle, so no move is put off for ever.
void reduce(const Model& model, const State& state, Moves& moves);

enum class Strategy : uint8_t {
  kFull,
  kNoDelay,           // control messages take effect before anything else happens
  kUnusual,           // they take effect only when no packet or event is under way
  kFlowIndependence,  // one flow's packets go before those of the others
  kRandomWalks,
};
// Returns whether it left a move out.
bool narrow(Strategy strategy, Model& model, const State& state, Moves& moves);

}  // namespace flowproof::check
