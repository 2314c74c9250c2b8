// The findings that have no probe, each with its reason in the operator's words.
#pragma once

#include "probe/question.h"

namespace flowproof::findings {

Finding without_probe(Verdict verdict, std::string reason, std::vector<const Rule*> because = {});

Finding in_unused_table(const Rule& rule);
Finding never_matched();
Finding shadowed(const Rule& rule, std::vector<const Rule*> by);
// Shadowed for the packets that come to it, though not for all.
Finding always_beaten(const Pipeline& pipeline, const Rule& rule);

Finding redundant(std::vector<const Rule*> like, bool like_a_miss);
Finding ends_the_same(std::vector<const Rule*> stand_ins);

Finding needs_state(std::string_view effect, bool for_certain);
Finding changes_only_state();
Finding differs_by_learning();

Finding unsupported(const Doubt& doubt);
Finding needs_group(GroupId id);
Finding differs_by_chance();

}  // namespace flowproof::findings
