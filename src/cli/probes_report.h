// One rule's entry in the report of `flowproof probes`. Written straight into text: on a large table, building a
// JSON tree would take longer than finding the probes.
#pragma once

#include "openflow/dump.h"
#include "probe/question.h"

namespace flowproof::cli {

struct RuleReport {
  const openflow::SwitchDump& dump;
  const Rule& rule;
  const Finding& finding;
  std::span<const Vantage> vantages;
  RuleSpan ambiguous_with;
  std::span<const std::pair<Probe, std::vector<const Rule*>>> priority_probes;  // each with the rules that it beats
  bool names_switch = false;
};

void append_json(std::string& out, const RuleReport& report);
void append_text(std::string& out, const RuleReport& report);

}  // namespace flowproof::cli
