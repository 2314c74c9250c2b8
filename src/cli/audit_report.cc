#include "cli/audit_report.h"

#include <fmt/core.h>

#include "base/text.h"
#include "cli/terminal.h"
#include "rules/fault_report.h"

namespace flowproof::cli {
namespace {

using Status = RecoveredRule::Status;

struct Totals {
  size_t rules = 0;
  size_t proved = 0;
  size_t unprovable = 0;
  size_t probes = 0;
  std::map<std::string, size_t> reasons;

  void add(const SwitchAudit& one) {
    rules += one.rules;
    proved += one.proved;
    probes += one.probes;
    for (const auto& [reason, count] : one.unproved) {
      reasons[reason] += count;
      unprovable += count;
    }
  }
  Json json() const {
    return {{"rules", rules}, {"proved", proved}, {"unprovable", unprovable}, {"probes", probes}, {"reasons", reasons}};
  }
};

std::string_view name_of(Status status) {
  static constexpr std::array<std::string_view, 5> kNames{"seen", "unknown", "missing", "moved", "wrong_action"};
  return kNames[static_cast<size_t>(status)];
}

Json diagnosis_json(const SwitchAudit& one) {
  Json table = Json::array();
  for (const RecoveredRule& rule : one.table) {
    Json entry = flowproof::to_json(*rule.intended);
    entry["status"] = name_of(rule.status);
    if (rule.status != Status::kMissing) entry["flow"] = openflow::flow_text(rule.actual);
    table.push_back(std::move(entry));
  }
  return {{"diff", diff_of(one.table, one.faults)}, {"table", table}};
}

std::string quoted(const std::string& text) {
  std::string out = "\"";
  for (const char c : printable(text)) out += c == '"' || c == '\\' ? std::string{'\\', c} : std::string(1, c);
  return out + '"';
}

std::string switch_dot(const SwitchAudit& one, size_t index) {
  constexpr size_t kMaxDrawn = 150;
  std::vector<const Rule*> involved;
  for (const RuleFault& fault : one.faults) {
    involved.push_back(fault.rule.get());
    if (fault.beaten_by) involved.push_back(fault.beaten_by.get());
  }
  std::vector<const RecoveredRule*> drawn;
  for (const RecoveredRule& rule : one.table) {
    const bool near = std::ranges::any_of(involved, [&](const Rule* other) {
      return other->table == rule.actual.table && other->match.overlaps(rule.actual.match);
    });
    if (std::ranges::count(involved, rule.intended.get()) != 0 ||
        ((near || one.table.size() < kMaxDrawn / 3) && drawn.size() < kMaxDrawn))
      drawn.push_back(&rule);
  }
  static constexpr std::array kStyles{"", ", color=gray, fontcolor=gray, style=dotted", ", color=red, style=dashed",
                                      ", color=orange, penwidth=2", ", color=red, penwidth=2"};
  std::string out = fmt::format("  subgraph cluster_{} {{\n    label={};\n", index, quoted(one.name));
  for (size_t i = 0; i < drawn.size(); ++i) {
    const RecoveredRule& upper = *drawn[i];
    const std::string label = fmt::format("{} ({})", flowproof::to_text(*upper.intended), name_of(upper.status));
    out +=
        fmt::format("    r{}_{} [label={}{}];\n", index, i, quoted(label), kStyles[static_cast<size_t>(upper.status)]);
    std::vector<const Rule*> beaten;
    for (size_t j = i + 1; j < drawn.size() && upper.status != Status::kMissing; ++j) {
      const Rule& lower = *drawn[j]->intended;
      if (drawn[j]->status == Status::kMissing || lower.table != upper.actual.table ||
          !lower.match.overlaps(upper.actual.match))
        continue;
      const bool inverted = lower.priority > upper.intended->priority;
      // An arrow that follows from others is left out.
      if (!inverted &&
          std::ranges::any_of(beaten, [&](const Rule* other) { return other->match.overlaps(lower.match); }))
        continue;
      beaten.push_back(&lower);
      out += fmt::format("    r{0}_{1} -> r{0}_{2}{3};\n", index, i, j, inverted ? " [color=red, penwidth=2]" : "");
    }
  }
  return out + "  }\n";
}

}  // namespace

Json to_json(const AuditReport& report) {
  Totals all;
  Json faults = report.link_faults;
  Json each = Json::array();
  for (const SwitchAudit& one : report.switches) {
    all.add(one);
    Totals own;
    own.add(one);
    const Json name{{"switch", one.name}, {"dp_id", one.dp_id}};
    each.push_back(name);
    each.back().update(own.json());
    each.back().update({{"detection_probes", one.detection_probes},
                        {"detection_seconds", to_seconds(one.detection_time)},
                        {"seconds", to_seconds(one.total_time)},
                        {"route", flowproof::name_of(one.route)},
                        {"degraded", one.degradations}});
    if (report.with_diagnosis) each.back()["diagnosis"] = diagnosis_json(one);
    for (size_t i = 0; i < one.faults.size(); ++i) {
      faults.push_back(name);
      faults.back().update(flowproof::to_json(one.faults[i]));
      if (!one.repaired.empty()) faults.back()["repaired"] = static_cast<bool>(one.repaired[i]);
    }
  }
  Json summary = all.json();
  summary.update({{"faults", report.fault_count()},
                  {"switches", report.switches.size()},
                  {"links", report.links},
                  {"packets", report.packets},
                  {"seconds", report.seconds}});
  return {{"summary", summary}, {"faults", faults}, {"switches", each}};
}

std::string to_text(const AuditReport& report) {
  std::string out;
  for (const Json& fault : report.link_faults) {
    out += fmt::format("{}  {} carries nothing {}\n", painted("link", Tone::kBad),
                       printable(fault.at("link").get<std::string>()),
                       printable(fault.at("direction").get<std::string>()));
  }
  Totals all;
  for (const SwitchAudit& one : report.switches) {
    all.add(one);
    for (size_t i = 0; i < one.faults.size(); ++i) {
      const RuleFault& fault = one.faults[i];
      out += fmt::format("{}  {}: {}\n", painted(flowproof::name_of(fault.kind), Tone::kBad), printable(one.name),
                         printable(flowproof::to_text(fault)));
      if (!one.repaired.empty()) {
        out += one.repaired[i] ? painted("    repaired, and proved again\n", Tone::kGood)
                               : painted("    NOT REPAIRED: it still fails after three tries\n", Tone::kBad);
      }
      for (const std::string& command : one.repaired.empty() ? repairs_for(fault) : std::vector<std::string>()) {
        out += fmt::format("    to repair, with ovs-ofctl add-flows: {}\n", printable(command));
      }
    }
    if (!report.with_diagnosis) continue;
    const std::vector<std::string> diff = diff_of(one.table, one.faults);
    if (!diff.empty())
      out += fmt::format("\n{}, against what it should run (- missing, ~ out of order, ! other actions, ? unknown):\n",
                         printable(one.name));
    for (const std::string& line : diff) out += printable(line) + '\n';
  }
  out +=
      fmt::format("{}{}\n", out.empty() ? "" : "\n",
                  painted(fmt::format("{}. {} of {} proved, on {} and {}, with {} in {:.1f} s.",
                                      count_of(report.fault_count(), "fault"), all.proved, count_of(all.rules, "rule"),
                                      count_of(report.switches.size(), "switch", "switches"),
                                      count_of(report.links, "link"), count_of(all.probes, "probe"), report.seconds),
                          Tone::kStrong));
  if (all.unprovable > 0) out += "Not checked:\n";
  for (const auto& [reason, count] : all.reasons) out += fmt::format("{:>8}  {}\n", count, printable(reason));
  return out;
}

std::string to_dot(const AuditReport& report) {
  std::string out = "digraph recovered {\n  rankdir=LR;\n  node [shape=box, fontname=monospace];\n";
  for (size_t i = 0; i < report.switches.size(); ++i) out += switch_dot(report.switches[i], i);
  return out + "}\n";
}

}  // namespace flowproof::cli
