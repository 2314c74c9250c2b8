#include <fstream>

#include "base/error.h"
#include "base/text.h"
#include "cli/audit_report.h"
#include "cli/commands.h"
#include "cli/terminal.h"

namespace flowproof::cli {

int run_audit(const AuditCommandOptions& options) {
  std::optional<ProgressBar> bar;
  size_t shown = 0;
  const AuditReport report = audit_network(options, [&](size_t done, size_t all) {
    if (!bar) bar.emplace("Auditing", all);
    bar->advance(done - std::exchange(shown, done));
  });
  bar.reset();
  print(options.json ? dump_json(to_json(report)) + "\n" : to_text(report));
  if (!options.dot.empty() && !(std::ofstream(options.dot) << to_dot(report) << std::flush))
    throw Error(options.dot + ": cannot write");
  int status = kNothingFound;
  for (const SwitchAudit& one : report.switches) {
    if (one.is_unprobed)
      warn(fmt::format("{}: none of its provable rules could be probed; the report says why", printable(one.name)));
    if (one.held_back > 0)
      warn(fmt::format("{}: its table is not as expected, and {} could not safely be probed", printable(one.name),
                       count_of(one.held_back, "rule")));
    if (one.is_unprobed || one.held_back > 0) status = kTrouble;
  }
  return report.fault_count() > 0 ? kFaultFound : status;
}

}  // namespace flowproof::cli
