#include "probe/answers.h"

#include "model/validity.h"

namespace flowproof {
namespace {

using namespace field;

uint16_t high_port(Random& random) { return static_cast<uint16_t>(1024 + random.below(65536 - 1024)); }

void swap_fields(Header& header, Slice a, Slice b) {
  const Header before = header;
  header.copy(a, before, b);
  header.copy(b, before, a);
}

}  // namespace

Tuple with_protocol(Tuple tuple, uint8_t protocol, Random& random) {
  const bool had_ports = tuple.has_ports();
  tuple.protocol = protocol;
  if (tuple.has_ports()) {
    if (!had_ports || tuple.source_port == 0) tuple.source_port = high_port(random);
    if (!had_ports || tuple.destination_port == 0) tuple.destination_port = high_port(random);
  } else {
    tuple.source_port = tuple.is_icmp() ? tuple.echo_request() : 0;
    tuple.destination_port = 0;
  }
  return tuple;
}

Tuple opening_tuple(const Tuple& tuple, Random& random) {
  const bool is_hopeless = tuple.protocol == 0 || tuple.protocol == ip::kSctp;
  return with_protocol(tuple, is_hopeless ? ip::kUdp : tuple.protocol, random);
}

Header carrying(const Header& carrier, const Tuple& tuple, Turn turn) {
  constexpr std::array<uint16_t, 3> kFlags{ip::kSyn, ip::kSyn | ip::kAck, ip::kAck};
  constexpr uint64_t kUsualTtl = 64;
  Header packet = carrier;
  if (!is_ip(carrier)) packet.set(kIpTtl, kUsualTtl);
  tuple.write_to(packet);
  packet.set(kFragment, 0);
  packet.set(kTcpFlags, kFlags[static_cast<size_t>(turn)]);
  make_valid(packet);
  return packet;
}

Header answer_to(const Header& sent, const Emission& emission, Turn turn) {
  Header answer = emission.header;
  answer.set(kInPort, emission.port);
  swap_fields(answer, kEthSrc, kEthDst);
  // A group cannot be a source.
  answer.set(kEthSrc.part(40, 1), 0);
  // Tunnel fields that the packet merely kept say nothing of the way that it left.
  const bool kept =
      std::equal(sent.words.begin() + kWireWords, sent.words.begin() + kInputWords, answer.words.begin() + kWireWords);
  if (kept && emission.port != sent.get(kInPort)) answer.fill(kTunnel, false);
  swap_fields(answer, kTunnelSrc, kTunnelDst);
  swap_fields(answer, kTunnelIpv6Src, kTunnelIpv6Dst);
  if (is_ip(answer)) return carrying(answer, Tuple::of(answer).reversed(), turn);
  swap_fields(answer, kIpSrc, kIpDst);
  swap_fields(answer, kArpSha, kArpTha);
  make_valid(answer);
  return answer;
}

Datagram error_like(const Header& carrier, const Match& wanted) {
  const Tuple about = Tuple::of(carrier).reversed();
  Tuple error = Tuple::of(carrier);
  error.protocol = error.ipv6 ? ip::kIcmpv6 : ip::kIcmp;
  error.source_port = static_cast<uint16_t>(wanted.value(kIcmpType));
  error.destination_port = static_cast<uint16_t>(wanted.value(kIcmpCode));
  if (!wanted.fixes(kIpProto, error.protocol) || !error.is_error()) {
    // The port is unreachable.
    error.source_port = error.ipv6 ? 1 : 3;
    error.destination_port = error.ipv6 ? 4 : 3;
  }
  Header quoted;
  quoted.set(kIpTtl, carrier.get(kIpTtl));
  return {carrying(carrier, error, Turn::kLater), carrying(quoted, about, Turn::kOpening)};
}

Header invalid_like(const Header& packet, Random& random) {
  Tuple tuple = Tuple::of(packet);
  if (tuple.is_icmp()) {
    if (tuple.source_port == tuple.echo_request()) tuple.source_port = tuple.echo_reply();
    return carrying(packet, tuple, Turn::kAnswer);
  }
  Header invalid = carrying(packet, with_protocol(tuple, ip::kTcp, random), Turn::kOpening);
  invalid.set(kTcpFlags, ip::kSyn | ip::kFin);
  return invalid;
}

}  // namespace flowproof
