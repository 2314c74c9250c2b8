// Keeps our rules out of what a switch tells its controller, which might purge them, or take them for a fault.
#pragma once

#include <map>
#include <optional>

#include "network/mail.h"
#include "openflow/records.h"
#include "openflow/wire.h"

namespace flowproof {

class OwnRuleFilter {
 public:
  void set_own_rules(std::vector<Rule> rules) { own_ = std::move(rules); }

  // Whether one of our rules sent this packet-in.
  bool is_caught(ByteView packet_in) const;
  // The reply as it would be without our rules: empty if there would be none, null if it would be the same.
  std::optional<Bytes> conceal(ByteView message, openflow::Type type);

  // The requests to send just before an aggregate request, to learn what share of its answer is ours.
  std::vector<Bytes> requests_before_aggregate(ByteView request);
  void note_own_counters(ByteView reply);

 private:
  std::vector<Rule> own_;
  // By match, since the answers to several requests may name the same rule.
  std::map<std::string, openflow::Totals> counted_;
};

}  // namespace flowproof
