#include "probe/draw.h"

#include "model/validity.h"

namespace flowproof {
namespace {

using namespace field;

// Routers drop packets to and from 0/8, 127/8 and 224/3 on their own.
uint64_t unicast_address(Random& random) {
  const uint64_t first = 1 + random.below(222);
  return (first + static_cast<uint64_t>(first >= 127)) << 24 | (random.next() & 0xffffff);
}

uint64_t local_mac(Random& random) { return uint64_t{0x02} << 40 | (random.next() & low_bits(40)); }

class Drawing {
 public:
  Drawing(const Cube& cube, const Vantage& vantage, Random& random, bool adventurous)
      : cube_(cube), vantage_(vantage), random_(random), adventurous_(adventurous) {}

  std::optional<Header> draw() {
    const size_t ports =
        adventurous_ || vantage_.preferred_ports == 0 ? vantage_.in_ports.size() : vantage_.preferred_ports;
    if (ports == 0) return std::nullopt;
    choose(kInPort, vantage_.in_ports[random_.below(ports)]);
    choose(kEthSrc, local_mac(random_));
    // One of our own rules looks at this field, so each new value would take a new entry in a switch's flow cache.
    constexpr uint64_t kUsualDestination = 0x024650524602;
    choose(kEthDst,
           sometimes() ? low_bits(48) : (vantage_.live && !adventurous_ ? kUsualDestination : local_mac(random_)));
    const bool needs_tag = cube_.value.get(kVlanTci) != 0 || vantage_.tag.value(kVlanTci) != 0;
    if (needs_tag || sometimes()) choose(kVlanTci, 0x1000 | (1 + random_.below(4094)));
    uint64_t type = choose(kEthType, sometimes() ? random_.pick(std::array{eth::kIpv6, eth::kArp}) : eth::kIpv4);
    if (eth::is_mpls(type)) {
      for (unsigned depth = 0; depth < 2; ++depth)
        choose(mpls_entry(depth), (16 + random_.below(1 << 19)) << 12 | 0x140);
      type = choose(kMplsPayload, sometimes() ? eth::kIpv6 : eth::kIpv4);
    }
    network_layer(type);

    const size_t words = vantage_.tunnels ? kInputWords : kWireWords;
    for (size_t i = 0; i < words; ++i)
      packet_.words[i] = (packet_.words[i] & ~cube_.mask.words[i]) | cube_.value.words[i];
    vantage_.tag.write_to(packet_);
    return make_valid(packet_) ? std::optional(packet_) : std::nullopt;
  }

 private:
  bool sometimes() { return adventurous_ && random_.below(4) == 0; }
  // Sets the bits of the field that are free, and returns the whole of it.
  uint64_t choose(Slice slice, uint64_t value) {
    value = (value & ~cube_.mask.get(slice)) | cube_.value.get(slice);
    value = (value & ~vantage_.tag.mask(slice)) | vantage_.tag.value(slice);
    packet_.set(slice, value);
    return value;
  }
  void choose_ipv6(Slice slice) {
    choose(slice.part(64, 64), uint64_t{1} << 61 | random_.next() >> 3);
    choose(slice.part(0, 64), random_.next());
  }

  void network_layer(uint64_t type) {
    choose(kIpSrc, unicast_address(random_));
    choose(kIpDst, unicast_address(random_));
    if (type == eth::kArp || type == eth::kRarp) {
      choose(kIpProto, type == eth::kArp ? 1 : 3);
      choose(kArpSha, packet_.get(kEthSrc));
      return;
    }
    const bool ipv6 = type == eth::kIpv6;
    if (ipv6) {
      for (const Slice address : {kIpv6Src, kIpv6Dst, kNdTarget}) choose_ipv6(address);
    }
    choose(kIpTtl, 64);
    const uint8_t icmp = ipv6 ? ip::kIcmpv6 : ip::kIcmp;
    uint8_t usual = sometimes() ? icmp : random_.pick(std::array{ip::kUdp, ip::kTcp});
    if (ipv6 && cube_.value.get(kIsLaterFragment) != 0) usual = ip::kFragmentHeader;
    if (choose(kIpProto, usual) == icmp) {
      choose(kIcmpType, ipv6 ? ip::kEchoRequestV6 : ip::kEchoRequest);
      return;
    }
    choose(kSrcPort, 1024 + random_.below(65536 - 1024));
    choose(kDstPort, 1 + random_.below(65535));
    choose(kTcpFlags, cube_.value.get(kTcpFlags) == 0 ? ip::kSyn : 0);
  }

  const Cube& cube_;
  const Vantage& vantage_;
  Random& random_;
  bool adventurous_;
  Header packet_;
};

}  // namespace

std::optional<Header> draw_packet(const Cube& cube, const Vantage& vantage, Random& random, bool adventurous) {
  return Drawing(cube, vantage, random, adventurous).draw();
}

const Header& input_bits(const Vantage& vantage) {
  static constexpr auto kFirstWords = [](size_t count) {
    Header bits;
    std::fill_n(bits.words.begin(), count, ~uint64_t{0});
    return bits;
  };
  static constexpr Header kWire = kFirstWords(kWireWords);
  static constexpr Header kWithTunnel = kFirstWords(kInputWords);
  return vantage.tunnels ? kWithTunnel : kWire;
}

}  // namespace flowproof
