#pragma once

#include "audit/audit.h"

namespace flowproof::cli {

struct AuditReport {
  std::vector<SwitchAudit> switches;
  std::vector<Json> link_faults;
  size_t links = 0;
  size_t packets = 0;
  double seconds = 0;
  bool with_diagnosis = false;

  size_t fault_count() const;
};

Json to_json(const AuditReport& report);
std::string to_text(const AuditReport& report);
// For Graphviz: the rules that the faults involve, with an arrow from each to those that it really beats.
std::string to_dot(const AuditReport& report);

}  // namespace flowproof::cli
