#include "rules/fault_report.h"

#include <fmt/format.h>

#include "openflow/text.h"

namespace flowproof {

Json to_json(const RuleFault& fault) {
  Json fields{{"kind", name_of(fault.kind)}};
  fields.update(to_json(*fault.rule));
  if (fault.beaten_by) fields["beaten_by"] = to_json(*fault.beaten_by);
  fields["expected"] = to_json(fault.witness.expected.front());
  fields["observed"] = to_json(fault.witness.observed);
  fields["probe"] = probe_json(fault.witness.packet);
  if (fault.by_table) fields["source"] = "table";
  if (fault.partial) fields["partial"] = true;
  for (const SharedRule& rule : fault.also_affects) fields["also_affects"].push_back(to_json(*rule));
  for (const SharedRule& rule : fault.or_else) fields["or_else"].push_back(to_json(*rule));
  fields["repair"] = repairs_for(fault);
  return fields;
}

std::string to_text(const RuleFault& fault) {
  if (fault.by_table) {
    return fmt::format("rule {} {} the switch's own table; no probe was sent, as it could do harm there",
                       to_text(*fault.rule),
                       fault.kind == RuleFault::Kind::kMissing ? "is missing from" : "has other actions in");
  }
  const Observation& witness = fault.witness;
  std::string what =
      fault.kind == RuleFault::Kind::kMissing ? "is missing from the data plane" : "has the wrong action";
  if (fault.beaten_by) what = "loses to " + to_text(*fault.beaten_by);
  return fmt::format("rule {} {}{}: a probe should go {}, and goes {}", to_text(*fault.rule), what,
                     fault.partial ? ", for some packets" : "", to_text(witness.expected.front(), witness.packet),
                     to_text(witness.observed, witness.packet));
}

std::vector<std::string> diff_of(const std::vector<RecoveredRule>& table, const std::vector<RuleFault>& faults) {
  using enum RecoveredRule::Status;
  std::vector<std::string> lines;
  for (const RuleFault& fault : faults) {
    if (fault.beaten_by)
      lines.push_back(fmt::format("~ {}  is below  {}", to_text(*fault.rule), to_text(*fault.beaten_by)));
    if (fault.partial) lines.push_back(fmt::format("~ {}  takes only some of its packets", to_text(*fault.rule)));
  }
  for (const RecoveredRule& one : table) {
    if (one.status == kMissing) lines.push_back("- " + to_text(*one.intended));
    if (one.status == kWrongAction)
      lines.push_back(fmt::format("! {}  acts as  {}", to_text(*one.intended), one.actual.actions->text));
  }
  for (const RecoveredRule& one : table) {
    if (one.status == kUnknown) lines.push_back("? " + to_text(*one.intended));
  }
  return lines;
}

std::vector<std::string> repairs_for(const RuleFault& fault) {
  // An add replaces an entry in one step, so no packet meets a gap. The rule that has risen goes back down first:
  // that alone may free all that it covers.
  std::vector<SharedRule> rules{fault.rule};
  if (fault.beaten_by) rules.insert(rules.begin(), fault.beaten_by);
  rules.insert(rules.end(), fault.or_else.begin(), fault.or_else.end());
  // A later table goes first, so that no packet is sent on to a table that is not ready for it.
  std::ranges::stable_sort(rules, std::greater(), &Rule::table);
  // On a switch where the newest rule wins, the one that should win must come last.
  if (fault.beaten_by) {
    std::vector<SharedRule> others = fault.also_affects;
    std::ranges::sort(others, {}, &Rule::priority);
    rules.insert(rules.end() - 1, others.begin(), others.end());
  }
  std::vector<std::string> commands;
  commands.reserve(rules.size());
  for (const SharedRule& rule : rules) commands.push_back("add " + openflow::flow_text(*rule));
  return commands;
}

}  // namespace flowproof
