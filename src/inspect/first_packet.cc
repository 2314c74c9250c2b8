#include "inspect/first_packet.h"

#include <fmt/format.h>

namespace flowproof {

std::string make_opener(Header& packet, const Match& given) {
  using namespace field;
  constexpr uint64_t kFirstPrivatePort = 49152;
  std::vector<std::string> filled;
  const auto fill_in = [&](Protocol protocol, Slice slice, uint64_t value, std::string text) {
    if (!matches_any(packets_of(protocol), packet) || given.mask(slice) != 0) return;
    packet.set(slice, value);
    filled.push_back(std::move(text));
  };
  if (packet.get(kIsFragment) != 0) return "";
  fill_in(Protocol::kAnyPorts, kSrcPort, kFirstPrivatePort, fmt::format("tp_src={}", kFirstPrivatePort));
  fill_in(Protocol::kAnyPorts, kDstPort, kFirstPrivatePort + 1, fmt::format("tp_dst={}", kFirstPrivatePort + 1));
  fill_in(Protocol::kTcp, kTcpFlags, ip::kSyn, "tcp_flags=syn");
  fill_in(Protocol::kIcmpv4, kIcmpType, ip::kEchoRequest, fmt::format("icmp_type={}", ip::kEchoRequest));
  fill_in(Protocol::kIcmpv6, kIcmpType, ip::kEchoRequestV6, fmt::format("icmp_type={}", ip::kEchoRequestV6));
  return fmt::format("{}", fmt::join(filled, ","));
}

}  // namespace flowproof
