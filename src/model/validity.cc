#include "model/validity.h"

namespace flowproof {
namespace {

using namespace field;

std::vector<Match> either(std::initializer_list<Protocol> protocols, const Match& also = {}) {
  std::vector<Match> matches;
  for (const Protocol protocol : protocols) {
    for (const Match& match : packets_of(protocol)) matches.push_back(Match(match).set(also));
  }
  return matches;
}

void zero_absent(std::span<const FieldPresence> presence, Header& header) {
  for (const auto& [fields, packets, zeros] : presence) {
    if (zeros.matches(header) || matches_any(packets, header)) continue;
    for (const Term& bits : zeros.terms()) header.write(bits);
  }
}

}  // namespace

Match all_zero(std::span<const Slice> fields) {
  Match zeros;
  for (const Slice slice : fields) for_each_piece(slice, [&](Slice piece, unsigned) { zeros.set(piece, 0); });
  return zeros;
}

std::span<const FieldPresence> link_layer_presence() {
  static const std::vector<FieldPresence> kPresence{
      // Open vSwitch parses one tag unless told otherwise. An inner or service tag comes only from push_vlan.
      {{kInnerVlanTci, kVlanIsService, kInnerVlanIsService}, {}},
      {{kVlanId, kVlanPriority}, either({Protocol::kVlan})},
      {{mpls_entry(0), kMplsPayload}, either({Protocol::kMpls})},
      {{mpls_entry(1)}, either({Protocol::kMpls}, {term(mpls_bottom(0), 0)})},
      {{mpls_entry(2)}, either({Protocol::kMpls}, {term(mpls_bottom(0), 0), term(mpls_bottom(1), 0)})},
  };
  return kPresence;
}

std::span<const FieldPresence> network_layer_presence() {
  using enum Protocol;
  // Lookups see the ports of every fragment as zero, so ours really are.
  static const Match kWhole{term(kIsFragment, 0)};
  static const std::vector<FieldPresence> kPresence{
      {{kIpSrc, kIpDst}, either({kIpv4, kArp})},
      {{kIpProto}, either({kIp, kArp})},
      {{kIpTos, kIpTtl, kIsFragment}, either({kIp})},
      {{kIsLaterFragment}, {{term(kIsFragment, 1)}}},
      {{kIpv6Src, kIpv6Dst, kIpv6Label}, either({kIpv6})},
      {{kSrcPort.part(8, 8), kDstPort.part(8, 8)}, either({kAnyPorts}, kWhole)},
      {{kIcmpType, kIcmpCode}, either({kAnyPorts, kIcmpv4, kIcmpv6}, kWhole)},
      {{kTcpFlags}, either({kTcp})},
      {{kNdTarget}, either({kNeighbourDiscovery})},
      {{kArpSha}, either({kArp, kNeighbourSolicit})},
      {{kArpTha}, either({kArp, kNeighbourAdvert})},
  };
  return kPresence;
}

std::span<const Match> impossible_link_layers() {
  static const std::vector<Match> kImpossible = [] {
    std::vector<Match> impossible =
        either({Protocol::kMpls}, {term(mpls_bottom(0), 0), term(mpls_bottom(1), 0), term(mpls_bottom(2), 0)});
    for (const uint16_t type : {eth::kVlan, eth::kServiceVlan}) {
      impossible.push_back({term(kEthType, type), term(kVlanPresent, 0)});
    }
    for (const uint16_t type : {eth::kVlan, eth::kServiceVlan, eth::kMpls, eth::kMplsMulticast, eth::kNoType}) {
      impossible.push_back({term(kMplsPayload, type)});
    }
    return impossible;
  }();
  return kImpossible;
}

std::span<const Match> impossible_network_layers() {
  static const std::vector<Match> kImpossible = [] {
    std::vector<Match> impossible;
    // Values below kNoType are lengths.
    for (unsigned bit = 0; bit < kEthType.width; ++bit) {
      if ((eth::kNoType >> bit & 1) != 0) {
        impossible.push_back({term(kEthType, eth::kNoType ^ (1U << bit), ~low_bits(bit))});
      }
    }
    // The parser steps over IPv6 extension headers, and stops at the fragment header only in later fragments.
    const Match ipv6{term(kEthType, eth::kIpv6)};
    for (const uint8_t extension : {0, 43, 51, 60}) impossible.push_back(Match(ipv6).set(kIpProto, extension));
    impossible.push_back(Match(ipv6).set(kIpProto, ip::kFragmentHeader).set(kIsLaterFragment, 0));
    for (unsigned bit = 0; bit < kIpProto.width; ++bit) {
      impossible.push_back(
          Match(ipv6).set(kIsLaterFragment, 1).set(kIpProto.part(bit, 1), ~uint64_t{ip::kFragmentHeader} >> bit));
    }
    return impossible;
  }();
  return kImpossible;
}

std::span<const Match> without_protocol() {
  static const std::vector<Match> kWithout = either({Protocol::kIpv4, Protocol::kArp}, {term(kIpProto, 0)});
  return kWithout;
}

bool make_valid(Header& header) {
  zero_absent(link_layer_presence(), header);
  const uint64_t outer_type = header.get(kEthType);
  if (matches_any(impossible_link_layers(), header)) return false;
  if (eth::is_mpls(outer_type)) header.set(kEthType, header.get(kMplsPayload));
  zero_absent(network_layer_presence(), header);
  const bool possible = !matches_any(impossible_network_layers(), header);
  header.set(kEthType, outer_type);
  return possible;
}

}  // namespace flowproof
