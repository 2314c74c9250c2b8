// In a pipeline one packet passes many rules, and proves each whose absence it would show. So few packets need be sent.
//
// A packet counts for a rule only if it is a probe for that rule from the live vantage, harmless with the rule and
// without it, and tells no less than the rule's own probe. When such a packet fails, the own probes tell why.
#pragma once

#include "probe/probe_set.h"

namespace flowproof {

// False for a lone table, where no packet passes two rules.
inline bool may_share_probes(const ProbeSet& probes) { return !probes.prober().pipeline().graph().is_single_table(); }

// The rules that the packet is a probe for, of those on its way that `wants` accepts. Each of those costs two runs.
std::vector<const Rule*> rules_shown_by(const ProbeSet& probes, const Header& packet, size_t vantage,
                                        const std::function<bool(const Rule*)>& wants);

struct RuleProbe {
  const Rule* rule = nullptr;
  Header packet;
  size_t vantage = 0;
};

// For each of `own`, the index of the one to send for it. That is its own index if it is to be sent itself.
// If given, `suits` has a last word on whether a packet may serve a rule.
std::vector<size_t> choose_cover(const ProbeSet& probes, std::span<const RuleProbe> own,
                                 const std::function<bool(const Rule*, const Header&)>& suits = {});

}  // namespace flowproof
