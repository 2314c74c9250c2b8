#include "modelcheck/frames.h"

#include <algorithm>

#include "base/error.h"
#include "base/random.h"
#include "model/frame.h"

namespace flowproof::check {
namespace {

using namespace field;

constexpr size_t kIpv4Size = 20;
constexpr size_t kArpSize = 28;

// Where the network header starts in a frame that has this header.
size_t network_offset(const Header& header) {
  size_t offset = kEthernetHeaderSize + (4 * (header.get(kVlanPresent) + header.get(kInnerVlanPresent)));
  for (unsigned depth = 0; eth::is_mpls(header.get(kEthType)) && depth < kMaxMplsLabels; ++depth) {
    offset += 4;
    if (header.get(mpls_bottom(depth)) != 0) break;
  }
  return offset;
}

uint64_t network_type(const Header& header) {
  return header.get(eth::is_mpls(header.get(kEthType)) ? kMplsPayload : kEthType);
}

ByteView network_part(ByteView frame, const Header& header) {
  return frame.subspan(std::min(frame.size(), network_offset(header)));
}

bool is_whole_ipv4(ByteView packet) {
  if (packet.size() < kIpv4Size) return false;
  const size_t header_size = size_t{packet[0] & 15U} * 4;
  const size_t size = load_be(packet, 2, 2);
  return header_size >= kIpv4Size && header_size <= size && size <= packet.size();
}

std::span<uint8_t> transport_part(std::span<uint8_t> packet) {
  return packet.first(load_be(packet, 2, 2)).subspan(size_t{packet[0] & 15U} * 4);
}

uint64_t sum_of(ByteView bytes) {
  uint64_t sum = 0;
  for (size_t i = 0; i < bytes.size(); ++i) sum += uint64_t{bytes[i]} << (i % 2 == 0 ? 8 : 0);
  return sum;
}

void set_checksum(std::span<uint8_t> bytes, size_t at, uint64_t sum = 0) {
  store_be(bytes, at, 2, 0);
  sum += sum_of(bytes);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  store_be(bytes, at, 2, ~sum);
}

void write_ipv4(std::span<uint8_t> packet, const Header& header) {
  packet[1] = header.get(kIpTos);
  packet[8] = header.get(kIpTtl);
  store_be(packet, 12, 4, header.get(kIpSrc));
  store_be(packet, 16, 4, header.get(kIpDst));
  set_checksum(packet.first(size_t{packet[0] & 15U} * 4), 10);

  const std::span<uint8_t> transport = transport_part(packet);
  const uint8_t protocol = packet[9];
  if (header.get(kIsFragment) != 0 || transport.size() < (protocol == ip::kTcp ? 20U : 8U)) return;
  if (protocol == ip::kIcmp) {
    transport[0] = header.get(kIcmpType);
    transport[1] = header.get(kIcmpCode);
    set_checksum(transport, 2);
  } else if (protocol == ip::kTcp || protocol == ip::kUdp) {
    store_be(transport, 0, 2, header.get(kSrcPort));
    store_be(transport, 2, 2, header.get(kDstPort));
    if (protocol == ip::kTcp) transport[13] = header.get(kTcpFlags);
    set_checksum(transport, protocol == ip::kTcp ? 16 : 6, sum_of(packet.subspan(12, 8)) + protocol + transport.size());
  }
}

void write_arp(std::span<uint8_t> packet, const Header& header) {
  packet[7] = header.get(kIpProto);
  store_be(packet, 8, 6, header.get(kArpSha));
  store_be(packet, 14, 4, header.get(kIpSrc));
  store_be(packet, 18, 6, header.get(kArpTha));
  store_be(packet, 24, 4, header.get(kIpDst));
}

void swap_fields(Header& header, Slice one, Slice other) {
  const uint64_t value = header.get(one);
  header.set(one, header.get(other));
  header.set(other, value);
}

bool has_ports(const Header& header) {
  return header.get(kEthType) == eth::kIpv4 && (header.get(kIpProto) == ip::kTcp || header.get(kIpProto) == ip::kUdp);
}

// Turns an IPv4 header into that of its answer, if it has one.
bool answer_ipv4(Header& header) {
  constexpr uint64_t kReset = 0x04;
  constexpr uint64_t kAck = 0x10;
  swap_fields(header, kIpSrc, kIpDst);
  header.set(kIpTtl, 64);
  if (header.get(kIpProto) == ip::kIcmp) {
    const bool is_ping = header.get(kIcmpType) == ip::kEchoRequest;
    header.set(kIcmpType, 0);
    return is_ping;
  }
  swap_fields(header, kSrcPort, kDstPort);
  const uint64_t flags = header.get(kTcpFlags);
  header.set(kTcpFlags, (flags & ip::kSyn) | kAck);
  // A bare acknowledgement or a reset gets nothing back.
  return has_ports(header) && flags != kAck && (flags & kReset) == 0;
}

}  // namespace

Header header_of(ByteView frame) {
  Header header = parse_frame(frame).value();
  const ByteView inside = network_part(frame, header);
  if (!eth::is_mpls(header.get(kEthType)) || inside.empty()) return header;
  const uint16_t type = inside[0] >> 4 == 4 ? eth::kIpv4 : eth::kArp;
  Bytes bare(kEthernetHeaderSize);
  store_be(bare, 12, 2, type);
  append(bare, inside);
  const Header inner = parse_frame(bare).value();
  for (const Slice slice :
       {kIpProto, kIpTos, kIpDst, kIpSrc, kDstPort, kSrcPort, kTcpFlags, kIpTtl, kArpSha, kArpTha}) {
    header.set(slice, inner.get(slice));
  }
  header.set(kMplsPayload, type);
  return header;
}

Bytes rewritten(ByteView frame, const Header& header) {
  const Header before = header_of(frame);
  if (before == header) return {frame.begin(), frame.end()};
  const size_t offset = network_offset(header);
  Bytes result = compose_frame(header);
  result.resize(offset);
  append(result, network_part(frame, before));
  const std::span<uint8_t> packet = std::span(result).subspan(offset);
  const uint64_t type = network_type(header);
  if (type == eth::kIpv4 && is_whole_ipv4(packet)) write_ipv4(packet, header);
  if (type == eth::kArp && packet.size() >= kArpSize) write_arp(packet, header);
  if (type == eth::kIpv6 && header_of(result) != header) throw Error("rewriting IPv6 packets is not modelled");
  return result;
}

Bytes numbered(ByteView frame, uint16_t identification, uint16_t sequence) {
  const Header header = header_of(frame);
  Bytes result(frame.begin(), frame.end());
  const uint64_t type = network_type(header);
  if (type != eth::kIpv4 && type != eth::kArp) store_be(result, result.size() - 2, 2, identification);
  if (type != eth::kIpv4 || !is_whole_ipv4(network_part(frame, header))) return result;
  const std::span<uint8_t> packet = std::span(result).subspan(network_offset(header));
  store_be(packet, 4, 2, identification);
  const std::span<uint8_t> transport = transport_part(packet);
  if (header.get(kIpProto) == ip::kIcmp && header.get(kIcmpType) == ip::kEchoRequest && transport.size() >= 8) {
    store_be(transport, 4, 4, 1U << 16 | sequence);
  }
  write_ipv4(packet, header);
  return result;
}

bool is_copy_of(ByteView copy, ByteView original) {
  const Header ours = header_of(copy);
  const Header theirs = header_of(original);
  const ByteView inside = network_part(copy, ours);
  const ByteView other = network_part(original, theirs);
  if (network_type(ours) != network_type(theirs)) return false;
  if (network_type(ours) == eth::kIpv4 && is_whole_ipv4(inside) && is_whole_ipv4(other) && load_be(other, 4, 2) != 0) {
    const bool same_kind =
        ours.get(kIpProto) == theirs.get(kIpProto) && (has_ports(ours) || ours.get(kIcmpType) == theirs.get(kIcmpType));
    return same_kind && load_be(inside, 4, 2) == load_be(other, 4, 2);
  }
  // Parsing a frame and building it again changes its padding.
  const auto unpadded = [](ByteView bytes) {
    while (!bytes.empty() && bytes.back() == 0) bytes = bytes.first(bytes.size() - 1);
    return bytes;
  };
  return std::ranges::equal(unpadded(inside), unpadded(other));
}

std::optional<Bytes> answer_to(ByteView frame, uint64_t mac, uint32_t ip) {
  Header header = header_of(frame);
  const uint64_t type = header.get(kEthType);
  const bool to_us = header.get(kEthDst) == mac;
  header.set(kEthDst, header.get(kEthSrc));
  header.set(kEthSrc, mac);
  if (type == eth::kArp) {
    if (header.get(kIpProto) != 1 || header.get(kIpDst) != ip || header.get(kIpSrc) == ip) return std::nullopt;
    header.set(kIpProto, 2);
    swap_fields(header, kIpSrc, kIpDst);
    header.set(kArpTha, header.get(kArpSha));
    header.set(kArpSha, mac);
  } else if (type == eth::kIpv4) {
    if (!to_us || header.get(kIpDst) != ip || !answer_ipv4(header)) return std::nullopt;
  } else if (!to_us || type == eth::kIpv6) {
    return std::nullopt;
  }
  return rewritten(frame, header);
}

uint64_t flow_of(const Header& header) {
  const auto end = [&](Slice mac, Slice address, Slice port) {
    return scramble(scramble(header.get(mac)) + (header.get(address) << 16) +
                    (has_ports(header) ? header.get(port) : 0));
  };
  const uint64_t protocol = header.get(kEthType) == eth::kIpv4 ? header.get(kIpProto) : 0;
  const uint64_t ends = end(kEthSrc, kIpSrc, kSrcPort) + end(kEthDst, kIpDst, kDstPort);
  return (ends + scramble(header.get(kEthType) << 8 | protocol)) | 1;
}

}  // namespace flowproof::check
