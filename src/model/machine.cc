#include "model/machine.h"

namespace flowproof {

std::span<const Match> unusual_for_conntrack() {
  static const std::vector<Match> kUnusual = [] {
    using namespace field;
    std::vector<Match> unusual{{term(kIsFragment, 1)}};
    const auto all_but = [&](Protocol protocol, Slice slice, uint64_t usual) {
      for (const Match& packets : packets_of(protocol)) {
        for (unsigned bit = 0; bit < slice.width; ++bit) {
          unusual.push_back(Match(packets).set(slice.part(bit, 1), ~usual >> bit));
        }
      }
    };
    all_but(Protocol::kTcp, kTcpFlags, ip::kSyn);
    all_but(Protocol::kIcmpv4, kIcmpType, ip::kEchoRequest);
    all_but(Protocol::kIcmpv6, kIcmpType, ip::kEchoRequestV6);
    all_but(Protocol::kIcmpv4, kIcmpCode, 0);
    all_but(Protocol::kIcmpv6, kIcmpCode, 0);
    for (const Match& packets : packets_of(Protocol::kAnyPorts)) {
      for (const Slice port : {kSrcPort, kDstPort}) unusual.push_back(Match(packets).set(port, 0));
    }
    return unusual;
  }();
  return kUnusual;
}

std::span<const Match> reserved_destinations() {
  static const std::vector<Match> kReserved{
      {term(field::kEthDst, 0x0180c2000000, ~uint64_t{0xf})},  // IEEE 802.1 link-local
      {term(field::kEthDst, 0x00e02b000000)},                  // Extreme Networks' discovery and ring protocols
      {term(field::kEthDst, 0x00e02b000004, ~uint64_t{2})},
      {term(field::kEthDst, 0x01000c000000)},  // Cisco's
      {term(field::kEthDst, 0x01000cccccc0, ~uint64_t{7})},
      {term(field::kEthDst, 0x01000ccccccc, ~uint64_t{1})},
      {term(field::kEthDst, 0x01000ccdcdcd)},
  };
  return kReserved;
}

}  // namespace flowproof
