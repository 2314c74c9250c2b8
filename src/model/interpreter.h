// The plain interpreter: what a pipeline does to one packet. Every probe is checked with it before it is trusted.
#pragma once

#include "model/pipeline.h"
#include "model/run.h"

namespace flowproof {

// How the switch is supposed to differ from the pipeline.
struct Supposing {
  RuleSpan without;                      // these rules are missing
  RuleSpan with;                         // these, which the pipeline lacks, are there
  std::span<const Group* const> groups;  // these stand in for the pipeline's groups of the same id

  const Group* group(const Pipeline& pipeline, GroupId id) const {
    const auto found = std::ranges::find(groups, id, &Group::id);
    return found == groups.end() ? pipeline.group(id) : *found;
  }
};

// The rule that takes `header` in one table, conjunctions included.
Lookup look_up(const Pipeline& pipeline, TableId table, const Header& header, const Supposing& supposing = {});

// Overwrites `run`. If given, `looked_up` gets the header as it was at each step.
void interpret(const Pipeline& pipeline, const Header& input, const Supposing& supposing, Run& run,
               std::vector<Header>* looked_up = nullptr);
Run interpret(const Pipeline& pipeline, const Header& input, const Supposing& supposing = {});

}  // namespace flowproof
