#include <boost/crc.hpp>

#include "model/frame.h"
#include "model/match.h"

namespace flowproof {
namespace {

using namespace field;

class Composer {
 public:
  Composer(const Header& header, ByteView payload) : header_(header), payload_(payload) { frame_.reserve(160); }

  Bytes compose() {
    put(kEthDst);
    put(kEthSrc);
    vlan_tag(kVlanTci, kVlanIsService);
    vlan_tag(kInnerVlanTci, kInnerVlanIsService);
    uint64_t type = header_.get(kEthType);
    const size_t type_at = frame_.size();
    put(2, type);
    if (eth::is_mpls(type)) {
      for (unsigned depth = 0; depth < kMaxMplsLabels; ++depth) {
        put(mpls_entry(depth));
        if (header_.get(mpls_bottom(depth)) != 0) break;
      }
      type = header_.get(kMplsPayload);
    }
    network_start_ = frame_.size();
    if (type == eth::kIpv4) {
      ipv4();
    } else if (type == eth::kIpv6) {
      ipv6();
    } else {
      other(type);
    }
    if (type == eth::kNoType) store_be(frame_, type_at, 2, frame_.size() - network_start_);
    return std::move(frame_);
  }

 private:
  static constexpr size_t kMinNetworkBytes = 46;
  static constexpr uint64_t kLaterOffset = 185;  // in units of 8 bytes

  void put(size_t size, uint64_t value) {
    while (size-- > 0) frame_.push_back(static_cast<uint8_t>(value >> (8 * size)));
  }
  void put(Slice slice) {
    if (slice.width > 64) put(8, header_.get(slice.part(64, 64)));
    put(std::min(slice.width / 8, 8), header_.get(slice.part(0, std::min<unsigned>(slice.width, 64))));
  }
  // The payload, then zeros until the frame is long enough and the bytes from `from` are a multiple of `unit`.
  void finish(size_t from = 0, size_t unit = 1) {
    append(frame_, payload_);
    const size_t least = std::max(frame_.size(), network_start_ + kMinNetworkBytes);
    frame_.resize(from + ((least - from + unit - 1) / unit * unit));
  }
  uint64_t sum(size_t begin, size_t end) const {
    uint64_t total = 0;
    for (size_t i = begin; i + 1 < end; i += 2) total += static_cast<uint64_t>(frame_[i] << 8 | frame_[i + 1]);
    return (end - begin) % 2 == 0 ? total : total + (uint64_t{frame_[end - 1]} << 8);
  }
  static uint16_t fold(uint64_t total) {
    while (total > 0xffff) total = (total & 0xffff) + (total >> 16);
    return static_cast<uint16_t>(~total);
  }

  void vlan_tag(Slice tci, Slice is_service) {
    if (header_.get(tci.part(12, 1)) == 0) return;
    put(2, header_.get(is_service) != 0 ? eth::kServiceVlan : eth::kVlan);
    put(2, header_.get(tci) & ~uint64_t{0x1000});
  }

  void other(uint64_t type) {
    if (type == eth::kArp || type == eth::kRarp) {
      put(6, 0x000108000604);  // Ethernet and IPv4, with their lengths
      put(2, header_.get(kIpProto));
      for (const Slice slice : {kArpSha, kIpSrc, kArpTha, kIpDst}) put(slice);
    } else if (type == eth::kNoType) {
      put(3, 0x000003);  // an LLC frame for no service
    } else if (type == eth::kVlan || type == eth::kServiceVlan) {
      put(4, 0x000188b5);  // a second tag, around the type for local experiments
    }
    finish();
  }

  void ipv4() {
    const uint64_t fragment = header_.get(kFragment);
    put(1, 0x45);
    put(kIpTos);
    put(4, 0);
    put(2, fragment == 1 ? 0x2000 : kLaterOffset * header_.get(kIsLaterFragment));
    put(kIpTtl);
    put(kIpProto);
    put(2, 0);
    put(kIpSrc);
    put(kIpDst);
    transport(sum(network_start_ + 12, network_start_ + 20), false);
    store_be(frame_, network_start_ + 2, 2, frame_.size() - network_start_);
    store_be(frame_, network_start_ + 10, 2, fold(sum(network_start_, network_start_ + 20)));
  }

  void ipv6() {
    const uint64_t fragment = header_.get(kFragment);
    put(4, uint64_t{6} << 28 | header_.get(kIpTos) << 20 | header_.get(kIpv6Label));
    put(2, 0);
    put(1, fragment == 0 ? header_.get(kIpProto) : ip::kFragmentHeader);
    put(kIpTtl);
    put(kIpv6Src);
    put(kIpv6Dst);
    if (fragment != 0) {
      put(2, (fragment == 1 ? header_.get(kIpProto) : ip::kUdp) << 8);
      put(2, fragment == 1 ? 1 : kLaterOffset << 3);
      put(4, 1);
    }
    transport(sum(network_start_ + 8, network_start_ + 40), true);
    store_be(frame_, network_start_ + 4, 2, frame_.size() - network_start_ - 40);
  }

  void transport(uint64_t address_sum, bool ipv6) {
    const uint64_t protocol = header_.get(kIpProto);
    const size_t start = frame_.size();
    const auto checksum = [&](bool pseudo_header) {
      return fold(sum(start, frame_.size()) + (pseudo_header ? address_sum + protocol + frame_.size() - start : 0));
    };
    const bool icmp = protocol == (ipv6 ? ip::kIcmpv6 : ip::kIcmp);
    if (header_.get(kIsLaterFragment) != 0 ||
        (!icmp && protocol != ip::kTcp && protocol != ip::kUdp && protocol != ip::kSctp)) {
      put(8, 0);  // whatever protocol this is, its first fields are not our payload
      finish(start, 8);
      return;
    }
    put(icmp ? kIcmpType : kSrcPort);
    put(icmp ? kIcmpCode : kDstPort);
    if (icmp) {
      // A sequence number, as a switch that turns a request into an all-zero reply gets its checksum wrong.
      put(6, ipv6 ? 0 : 1);
      icmp_body(ipv6);
      store_be(frame_, start + 2, 2, checksum(ipv6));
    } else if (protocol == ip::kTcp) {
      put(8, 0);
      put(2, 5U << 12 | header_.get(kTcpFlags));
      put(6, uint64_t{1024} << 32);  // the window
      finish(start, header_.get(kIsFragment) != 0 ? 8 : 1);
      store_be(frame_, start + 16, 2, checksum(true));
    } else if (protocol == ip::kUdp) {
      put(4, 0);
      finish(start, header_.get(kIsFragment) != 0 ? 8 : 1);
      store_be(frame_, start + 4, 2, frame_.size() - start);
      const uint16_t value = checksum(true);
      store_be(frame_, start + 6, 2, value == 0 ? 0xffff : value);
    } else {
      sctp_body(start);
    }
  }

  void icmp_body(bool ipv6) {
    const uint64_t type = header_.get(kIcmpType);
    if (!ipv6 || header_.get(kIcmpCode) != 0 || (type != ip::kNeighbourSolicit && type != ip::kNeighbourAdvert)) {
      finish();
      return;
    }
    put(kNdTarget);
    const bool solicit = type == ip::kNeighbourSolicit;
    const Slice address = solicit ? kArpSha : kArpTha;
    if (header_.get(address) != 0) {
      put(2, solicit ? 0x0101 : 0x0201);
      put(address);
    }
    if (payload_.empty()) return;
    const size_t option = frame_.size();
    put(2, 253 << 8);  // the option kept for experiments
    finish(option, 8);
    frame_[option + 1] = static_cast<uint8_t>((frame_.size() - option) / 8);
  }

  void sctp_body(size_t start) {
    put(8, uint64_t{1} << 32);  // the verification tag
    const size_t chunk = frame_.size();
    put(8, 0x0003000000000000);  // DATA, unfragmented
    put(8, 0);
    if (payload_.empty()) put(4, 0);
    finish(chunk, 4);
    store_be(frame_, chunk + 2, 2, frame_.size() - chunk);
    boost::crc_optimal<32, 0x1edc6f41, 0xffffffff, 0xffffffff, true, true> crc32c;
    crc32c.process_bytes(&frame_[start], frame_.size() - start);
    store_be(frame_, start + 8, 4, __builtin_bswap32(crc32c.checksum()));
  }

  const Header& header_;
  ByteView payload_;
  Bytes frame_;
  size_t network_start_ = 0;
};

}  // namespace

Bytes compose_frame(const Header& header, ByteView payload) { return Composer(header, payload).compose(); }

}  // namespace flowproof
