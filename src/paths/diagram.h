// The nodes behind HeaderSet. BuDDy stores and collects them; the three operations that take most of the time are
// ours. BuDDy's look every node of a result up in its table, a miss of the processor's cache each, though here most
// of them are simply an operand's own.
//
// Nodes 0 and 1 are "no" and "yes". Operands must be referenced, and a result must be before the next operation.
#pragma once

#include <cstdint>

extern "C" {
struct BuddyNode {
  unsigned references : 10;
  unsigned level : 22;
  int low, high, hash, next;
};
extern BuddyNode* bddnodes;
}

namespace flowproof::diagram {

constexpr int kMostNodes = 24'000'000;  // 20 bytes each

// Must come before all the rest; may be repeated.
void start();
// Operations that would pass the limit throw TooComplex.
void limit_nodes(int nodes);

// Nodes 0 and 1 lie below all others.
inline int level(int id) { return bddnodes[id].level; }
inline int low(int id) { return bddnodes[id].low; }
inline int high(int id) { return bddnodes[id].high; }

// Both children must lie below the level.
int node(int level, int low, int high);
int both(int a, int b);
int either(int a, int b);
int without(int a, int b);
// How many nodes those three have visited so far.
uint64_t effort();

}  // namespace flowproof::diagram
