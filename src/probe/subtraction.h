// What one table alone says about a rule, found by subtracting the rules that overlap it.
//
// Every header is taken to be possible, so "shadowed" and "redundant" hold for the whole pipeline, while "visible" is
// only a hint of where to look for a probe.
#pragma once

#include "model/pipeline.h"

namespace flowproof {

struct TableView {
  enum class Kind : uint8_t { kVisible, kShadowed, kRedundant, kUndecided };
  Kind kind = Kind::kUndecided;
  Header header;                     // visible: here the rule wins, and what lies below has other actions
  Cube region;                       // and most likely all around it, here
  std::vector<const Rule*> because;  // shadowed or redundant: the rules that make it so
  bool like_a_miss = false;          // redundant: in part because a miss drops, as the rule does
};

// Looks only inside `region`, which lies inside the rule's match. `sample` gives the bits that do not matter, and
// `budget` bounds the rules looked at.
TableView view_in_table(const Pipeline& pipeline, const Rule& rule, const Cube& region, const Header& sample,
                        size_t budget);

// Only whether the rule wins somewhere in `region` outside `excluded`: visible, shadowed or undecided.
TableView where_it_wins(const Pipeline& pipeline, const Rule& rule, const Cube& region, std::span<const Match> excluded,
                        const Header& sample, size_t budget);

// The rules of the same priority that overlap this one and have other actions: OpenFlow leaves their order open.
std::vector<const Rule*> ambiguous_with(const Pipeline& pipeline, const Rule& rule);

}  // namespace flowproof
