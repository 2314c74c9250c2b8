// One rule's entry in the report of `flowproof probes`. Written straight into text: on a large table, building a
// JSON tree would take longer than finding the probes.
#pragma once

#include "openflow/dump.h"
#include "probe/sequence.h"

namespace flowproof::cli {

struct RuleReport {
  const openflow::SwitchDump& dump;
  const Rule& rule;
  const Finding& finding;
  std::span<const Vantage> vantages;
  RuleSpan ambiguous_with;
  std::span<const std::pair<Probe, std::vector<const Rule*>>> priority_probes;  // each with the rules that it beats
  bool names_switch = false;
  std::optional<size_t> probe_number;  // where rules share probes
  bool omits_reason = false;           // in text, under a title that gives it
};

void append_json(std::string& out, const RuleReport& report);
void append_text(std::string& out, const RuleReport& report);
void append_rivals_text(std::string& out, const Rule& rule, RuleSpan rivals, const openflow::Names& names);
// A record for each packet. Its seconds are the rule's line, and its microseconds its place in a sequence.
void append_pcap(std::string& records, const RuleReport& report);

// Safe for a terminal.
std::string rule_text(const Rule& rule, const openflow::Names& names);

// Parts of JSON, each after a prefix that is written as it is.
void append_number(std::string& out, std::string_view prefix, uint64_t number);
void append_string(std::string& out, std::string_view prefix, std::string_view text);
void append_lines(std::string& out, std::string_view prefix, RuleSpan rules);

}  // namespace flowproof::cli
