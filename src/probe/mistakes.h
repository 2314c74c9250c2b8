// Rules that cannot be what their author meant.
//
// It errs toward silence. Controllers fill their tables with defaults, overrides, rules for traffic that this node
// never sees, and look-ups in tables that are empty for now; none of these is a mistake.
#pragma once

#include <functional>
#include <string>

#include "model/pipeline.h"

namespace flowproof {

struct Mistake {
  enum class Cause : uint8_t { kNeverMatches, kNoSuchPort, kIncompleteConjunction, kEmptyGroup, kEmptyTable };
  Cause cause = Cause::kNeverMatches;
  uint32_t subject = 0;            // the port, conjunction, group or table
  std::vector<const Rule*> rules;  // that it spoils; at least one
  const Rule* beaten_by = nullptr;
  std::string reason;
};
// "never-matches", "no-such-port" and so on.
std::string_view name_of(Mistake::Cause cause);

struct MistakeOptions {
  // Unset, any port may exist.
  std::function<bool(Port)> has_port;
  // Whether it is known that no packet takes the rule, so that it does not matter where it jumps to.
  std::function<bool(const Rule&)> is_never_taken;
};

// What rules refer to and is not there: one mistake for each port, conjunction, group and table.
std::vector<Mistake> find_loose_ends(const Pipeline& pipeline, const MistakeOptions& options = {});

// An exception that lies below the wider rule that it was meant to precede. It costs one look-up.
std::optional<Mistake> find_buried(const Pipeline& pipeline, const Rule& rule);

// A rule that drops, with no rule below it in its way: controllers end their tables so, whether or not it is needed.
bool is_last_drop(const Pipeline& pipeline, const Rule& rule);

}  // namespace flowproof
