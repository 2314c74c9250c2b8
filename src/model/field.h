// Where each field lives in a header: one long bit string, cut into 64-bit words, lowest bit first.
//
// The fields that rules use most share the first three words, so most matches have three terms or fewer. Fields
// that Open vSwitch treats as one (nw_src and arp_spa; tcp_dst, udp_dst and icmp_code) are one here too.
#pragma once

#include <cstddef>
#include <cstdint>

namespace flowproof {

constexpr size_t kWireWords = 15;   // what a frame carries, and the input port
constexpr size_t kInputWords = 30;  // and what a tunnel adds
constexpr size_t kWords = 49;       // and what the pipeline computes

constexpr uint64_t low_bits(unsigned count) { return count >= 64 ? ~uint64_t{0} : (uint64_t{1} << count) - 1; }

// A run of header bits: a field, or part of one.
struct Slice {
  uint16_t offset = 0;
  uint16_t width = 0;

  constexpr Slice part(unsigned first, unsigned count) const {
    return {.offset = static_cast<uint16_t>(offset + first), .width = static_cast<uint16_t>(count)};
  }
  constexpr unsigned word() const { return offset / 64U; }
  constexpr unsigned shift() const { return offset % 64U; }
  // Its bits in its first word.
  constexpr uint64_t mask() const { return low_bits(width) << shift(); }
  bool operator==(const Slice&) const = default;
};

// Calls visit(piece, first) for the pieces of `slice` that each lie in one word; `first` counts from its lowest bit.
template <class Visit>
constexpr void for_each_piece(Slice slice, Visit visit) {
  for (unsigned done = 0; done < slice.width;) {
    const unsigned room = 64 - ((slice.offset + done) % 64);
    const unsigned count = room < slice.width - done ? room : slice.width - done;
    visit(slice.part(done, count), done);
    done += count;
  }
}

namespace field {

constexpr Slice at(unsigned word, unsigned shift, unsigned width) { return Slice{}.part((word * 64) + shift, width); }

constexpr Slice kInPort = at(0, 0, 16);
constexpr Slice kEthType = at(0, 16, 16);
constexpr Slice kVlanTci = at(0, 32, 16);
constexpr Slice kVlanId = kVlanTci.part(0, 12);
constexpr Slice kVlanPresent = kVlanTci.part(12, 1);
constexpr Slice kVlanPriority = kVlanTci.part(13, 3);
constexpr Slice kIpProto = at(0, 48, 8);
constexpr Slice kIpTos = at(0, 56, 8);
constexpr Slice kEcn = kIpTos.part(0, 2);
constexpr Slice kDscp = kIpTos.part(2, 6);
constexpr Slice kIpDst = at(1, 0, 32);
constexpr Slice kIpSrc = at(1, 32, 32);
constexpr Slice kDstPort = at(2, 0, 16);
constexpr Slice kSrcPort = at(2, 16, 16);
constexpr Slice kIcmpCode = kDstPort.part(0, 8);
constexpr Slice kIcmpType = kSrcPort.part(0, 8);
constexpr Slice kTcpFlags = at(2, 32, 12);
constexpr Slice kFragment = at(2, 44, 2);
constexpr Slice kIsFragment = kFragment.part(0, 1);
constexpr Slice kIsLaterFragment = kFragment.part(1, 1);
constexpr Slice kVlanIsService = at(2, 46, 1);  // the tag's type is 0x88a8, not 0x8100
constexpr Slice kInnerVlanIsService = at(2, 47, 1);
constexpr Slice kIpTtl = at(2, 48, 8);
constexpr Slice kEthDst = at(3, 0, 48);
constexpr Slice kInnerVlanTci = at(3, 48, 16);
constexpr Slice kInnerVlanPresent = kInnerVlanTci.part(12, 1);
constexpr Slice kEthSrc = at(4, 0, 48);
constexpr Slice kMplsPayload = at(4, 48, 16);  // the Ethernet type of what lies under the labels
constexpr Slice kIpv6Src = at(5, 0, 128);
constexpr Slice kIpv6Dst = at(7, 0, 128);
constexpr Slice kNdTarget = at(9, 0, 128);
constexpr Slice kArpSha = at(11, 0, 48);  // also nd_sll
constexpr Slice kArpTha = at(12, 0, 48);  // also nd_tll
constexpr unsigned kMaxMplsLabels = 3;
constexpr Slice mpls_entry(unsigned depth) { return at(13, depth * 32, 32); }
constexpr Slice mpls_bottom(unsigned depth) { return mpls_entry(depth).part(8, 1); }
constexpr Slice kMplsTtl = mpls_entry(0).part(0, 8);
constexpr Slice kMplsTc = mpls_entry(0).part(9, 3);
constexpr Slice kMplsLabel = mpls_entry(0).part(12, 20);
constexpr Slice kIpv6Label = at(14, 32, 20);

constexpr Slice kTunnelId = at(15, 0, 64);
constexpr Slice kTunnelDst = at(16, 0, 32);
constexpr Slice kTunnelSrc = at(16, 32, 32);
constexpr Slice kTunnelIpv6Src = at(17, 0, 128);
constexpr Slice kTunnelIpv6Dst = at(19, 0, 128);
constexpr Slice kTunnelFlags = at(21, 0, 16);
constexpr Slice kTunnelGbpId = at(21, 16, 16);
constexpr Slice kTunnelGbpFlags = at(21, 32, 8);
constexpr unsigned kTunnelOptions = 8;
constexpr Slice tunnel_option(unsigned index) { return at(22 + index, 0, 64); }
constexpr Slice kTunnel = at(kWireWords, 0, (kInputWords - kWireWords) * 64);

constexpr Slice kMetadata = at(30, 0, 64);
// reg0 is highest, so that xreg0 (reg0 and reg1) and xxreg0 (reg0 to reg3) are slices too.
constexpr Slice kRegisters = at(31, 0, 512);
constexpr Slice reg(unsigned index, unsigned width = 32) { return kRegisters.part(512 - ((index + 1) * width), width); }
constexpr Slice kPacketMark = at(39, 0, 32);
constexpr Slice kCtMark = at(39, 32, 32);
constexpr Slice kCtState = at(40, 0, 8);
constexpr Slice kCtProto = at(40, 8, 8);
constexpr Slice kCtZone = at(40, 16, 16);
constexpr Slice kCtDstPort = at(40, 32, 16);
constexpr Slice kCtSrcPort = at(40, 48, 16);
constexpr Slice kCtLabel = at(41, 0, 128);
constexpr Slice kCtIpDst = at(43, 0, 32);
constexpr Slice kCtIpSrc = at(43, 32, 32);
constexpr Slice kCtIpv6Src = at(44, 0, 128);
constexpr Slice kCtIpv6Dst = at(46, 0, 128);
constexpr Slice kConntrack = at(39, 32, 32 + (8 * 64));
constexpr Slice kConjunctionId = at(48, 0, 32);
constexpr Slice kActionSetOutput = at(48, 32, 16);

}  // namespace field

// Port numbers are Open vSwitch's: 16 bits, with the reserved ones as in OpenFlow 1.0.
using Port = uint16_t;
using TableId = uint8_t;
using GroupId = uint32_t;

namespace port {
constexpr Port kFirstReserved = 0xff00;
constexpr Port kUnset = 0xfff7;
constexpr Port kInPort = 0xfff8;
constexpr Port kTable = 0xfff9;
constexpr Port kNormal = 0xfffa;
constexpr Port kFlood = 0xfffb;
constexpr Port kAll = 0xfffc;
constexpr Port kController = 0xfffd;
constexpr Port kLocal = 0xfffe;
constexpr Port kNone = 0xffff;
}  // namespace port

constexpr TableId kAllTables = 255;
constexpr GroupId kAllGroups = 0xfffffffc;
constexpr GroupId kAnyGroup = 0xffffffff;

namespace eth {
constexpr uint16_t kNoType = 0x05ff;  // an 802.3 frame without SNAP
constexpr uint16_t kIpv4 = 0x0800;
constexpr uint16_t kArp = 0x0806;
constexpr uint16_t kRarp = 0x8035;
constexpr uint16_t kVlan = 0x8100;
constexpr uint16_t kIpv6 = 0x86dd;
constexpr uint16_t kMpls = 0x8847;
constexpr uint16_t kMplsMulticast = 0x8848;
constexpr uint16_t kServiceVlan = 0x88a8;
constexpr bool is_mpls(uint64_t type) { return type == kMpls || type == kMplsMulticast; }
}  // namespace eth

namespace ip {
constexpr uint8_t kIcmp = 1;
constexpr uint8_t kTcp = 6;
constexpr uint8_t kUdp = 17;
constexpr uint8_t kFragmentHeader = 44;
constexpr uint8_t kIcmpv6 = 58;
constexpr uint8_t kSctp = 132;
constexpr uint8_t kEchoRequest = 8;
constexpr uint8_t kEchoRequestV6 = 128;
constexpr uint8_t kNeighbourSolicit = 135;
constexpr uint8_t kNeighbourAdvert = 136;
constexpr uint16_t kSyn = 0x002;
}  // namespace ip

namespace ct {
constexpr uint8_t kNew = 0x01;
constexpr uint8_t kTracked = 0x20;
constexpr uint8_t kSourceNat = 0x40;
constexpr uint8_t kDestinationNat = 0x80;
}  // namespace ct

}  // namespace flowproof
