// One switch's rules, searched and paged away from the monitor's thread.
#pragma once

#include "service/monitor.h"
#include "web/query.h"

namespace flowproof::web {

class RuleList {
 public:
  RuleList(std::vector<RuleState> rules, Time taken, double wall_time);

  Time taken() const { return taken_; }
  // Reads `search`, `verdict`, `offset` and `limit`. Throws Error.
  Json page(const Query& query) const;

 private:
  Json to_json(const RuleState& state) const;

  std::vector<RuleState> rules_;  // faulty ones first, then by table and priority
  Time taken_;
  double wall_time_;
};

}  // namespace flowproof::web
