// What `flowproof probes` says of a whole file: the summary, the mistakes, and the other rules by cause.
#pragma once

#include "cli/probes_report.h"
#include "probe/mistakes.h"

namespace flowproof::cli {

// Rules that are listed together. Groups are printed in this order.
struct RuleGroup {
  enum class Kind : uint8_t { kUnproved, kAmbiguous, kLastDrop, kProved };
  Kind kind = Kind::kUnproved;
  Verdict verdict = Verdict::kProvable;
  std::string cause;  // the reason, less what is special to one rule

  auto operator<=>(const RuleGroup&) const = default;
};
RuleGroup group_of(const Finding& finding);

// Of some rules of a file. Those of the next ones are added to it.
struct ProbesSummary {
  static constexpr size_t kExamples = 3;
  struct Members {
    size_t count = 0;
    std::vector<std::string> entries;  // the first few, or all
  };
  struct FoundMistake {
    const openflow::SwitchDump* dump = nullptr;
    Mistake mistake;
  };

  size_t rules = 0;
  std::array<size_t, kVerdicts> verdicts{};
  size_t sequences = 0;  // stateful rules that have a probe
  size_t probes = 0;
  size_t ambiguous = 0;
  size_t priority_probes = 0;
  size_t undecided = 0;  // when the run was interrupted; they count as timeouts too
  std::vector<FoundMistake> mistakes;
  std::map<RuleGroup, Members> groups;  // only for the readable report

  void add(ProbesSummary more, bool keeps_all);
};

// Both expect the mistakes in the order of their causes.
// The members "mistakes" and "summary" of the JSON document.
std::string summary_json(const ProbesSummary& summary, const openflow::Dump& dump, bool is_cut_short);
std::string summary_text(const ProbesSummary& summary, const openflow::Dump& dump, bool is_cut_short, bool lists_all);

}  // namespace flowproof::cli
