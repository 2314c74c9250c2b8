#include "route/probe_route.h"

namespace flowproof {

Vantage cautious_vantage(const MonitorOptions& options, const Switch& at) {
  constexpr uint16_t kLongestProbe = 128;
  // Switches treat fragments and dying packets by their configuration, before or beside their tables.
  Vantage vantage{.avoid = {{term(field::kIsFragment, 1)}},
                  .live = LiveLimits{.may_commit = options.may_commit,
                                     .may_reach_controller = !at.is_beside || !at.is_open_vswitch,
                                     .is_open_vswitch = at.is_open_vswitch,
                                     .least_controller_length = at.buffers_packets ? kLongestProbe : uint16_t{0}}};
  for (const Match& ip : packets_of(Protocol::kIp))
    vantage.avoid.push_back(Match(ip).set(term(field::kIpTtl, 0, 0xfe)));
  for (const OwnRule& own : at.own_rules) vantage.avoid.push_back(own.rule.match);
  return vantage;
}

}  // namespace flowproof
