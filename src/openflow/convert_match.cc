#include <cstring>

#include "openflow/ovs.h"

namespace flowproof::openflow {
namespace {

using namespace field;

// Where up to 64 bits of a field lie in Open vSwitch's `struct flow`.
struct Place {
  Slice slice;
  size_t offset = 0;
  size_t size = 0;
  bool big_endian = true;

  uint64_t load(const flow& from) const {
    uint64_t raw = 0;
    std::memcpy(&raw, reinterpret_cast<const uint8_t*>(&from) + offset, size);
    return big_endian ? __builtin_bswap64(raw) >> (64 - (8 * size)) : raw;
  }
  void store(flow& to, uint64_t value) const {
    const uint64_t raw = big_endian ? __builtin_bswap64(value << (64 - (8 * size))) : value;
    std::memcpy(reinterpret_cast<uint8_t*>(&to) + offset, &raw, size);
  }
};
static_assert(std::endian::native == std::endian::little);

std::vector<Place> list_places() {
  std::vector<Place> places{
      {kInPort, offsetof(flow, in_port), 2, false},
      {kEthType, offsetof(flow, dl_type), 2},
      {kVlanTci, offsetof(flow, vlans[0].tci), 2},
      {kIpProto, offsetof(flow, nw_proto), 1},
      {kIpTos, offsetof(flow, nw_tos), 1},
      {kIpDst, offsetof(flow, nw_dst), 4},
      {kIpSrc, offsetof(flow, nw_src), 4},
      {kDstPort, offsetof(flow, tp_dst), 2},
      {kSrcPort, offsetof(flow, tp_src), 2},
      {kTcpFlags, offsetof(flow, tcp_flags), 2},
      {kFragment, offsetof(flow, nw_frag), 1},
      {kIpTtl, offsetof(flow, nw_ttl), 1},
      {kEthDst, offsetof(flow, dl_dst), 6},
      {kEthSrc, offsetof(flow, dl_src), 6},
      {kArpSha, offsetof(flow, arp_sha), 6},
      {kArpTha, offsetof(flow, arp_tha), 6},
      {mpls_entry(0), offsetof(flow, mpls_lse), 4},
      {kIpv6Label, offsetof(flow, ipv6_label), 4},
      {kTunnelId, offsetof(flow, tunnel.tun_id), 8},
      {kTunnelDst, offsetof(flow, tunnel.ip_dst), 4},
      {kTunnelSrc, offsetof(flow, tunnel.ip_src), 4},
      {kTunnelFlags, offsetof(flow, tunnel.flags), 2, false},
      {kTunnelGbpId, offsetof(flow, tunnel.gbp_id), 2},
      {kTunnelGbpFlags, offsetof(flow, tunnel.gbp_flags), 1},
      {kMetadata, offsetof(flow, metadata), 8},
      {kPacketMark, offsetof(flow, pkt_mark), 4, false},
      {kCtMark, offsetof(flow, ct_mark), 4, false},
      {kCtState, offsetof(flow, ct_state), 1},
      {kCtProto, offsetof(flow, ct_nw_proto), 1},
      {kCtZone, offsetof(flow, ct_zone), 2, false},
      {kCtDstPort, offsetof(flow, ct_tp_dst), 2},
      {kCtSrcPort, offsetof(flow, ct_tp_src), 2},
      {kCtLabel.part(0, 64), offsetof(flow, ct_label), 8, false},
      {kCtLabel.part(64, 64), offsetof(flow, ct_label) + 8, 8, false},
      {kCtIpDst, offsetof(flow, ct_nw_dst), 4},
      {kCtIpSrc, offsetof(flow, ct_nw_src), 4},
      {kConjunctionId, offsetof(flow, conj_id), 4, false},
      {kActionSetOutput, offsetof(flow, actset_output), 2, false},
  };
  for (const auto& [slice, offset] :
       {std::pair(kIpv6Src, offsetof(flow, ipv6_src)), std::pair(kIpv6Dst, offsetof(flow, ipv6_dst)),
        std::pair(kNdTarget, offsetof(flow, nd_target)), std::pair(kTunnelIpv6Src, offsetof(flow, tunnel.ipv6_src)),
        std::pair(kTunnelIpv6Dst, offsetof(flow, tunnel.ipv6_dst)), std::pair(kCtIpv6Src, offsetof(flow, ct_ipv6_src)),
        std::pair(kCtIpv6Dst, offsetof(flow, ct_ipv6_dst))}) {
    places.push_back({slice.part(64, 64), offset, 8});
    places.push_back({slice.part(0, 64), offset + 8, 8});
  }
  for (unsigned i = 0; i < FLOW_N_REGS; ++i)
    places.push_back({reg(i), offsetof(flow, regs) + (4 * size_t{i}), 4, false});
  return places;
}

// The places, looked up from either side: a match uses a handful of the seventy.
struct Places {
  std::array<std::vector<Place>, sizeof(flow) / 8> by_flow_word;
  std::array<std::vector<Place>, kWords> by_header_word;
};
const Places& places() {
  static const Places kPlaces = [] {
    Places sorted;
    for (const Place& place : list_places()) {
      for (size_t word = place.offset / 8; word <= (place.offset + place.size - 1) / 8; ++word) {
        sorted.by_flow_word[word].push_back(place);
      }
      sorted.by_header_word[place.slice.word()].push_back(place);
    }
    return sorted;
  }();
  return kPlaces;
}

uint64_t word_of(const flow& from, size_t index) { return Place{.offset = 8 * index, .size = 8}.load(from); }

// What the encoder would leave out, beyond what the library's normalisation drops.
void drop_orphans(match& source) {
  const uint16_t type = ntohs(source.flow.dl_type);
  if (type != eth::kIpv4 && type != eth::kIpv6) source.wc.masks.nw_frag = source.flow.nw_frag = 0;
  if (source.flow.nw_proto != ip::kTcp && source.flow.nw_proto != ip::kIcmpv6) {
    source.wc.masks.tcp_flags = source.flow.tcp_flags = 0;
  }
}

// Moves the tunnel options that the model has room for from `left` into `target`.
void import_tunnel_options(const match& source, flow& left, Match& target) {
  for (unsigned i = 0; i < kTunnelOptions; ++i) {
    const tun_metadata_loc& location = source.tun_md.entry[i].loc;
    if ((left.tunnel.metadata.present.map >> i & 1) == 0 || location.len == 0 || location.len > 8) continue;
    const auto read = [&](const flow& from) {
      return load_be(from.tunnel.metadata.opts.u8, location.c.offset, location.len);
    };
    const uint64_t mask = source.tun_md.entry[i].masked ? read(source.wc.masks) : ~uint64_t{0};
    target.set(term(tunnel_option(i), read(source.flow), mask));
    left.tunnel.metadata.present.map &= ~(uint64_t{1} << i);
  }
  if (left.tunnel.metadata.present.map == 0) left.tunnel.metadata = {};
}

std::string first_field_in(const flow_wildcards& left) {
  for (int id = 0; id < MFF_N_IDS; ++id) {
    const mf_field* field = mf_from_id(static_cast<mf_field_id>(id));
    if (!mf_is_all_wild(field, &left)) return field->name;
  }
  return "";
}

}  // namespace

bool import_match(match& source, const Names& names, Rule& rule) {
  flow_wildcards left = source.wc;
  ofputil_normalize_match_quiet(&source);
  drop_orphans(source);
  const bool dropped = !flow_wildcards_equal(&left, &source.wc);
  if (dropped) left = source.wc;

  if (match_has_default_packet_type(&source)) left.masks.packet_type = 0;
  const bool has_options = left.masks.tunnel.metadata.present.map != 0;
  if (has_options) import_tunnel_options(source, left.masks, rule.match);
  std::string unsupported;
  if (source.flow.nw_proto == ip::kIcmpv6 && left.masks.tcp_flags != 0) {
    unsupported = "nd_options_type";
    left.masks.tcp_flags = 0;
  }
  bool leftovers = false;
  const auto& by_word = places().by_flow_word;
  for (size_t word = 0; word < by_word.size(); ++word) {
    if (word_of(left.masks, word) == 0) continue;
    for (const Place& place : by_word[word]) {
      const uint64_t mask = place.load(left.masks);
      if (mask == 0) continue;
      rule.match.set(term(place.slice, place.load(source.flow), mask));
      place.store(left.masks, 0);
    }
    leftovers |= word_of(left.masks, word) != 0;
  }
  if (leftovers && unsupported.empty()) unsupported = first_field_in(left);
  if (has_options || !unsupported.empty()) {
    const ofputil_port_map* ports = names.maps() != nullptr ? &names.maps()->ports : nullptr;
    rule.note = std::make_shared<MatchNote>(
        MatchNote{printed([&](ds* out) { match_format(&source, ports, out, OFP_DEFAULT_PRIORITY); }), unsupported});
  }
  return dropped;
}

void export_match(const Match& source, match& target) {
  match_init_catchall(&target);
  for (const Term& term : source.terms()) {
    for (const Place& place : places().by_header_word[term.word]) {
      const uint64_t mask = (term.mask & place.slice.mask()) >> place.slice.shift();
      if (mask == 0) continue;
      place.store(target.flow, (term.value & place.slice.mask()) >> place.slice.shift());
      place.store(target.wc.masks, mask == low_bits(place.slice.width) ? ~uint64_t{0} : mask);
    }
  }
}

}  // namespace flowproof::openflow
