// How an update is to be run. In a request to the monitor, these are the plan's "options".
#pragma once

#include "base/time.h"
#include "schedule/policy.h"

namespace flowproof {

struct UpdateOptions {
  schedule::Policy policy;
  bool trusts_barriers = false;
  // A delete waits so long after what it is after, for the packets that are still on the old path; and for longer
  // while our own packets are slow. With 0 it does not wait.
  double drain_ms = 100;
  // Seconds without news, after which a switch that owes some counts as lost.
  double timeout = 30;
  std::string id;              // empty: the next number
  bool keeps_records = false;  // for a journal
  std::vector<bool> done;      // the operations that an earlier run has finished
};

schedule::Json to_json(const UpdateOptions& options);
// Throws Error.
UpdateOptions parse_update_options(const schedule::Json& json);

}  // namespace flowproof
