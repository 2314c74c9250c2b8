#include "paths/diagram.h"

#include <bdd.h>

#include <bit>

#include "paths/header_set.h"

// The header gives these names to its C++ wrappers; the plain functions are the ones without reference counting.
#undef bdd_ithvar
#undef bdd_init

extern "C" {
extern int* bddrefstack;
int bdd_makenode(unsigned level, int low, int high);
}

namespace flowproof::diagram {
namespace {

constexpr int kLevels = kWords * 64;

enum class Operation : uint8_t { kNone, kBoth, kEither, kWithout };

struct Result {
  int a = 0;
  int b = 0;
  int node = 0;
  Operation operation = Operation::kNone;
};

struct State {
  int most_nodes = kMostNodes;
  std::vector<Result> results = std::vector<Result>(1 << 15);  // since the last collection; a power of two
  std::array<int, 2 * kLevels> unfinished{};                   // parts of the running operation
  size_t depth = 0;
  uint64_t effort = 0;
};
State* state = nullptr;

[[noreturn]] void refuse(int /*code*/ = 0) {
  state->depth = 0;
  throw TooComplex("the sets of headers grow too complex");
}

void around_collection(int is_before, bddGbcStat* table) {
  for (const int id : std::span(state->unfinished).first(state->depth))
    is_before != 0 ? bdd_addref(id) : bdd_delref(id);
  if (is_before != 0) return;
  constexpr unsigned kNodesPerResult = 16;
  state->results.assign(std::max<size_t>(state->results.size(), std::bit_floor(table->nodes / kNodesPerResult)), {});
  // At its limit BuDDy would go on collecting ever less garbage, and rebuild its table each time.
  constexpr int kUsualFree = 50;  // percent
  const bool is_at_limit = table->nodes > state->most_nodes - (state->most_nodes / 100);
  bdd_setminfreenodes(is_at_limit ? 0 : kUsualFree);
  if (is_at_limit && table->freenodes < table->nodes / 10) refuse();
}

// -1 if it is not plain to see.
template <Operation kind>
int at_a_glance(int a, int b) {
  if constexpr (kind == Operation::kWithout) {
    if (a == 0 || b == 1 || a == b) return 0;
    return b == 0 ? a : -1;
  }
  constexpr int kDecisive = kind == Operation::kBoth ? 0 : 1;
  if (a == kDecisive || b == kDecisive) return kDecisive;
  if (a <= 1 || a == b) return b;
  return b <= 1 ? a : -1;
}

template <Operation kind>
Result& place_for(int a, int b) {
  const uint64_t key =
      (uint64_t{static_cast<uint32_t>(a)} << 32) + (static_cast<uint64_t>(b) << 2) + static_cast<int>(kind);
  return state->results[(key * 0x9e3779b97f4a7c15) >> (64 - std::countr_zero(state->results.size()))];
}

// Of a run of steps that have one way on, only the first is worth remembering.
template <Operation kind>
int work_out(int a, int b, bool follows_fork) {
  ++state->effort;
  const BuddyNode left = bddnodes[a];
  const BuddyNode right = bddnodes[b];
  const unsigned top = std::min(left.level, right.level);
  const auto [a0, a1] = left.level == top ? std::pair(left.low, left.high) : std::pair(a, a);
  const auto [b0, b1] = right.level == top ? std::pair(right.low, right.high) : std::pair(b, b);
  int zero = at_a_glance<kind>(a0, b0);
  int one = at_a_glance<kind>(a1, b1);
  const bool forks = zero < 0 && one < 0;
  if (forks || follows_fork) {
    const Result& known = place_for<kind>(a, b);
    if (known.a == a && known.b == b && known.operation == kind) return known.node;
  }
  if (zero < 0) zero = work_out<kind>(a0, b0, forks);
  state->unfinished[state->depth++] = zero;
  if (one < 0) one = work_out<kind>(a1, b1, forks);
  state->unfinished[state->depth++] = one;
  int result = zero == b0 && one == b1 ? b : -1;
  if (zero == a0 && one == a1) result = a;
  if (result < 0) result = bdd_makenode(top, zero, one);
  state->depth -= 2;
  if (forks || follows_fork) place_for<kind>(a, b) = {a, b, result, kind};
  return result;
}

template <Operation kind>
int operate(int a, int b) {
  const int plain = at_a_glance<kind>(a, b);
  return plain >= 0 ? plain : work_out<kind>(a, b, true);
}

}  // namespace

void start() {
  if (state != nullptr) return;
  static State only;
  state = &only;
  constexpr int kFirstNodes = 1 << 18;
  constexpr int kCacheEntries = 1 << 14;
  bdd_init(kFirstNodes, kCacheEntries);
  bdd_error_hook(refuse);
  bdd_gbc_hook(around_collection);
  bdd_setmaxincrease(kMostNodes / 4);
  bdd_setmaxnodenum(kMostNodes);
  bdd_setvarnum(kLevels);
  // BuDDy's collector may look at a slot of this stack before it has been written.
  std::fill_n(bddrefstack, 2 * kLevels, 0);
  const int last = bdd_ithvar(kLevels - 1);
  if (level(last) != kLevels - 1 || low(last) != 0 || high(last) != 1 || level(1) != kLevels)
    throw std::logic_error("this version of BuDDy lays out its nodes in another way");
}

void limit_nodes(int nodes) {
  state->most_nodes = std::max(nodes, bdd_getallocnum() + 1);
  bdd_setmaxnodenum(state->most_nodes);
}

uint64_t effort() { return state->effort; }

int node(int level, int low, int high) { return bdd_makenode(level, low, high); }
int both(int a, int b) { return operate<Operation::kBoth>(a, b); }
int either(int a, int b) { return operate<Operation::kEither>(a, b); }
int without(int a, int b) { return operate<Operation::kWithout>(a, b); }

}  // namespace flowproof::diagram
