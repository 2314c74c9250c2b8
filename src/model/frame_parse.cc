#include <algorithm>

#include "model/frame.h"

namespace flowproof {
namespace {

using namespace field;

void read(Header& header, Slice slice, ByteView bytes, size_t at) {
  if (slice.width > 64) {
    header.set(slice.part(64, 64), load_be(bytes, at, 8));
    header.set(slice.part(0, 64), load_be(bytes, at + 8, 8));
  } else {
    header.set(slice, load_be(bytes, at, slice.width / 8));
  }
}

void parse_discovery(ByteView icmp, Header& header) {
  const uint64_t type = header.get(kIcmpType);
  if (icmp.size() < 24 || icmp[1] != 0 || (type != ip::kNeighbourSolicit && type != ip::kNeighbourAdvert)) return;
  read(header, kNdTarget, icmp, 8);
  for (size_t at = 24; at + 8 <= icmp.size() && icmp[at + 1] != 0; at += size_t{icmp[at + 1]} * 8) {
    if (icmp[at] == 1 || icmp[at] == 2) read(header, icmp[at] == 1 ? kArpSha : kArpTha, icmp, at + 2);
  }
}

void parse_transport(ByteView bytes, Header& header, bool ipv6) {
  const uint64_t protocol = header.get(kIpProto);
  if (header.get(kIsLaterFragment) != 0 || bytes.size() < (protocol == ip::kTcp ? 20U : 8U)) return;
  if (protocol == ip::kTcp || protocol == ip::kUdp || protocol == ip::kSctp) {
    read(header, kSrcPort, bytes, 0);
    read(header, kDstPort, bytes, 2);
    if (protocol == ip::kTcp) header.set(kTcpFlags, load_be(bytes, 12, 2));
  } else if (protocol == (ipv6 ? ip::kIcmpv6 : ip::kIcmp)) {
    read(header, kIcmpType, bytes, 0);
    read(header, kIcmpCode, bytes, 1);
    if (ipv6) parse_discovery(bytes, header);
  }
}

void set_fragment(Header& header, bool more, bool offset) {
  header.set(kIsFragment, static_cast<uint64_t>(more || offset));
  header.set(kIsLaterFragment, static_cast<uint64_t>(offset));
}

void parse_ipv4(ByteView bytes, Header& header) {
  if (bytes.size() < 20) return;
  const size_t length = size_t{bytes[0] & 15U} * 4;
  if (length < 20 || length > bytes.size()) return;
  read(header, kIpTos, bytes, 1);
  set_fragment(header, (bytes[6] & 0x20) != 0, (load_be(bytes, 6, 2) & 0x1fff) != 0);
  read(header, kIpTtl, bytes, 8);
  read(header, kIpProto, bytes, 9);
  read(header, kIpSrc, bytes, 12);
  read(header, kIpDst, bytes, 16);
  parse_transport(bytes.subspan(length), header, false);
}

void parse_ipv6(ByteView bytes, Header& header) {
  if (bytes.size() < 40) return;
  header.set(kIpTos, load_be(bytes, 0, 4) >> 20);
  header.set(kIpv6Label, load_be(bytes, 0, 4));
  read(header, kIpTtl, bytes, 7);
  read(header, kIpv6Src, bytes, 8);
  read(header, kIpv6Dst, bytes, 24);
  uint8_t next = bytes[6];
  size_t at = 40;
  while (next == 0 || next == 43 || next == 51 || next == 60 || next == ip::kFragmentHeader) {
    if (at + 8 > bytes.size()) return;
    size_t length = next == 51 ? (size_t{bytes[at + 1]} + 2) * 4 : (size_t{bytes[at + 1]} + 1) * 8;
    if (next == ip::kFragmentHeader) {
      length = 8;
      set_fragment(header, (bytes[at + 3] & 1) != 0, (load_be(bytes, at + 2, 2) >> 3) != 0);
      if (header.get(kIsLaterFragment) != 0) break;
    }
    next = bytes[at];
    at += length;
  }
  header.set(kIpProto, next);
  if (at <= bytes.size()) parse_transport(bytes.subspan(at), header, true);
}

void parse_arp(ByteView bytes, Header& header) {
  if (bytes.size() < 28 || load_be(bytes, 0, 6) != 0x000108000604) return;
  if (bytes[6] == 0) read(header, kIpProto, bytes, 7);
  read(header, kArpSha, bytes, 8);
  read(header, kIpSrc, bytes, 14);
  read(header, kArpTha, bytes, 18);
  read(header, kIpDst, bytes, 24);
}

}  // namespace

std::optional<Header> parse_frame(ByteView frame) {
  if (frame.size() < 14) return std::nullopt;
  Header header;
  read(header, kEthDst, frame, 0);
  read(header, kEthSrc, frame, 6);
  uint64_t type = load_be(frame, 12, 2);
  ByteView rest = frame.subspan(14);
  if ((type == eth::kVlan || type == eth::kServiceVlan) && rest.size() >= 4) {
    header.set(kVlanIsService, static_cast<uint64_t>(type == eth::kServiceVlan));
    header.set(kVlanTci, load_be(rest, 0, 2) | 0x1000);
    type = load_be(rest, 2, 2);
    rest = rest.subspan(4);
  }
  if (type <= eth::kNoType) {
    const bool snap = rest.size() >= 8 && load_be(rest, 0, 6) == 0xaaaa03000000 && load_be(rest, 6, 2) > eth::kNoType;
    type = snap ? load_be(rest, 6, 2) : eth::kNoType;
    if (snap) rest = rest.subspan(8);
  }
  header.set(kEthType, type);
  if (type == eth::kIpv4) parse_ipv4(rest, header);
  if (type == eth::kIpv6) parse_ipv6(rest, header);
  if (type == eth::kArp || type == eth::kRarp) parse_arp(rest, header);
  if (eth::is_mpls(type)) {
    for (unsigned depth = 0; depth < kMaxMplsLabels && rest.size() >= 4; ++depth, rest = rest.subspan(4)) {
      read(header, mpls_entry(depth), rest, 0);
      if (header.get(mpls_bottom(depth)) != 0) break;
    }
  }
  return header;
}

Header as_parsed(const Header& header) {
  if (eth::is_mpls(header.get(kEthType)) || header.get(kInnerVlanPresent) != 0) {
    return parse_frame(compose_frame(header)).value_or(Header{});
  }
  Header parsed;
  std::copy_n(header.words.begin(), kWireWords, parsed.words.begin());
  parsed.set(kInPort, 0);
  return parsed;
}

}  // namespace flowproof
