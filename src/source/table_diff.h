// What it takes to turn one switch's tables into another's.
#pragma once

#include "model/command.h"

namespace flowproof {

// A rule that is the same in both, cookie and timeouts included, is left out.
Delta rule_differences(const Pipeline& from, std::span<const SharedRule> to);
Delta group_differences(const Pipeline& from, std::span<const Group> to);
// The pipeline must hold every `before` of the delta.
void carry_out(Pipeline& pipeline, const Delta& delta);
// The two share their rules and groups.
void copy_pipeline(const Pipeline& from, Pipeline& to);

}  // namespace flowproof
