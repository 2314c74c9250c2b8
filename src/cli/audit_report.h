#pragma once

#include "daemon/audit_run.h"

namespace flowproof::cli {

Json to_json(const AuditReport& report);
std::string to_text(const AuditReport& report);
// For Graphviz: the rules that the faults involve, with an arrow from each to those that it really beats.
std::string to_dot(const AuditReport& report);

}  // namespace flowproof::cli
