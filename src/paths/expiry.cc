#include "paths/expiry.h"

namespace flowproof {

unsigned countdowns_in(const Rule* rule) {
  unsigned count = 0;
  if (rule == nullptr) return 0;
  for_each_action(rule->actions->list, [&](const Action& action) {
    count +=
        static_cast<unsigned>(action.as<action::DecTtl>() != nullptr || action.as<action::DecMplsTtl>() != nullptr);
  });
  return count;
}

std::vector<Match> short_lived(unsigned countdowns) {
  using namespace field;
  std::vector<Match> packets;
  for (unsigned ttl = 0; countdowns > 0 && ttl <= std::min<unsigned>(countdowns, UINT8_MAX); ++ttl) {
    for (const Match& ip : packets_of(Protocol::kIp)) packets.push_back(Match(ip).set(kIpTtl, ttl));
    for (const Match& labelled : packets_of(Protocol::kMpls)) {
      packets.push_back(Match(labelled).set(kMplsTtl, ttl));
      for (const uint16_t payload : {eth::kIpv4, eth::kIpv6})
        packets.push_back(Match(labelled).set(kMplsPayload, payload).set(kIpTtl, ttl));
    }
  }
  return packets;
}

}  // namespace flowproof
