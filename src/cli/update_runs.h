// The ways to run plans on real switches.
#pragma once

#include "cli/update.h"
#include "cli/update_journal.h"
#include "schedule/simulator.h"
#include "update/update_options.h"

namespace flowproof::cli {

struct LiveRun {
  std::vector<schedule::Submission> submissions;  // with a journal or a monitor, only one
  UpdateOptions options;
  JournalFile* journal = nullptr;
  Json heading;  // goes into the journal before anything is sent
};

// Beside the switches' controller. Gives a report for each plan that was accepted, even if it is interrupted.
std::vector<Json> run_alone(const UpdateCommandOptions& command, const LiveRun& run);

// Gives its report.
Json run_at_monitor(const UpdateCommandOptions& command, const LiveRun& run);
// Follows to its end an update that an earlier run left at the monitor, if that still knows it, after cancelling it if
// asked to. Gives its report, or null.
Json rejoin_at_monitor(const UpdateCommandOptions& command, JournalFile& journal, const schedule::Course& course,
                       bool cancels);

}  // namespace flowproof::cli
