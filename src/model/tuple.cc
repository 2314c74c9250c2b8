#include "model/tuple.h"

#include <utility>

namespace flowproof {
namespace {

using namespace field;

Tuple::Address read_address(const Header& header, Slice slice) {
  if (slice.width <= 64) return {header.get(slice), 0};
  return {header.get(slice.part(0, 64)), header.get(slice.part(64, 64))};
}

void write_address(Header& header, Slice slice, const Tuple::Address& address) {
  for_each_piece(slice, [&](Slice piece, unsigned first) { header.set(piece, address[first / 64]); });
}

}  // namespace

Tuple Tuple::of(const Header& header) {
  const bool ipv6 = header.get(kEthType) == eth::kIpv6;
  return {.source = read_address(header, ipv6 ? kIpv6Src : kIpSrc),
          .destination = read_address(header, ipv6 ? kIpv6Dst : kIpDst),
          .source_port = static_cast<uint16_t>(header.get(kSrcPort)),
          .destination_port = static_cast<uint16_t>(header.get(kDstPort)),
          .protocol = static_cast<uint8_t>(header.get(kIpProto)),
          .ipv6 = ipv6};
}

void Tuple::write_to(Header& header) const {
  header.set(kEthType, ipv6 ? eth::kIpv6 : eth::kIpv4);
  header.set(kIpProto, protocol);
  write_address(header, ipv6 ? kIpv6Src : kIpSrc, source);
  write_address(header, ipv6 ? kIpv6Dst : kIpDst, destination);
  header.set(kSrcPort, source_port);
  header.set(kDstPort, destination_port);
}

void Tuple::write_as_original(Header& header) const {
  header.set(kCtProto, protocol);
  write_address(header, ipv6 ? kCtIpv6Src : kCtIpSrc, source);
  write_address(header, ipv6 ? kCtIpv6Dst : kCtIpDst, destination);
  header.set(kCtSrcPort, source_port);
  header.set(kCtDstPort, destination_port);
}

bool Tuple::is_error() const {
  if (!is_icmp()) return false;
  if (ipv6) return source_port >= 1 && source_port <= 4;
  return (source_port >= 3 && source_port <= 5) || source_port == 11 || source_port == 12;
}

Tuple Tuple::reversed() const {
  Tuple answer = *this;
  std::swap(answer.source, answer.destination);
  if (is_echo()) {
    answer.source_port = source_port == echo_request() ? echo_reply() : echo_request();
  } else if (!is_icmp()) {
    std::swap(answer.source_port, answer.destination_port);
  }
  return answer;
}

}  // namespace flowproof
