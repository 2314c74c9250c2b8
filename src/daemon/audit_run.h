// One audit, from dialling the switches to leaving them as they were.
#pragma once

#include <functional>

#include "audit/switch_audit.h"
#include "daemon/settings.h"
#include "network/event.h"

namespace flowproof {

struct AuditReport {
  std::vector<SwitchAudit> switches;
  std::vector<Json> link_faults;
  size_t links = 0;
  size_t packets = 0;
  double seconds = 0;
  bool with_diagnosis = false;

  size_t fault_count() const;
};

// `on_progress` is told how many switches are done, and of how many. Throws Error.
AuditReport audit_network(const AuditCommandOptions& options, const std::function<void(size_t, size_t)>& on_progress);

}  // namespace flowproof
