#include <cstring>

#include "model/connections.h"
#include "openflow/ovs.h"

namespace flowproof::openflow {
namespace {

using namespace field;
using namespace action;

// Where one of Open vSwitch's fields lies in our header. Its bits below `first` or from the slice's width on read as
// zero, and writes to them are lost.
struct Location {
  Slice slice;
  unsigned first = 0;
  bool adds_vlan_tag = false;
};

std::optional<Location> locate(const mf_field& field) {
  const auto index = [&](mf_field_id base) { return static_cast<unsigned>(field.id - base); };
  if (index(MFF_REG0) < 16) return Location{reg(index(MFF_REG0))};
  if (index(MFF_XREG0) < 8) return Location{reg(index(MFF_XREG0), 64)};
  if (index(MFF_XXREG0) < 4) return Location{reg(index(MFF_XXREG0), 128)};
  if (index(MFF_TUN_METADATA0) < kTunnelOptions) return Location{tunnel_option(index(MFF_TUN_METADATA0))};
  // clang-format off
  static const std::map<mf_field_id, Location> kLocations{
      {MFF_CONJ_ID, {kConjunctionId}}, {MFF_METADATA, {kMetadata}}, {MFF_PKT_MARK, {kPacketMark}},
      {MFF_IN_PORT, {kInPort}}, {MFF_IN_PORT_OXM, {kInPort}}, {MFF_ACTSET_OUTPUT, {kActionSetOutput}},
      {MFF_TUN_ID, {kTunnelId}}, {MFF_TUN_SRC, {kTunnelSrc}}, {MFF_TUN_DST, {kTunnelDst}},
      {MFF_TUN_IPV6_SRC, {kTunnelIpv6Src}}, {MFF_TUN_IPV6_DST, {kTunnelIpv6Dst}}, {MFF_TUN_FLAGS, {kTunnelFlags}},
      {MFF_TUN_GBP_ID, {kTunnelGbpId}}, {MFF_TUN_GBP_FLAGS, {kTunnelGbpFlags}},
      {MFF_CT_STATE, {kCtState}}, {MFF_CT_ZONE, {kCtZone}}, {MFF_CT_MARK, {kCtMark}}, {MFF_CT_LABEL, {kCtLabel}},
      {MFF_CT_NW_PROTO, {kCtProto}}, {MFF_CT_NW_SRC, {kCtIpSrc}}, {MFF_CT_NW_DST, {kCtIpDst}},
      {MFF_CT_IPV6_SRC, {kCtIpv6Src}}, {MFF_CT_IPV6_DST, {kCtIpv6Dst}},
      {MFF_CT_TP_SRC, {kCtSrcPort}}, {MFF_CT_TP_DST, {kCtDstPort}},
      {MFF_ETH_SRC, {kEthSrc}}, {MFF_ETH_DST, {kEthDst}}, {MFF_ETH_TYPE, {kEthType}},
      {MFF_VLAN_TCI, {kVlanTci}}, {MFF_VLAN_VID, {kVlanTci.part(0, 13)}}, {MFF_DL_VLAN, {kVlanId, 0, true}},
      {MFF_DL_VLAN_PCP, {kVlanPriority, 0, true}}, {MFF_VLAN_PCP, {kVlanPriority, 0, true}},
      {MFF_MPLS_LABEL, {kMplsLabel}}, {MFF_MPLS_TC, {kMplsTc}}, {MFF_MPLS_BOS, {mpls_bottom(0)}},
      {MFF_MPLS_TTL, {kMplsTtl}},
      {MFF_IPV4_SRC, {kIpSrc}}, {MFF_IPV4_DST, {kIpDst}}, {MFF_IPV6_SRC, {kIpv6Src}}, {MFF_IPV6_DST, {kIpv6Dst}},
      {MFF_IPV6_LABEL, {kIpv6Label}}, {MFF_IP_PROTO, {kIpProto}}, {MFF_IP_DSCP, {kIpTos, 2}},
      {MFF_IP_DSCP_SHIFTED, {kDscp}}, {MFF_IP_ECN, {kEcn}}, {MFF_IP_TTL, {kIpTtl}}, {MFF_IP_FRAG, {kFragment}},
      {MFF_ARP_OP, {kIpProto}}, {MFF_ARP_SPA, {kIpSrc}}, {MFF_ARP_TPA, {kIpDst}},
      {MFF_ARP_SHA, {kArpSha}}, {MFF_ARP_THA, {kArpTha}},
      {MFF_TCP_SRC, {kSrcPort}}, {MFF_TCP_DST, {kDstPort}}, {MFF_TCP_FLAGS, {kTcpFlags}},
      {MFF_UDP_SRC, {kSrcPort}}, {MFF_UDP_DST, {kDstPort}}, {MFF_SCTP_SRC, {kSrcPort}}, {MFF_SCTP_DST, {kDstPort}},
      {MFF_ICMPV4_TYPE, {kIcmpType}}, {MFF_ICMPV4_CODE, {kIcmpCode}},
      {MFF_ICMPV6_TYPE, {kIcmpType}}, {MFF_ICMPV6_CODE, {kIcmpCode}},
      {MFF_ND_TARGET, {kNdTarget}}, {MFF_ND_SLL, {kArpSha}}, {MFF_ND_TLL, {kArpTha}}};
  // clang-format on
  const auto found = kLocations.find(field.id);
  return found == kLocations.end() ? std::nullopt : std::optional(found->second);
}

Protocol needs(const mf_field& field) {
  switch (field.prereqs) {
    case MFP_ARP: return Protocol::kArp;
    case MFP_VLAN_VID: return Protocol::kVlan;
    case MFP_IPV4: return Protocol::kIpv4;
    case MFP_IPV6: return Protocol::kIpv6;
    case MFP_IP_ANY: return Protocol::kIp;
    case MFP_MPLS: return Protocol::kMpls;
    case MFP_TCP: return Protocol::kTcp;
    case MFP_UDP: return Protocol::kUdp;
    case MFP_SCTP: return Protocol::kSctp;
    case MFP_ICMPV4: return Protocol::kIcmpv4;
    case MFP_ICMPV6: return Protocol::kIcmpv6;
    case MFP_ND: return Protocol::kNeighbourDiscovery;
    case MFP_ND_SOLICIT: return Protocol::kNeighbourSolicit;
    case MFP_ND_ADVERT: return Protocol::kNeighbourAdvert;
    default: return Protocol::kAny;
  }
}

// The subfield as a slice, if all its bits are ours.
std::optional<Slice> whole_slice(const mf_subfield& part) {
  const std::optional<Location> at = locate(*part.field);
  if (!at || part.ofs < at->first || part.ofs + part.n_bits > at->slice.width) return std::nullopt;
  return at->slice.part(part.ofs, part.n_bits);
}

// Big-endian bytes as the low bits of a header.
Header bits_of(const void* data, size_t size) {
  const ByteView bytes(static_cast<const uint8_t*>(data), size);
  Header bits;
  for (size_t i = 0; i < size; ++i) bits.words[i / 8] |= uint64_t{bytes[size - 1 - i]} << (8 * (i % 8));
  return bits;
}

// Writes the low bits of `value`, as far as `mask` has them, to a slice.
Match write_of(Slice to, const Header& value, const Header* mask = nullptr) {
  Header placed;
  Header written;
  placed.copy(to, value, at(0, 0, to.width));
  mask != nullptr ? written.copy(to, *mask, at(0, 0, to.width)) : written.fill(to, true);
  Match bits;
  for (uint32_t i = 0; i < kWords; ++i) bits.set({i, placed.words[i] & written.words[i], written.words[i]});
  return bits;
}

template <class Specific>
const Specific& as(const ofpact& action) {
  return reinterpret_cast<const Specific&>(action);
}

class Importer {
 public:
  static ActionList import(const ofpact* first, size_t length) {
    Importer importer;
    for (const ofpact* action = first; action < ofpact_end(first, length); action = ofpact_next(action)) {
      if (!importer.header_change(*action) && !importer.forwarding(*action)) {
        importer.add(Unsupported{ofpact_name(action->type)});
      }
    }
    return std::move(importer.list_);
  }

 private:
  template <class Step>
  void add(Step step) {
    list_.push_back({std::move(step)});
  }
  void write(Slice slice, uint64_t value, Protocol protocol = Protocol::kAny) {
    add(Write{{term(slice, value)}, protocol});
  }
  void unknown(const mf_field& field) { add(Unsupported{field.name}); }

  void set_vlan(Slice slice, uint64_t value, bool adds_tag) {
    add(Write{{term(slice, value), term(kVlanPresent, 1)}, adds_tag ? Protocol::kAny : Protocol::kVlan});
  }
  void set_port(Slice slice, uint64_t value) {
    add(Unsupported{"mod_tp_src or mod_tp_dst on ICMP", Protocol::kIcmpv4});
    add(Unsupported{"mod_tp_src or mod_tp_dst on ICMP", Protocol::kIcmpv6});
    write(slice, value, Protocol::kAnyPorts);
  }
  void set_field(const ofpact_set_field& set) {
    const mf_field& field = *set.field;
    if (field.id == MFF_SKB_PRIORITY) return;
    const std::optional<Location> to = locate(field);
    const auto* bytes = reinterpret_cast<const uint8_t*>(set.value);
    const Header value = bits_of(bytes, field.n_bytes);
    Header mask = bits_of(bytes + ((field.n_bytes + 7) & ~7U), field.n_bytes);
    if (!to || (field.variable_len && !value.is_zero(at(1, 0, 960)))) {
      unknown(field);
      return;
    }
    mask.fill(at(0, 0, to->first), false);
    Match bits = write_of(to->slice, value, &mask);
    if (to->adds_vlan_tag) bits.set(kVlanPresent, 1);
    add(Write{std::move(bits), needs(field)});
  }
  void move(const mf_subfield& source, const mf_subfield& target) {
    const std::optional<Location> from = locate(*source.field);
    const std::optional<Location> to = locate(*target.field);
    // Beyond our slice, these have bits that are not zero.
    const auto cut_short = [](const mf_subfield& part) {
      return (part.field->variable_len || part.field->id == MFF_IN_PORT_OXM) && !whole_slice(part);
    };
    if (!from || cut_short(source) || !to || (target.field->variable_len && cut_short(target))) {
      unknown(from && !cut_short(source) ? *target.field : *source.field);
      return;
    }
    // The bits of the subfield, counted from its start, that exist.
    const auto existing = [](const mf_subfield& part, const Location& location) {
      const auto clip = [&](unsigned bit) { return std::clamp(bit, part.ofs, part.ofs + part.n_bits) - part.ofs; };
      return std::pair(clip(location.first), clip(location.slice.width));
    };
    const auto [read_begin, read_end] = existing(source, *from);
    const auto [write_begin, write_end] = existing(target, *to);
    const unsigned begin = std::clamp(read_begin, write_begin, write_end);
    const unsigned end = std::clamp(read_end, begin, write_end);
    add(Move{from->slice.part(source.ofs + begin, end - begin), to->slice.part(target.ofs + begin, end - begin),
             needs(*source.field), needs(*target.field)});
    Match rest = write_of(to->slice.part(target.ofs + write_begin, begin - write_begin), {});
    rest.set(write_of(to->slice.part(target.ofs + end, write_end - end), {}));
    if (to->adds_vlan_tag) rest.set(kVlanPresent, 1);
    if (!rest.terms().empty()) add(Write{std::move(rest), needs(*target.field)});
  }
  template <class Step>
  void on_subfield(const mf_subfield& part) {
    const std::optional<Slice> slice = whole_slice(part);
    slice ? add(Step{*slice}) : unknown(*part.field);
  }

  bool header_change(const ofpact& action) {
    using enum Protocol;
    switch (action.type) {
      case OFPACT_SET_FIELD: set_field(as<ofpact_set_field>(action)); break;
      case OFPACT_SET_VLAN_VID:
        set_vlan(kVlanId, as<ofpact_vlan_vid>(action).vlan_vid, as<ofpact_vlan_vid>(action).push_vlan_if_needed);
        break;
      case OFPACT_SET_VLAN_PCP:
        set_vlan(kVlanPriority, as<ofpact_vlan_pcp>(action).vlan_pcp, as<ofpact_vlan_pcp>(action).push_vlan_if_needed);
        break;
      case OFPACT_STRIP_VLAN: add(PopVlan{}); break;
      case OFPACT_PUSH_VLAN: add(PushVlan{ntohs(as<ofpact_push_vlan>(action).ethertype) == eth::kServiceVlan}); break;
      case OFPACT_SET_ETH_SRC: write(kEthSrc, load_be(as<ofpact_mac>(action).mac.ea, 0, 6)); break;
      case OFPACT_SET_ETH_DST: write(kEthDst, load_be(as<ofpact_mac>(action).mac.ea, 0, 6)); break;
      case OFPACT_SET_IPV4_SRC: write(kIpSrc, ntohl(as<ofpact_ipv4>(action).ipv4), kIpv4); break;
      case OFPACT_SET_IPV4_DST: write(kIpDst, ntohl(as<ofpact_ipv4>(action).ipv4), kIpv4); break;
      case OFPACT_SET_IP_DSCP: write(kDscp, as<ofpact_dscp>(action).dscp >> 2, kIp); break;
      case OFPACT_SET_IP_ECN: write(kEcn, as<ofpact_ecn>(action).ecn, kIp); break;
      case OFPACT_SET_IP_TTL: write(kIpTtl, as<ofpact_ip_ttl>(action).ttl, kIp); break;
      case OFPACT_SET_L4_SRC_PORT: set_port(kSrcPort, as<ofpact_l4_port>(action).port); break;
      case OFPACT_SET_L4_DST_PORT: set_port(kDstPort, as<ofpact_l4_port>(action).port); break;
      case OFPACT_REG_MOVE: move(as<ofpact_reg_move>(action).src, as<ofpact_reg_move>(action).dst); break;
      case OFPACT_STACK_PUSH: on_subfield<Push>(as<ofpact_stack>(action).subfield); break;
      case OFPACT_STACK_POP: on_subfield<Pop>(as<ofpact_stack>(action).subfield); break;
      case OFPACT_DEC_TTL: add(DecTtl{}); break;
      case OFPACT_SET_MPLS_LABEL: write(kMplsLabel, ntohl(as<ofpact_mpls_label>(action).label), kMpls); break;
      case OFPACT_SET_MPLS_TC: write(kMplsTc, as<ofpact_mpls_tc>(action).tc, kMpls); break;
      case OFPACT_SET_MPLS_TTL: write(kMplsTtl, as<ofpact_mpls_ttl>(action).ttl, kMpls); break;
      case OFPACT_DEC_MPLS_TTL: add(DecMplsTtl{}); break;
      case OFPACT_PUSH_MPLS: add(PushMpls{ntohs(as<ofpact_push_mpls>(action).ethertype)}); break;
      case OFPACT_POP_MPLS: add(PopMpls{ntohs(as<ofpact_pop_mpls>(action).ethertype)}); break;
      case OFPACT_SET_TUNNEL: write(kTunnelId, as<ofpact_tunnel>(action).tun_id); break;
      case OFPACT_WRITE_METADATA: {
        const auto& metadata = as<ofpact_metadata>(action);
        add(Write{{term(kMetadata, be64toh(metadata.metadata), be64toh(metadata.mask))}});
        break;
      }
      default: return false;
    }
    return true;
  }

  bool forwarding(const ofpact& action) {
    const auto inner = [&] {
      const auto& nest = as<ofpact_nest>(action);
      return import(nest.actions, ofpact_nest_get_action_len(&nest));
    };
    switch (action.type) {
      case OFPACT_OUTPUT:
        add(Output{static_cast<Port>(as<ofpact_output>(action).port), as<ofpact_output>(action).max_len});
        break;
      case OFPACT_ENQUEUE: add(Output{static_cast<Port>(as<ofpact_enqueue>(action).port)}); break;
      case OFPACT_OUTPUT_REG: on_subfield<OutputToField>(as<ofpact_output_reg>(action).src); break;
      case OFPACT_GROUP: add(ToGroup{as<ofpact_group>(action).group_id}); break;
      case OFPACT_CONTROLLER: {
        const auto& to = as<ofpact_controller>(action);
        add(Controller{to.max_len, to.controller_id, static_cast<uint8_t>(to.reason), to.pause,
                       std::string(reinterpret_cast<const char*>(to.userdata), to.userdata_len)});
        break;
      }
      case OFPACT_GOTO_TABLE: add(GotoTable{as<ofpact_goto_table>(action).table_id}); break;
      case OFPACT_RESUBMIT: {
        const auto& call = as<ofpact_resubmit>(action);
        call.with_ct_orig ? add(Unsupported{"resubmit with ct"})
                          : add(Resubmit{call.table_id, static_cast<Port>(call.in_port)});
        break;
      }
      case OFPACT_EXIT: add(Exit{}); break;
      case OFPACT_CLONE: add(Clone{inner()}); break;
      case OFPACT_WRITE_ACTIONS: add(WriteActions{inner()}); break;
      case OFPACT_CLEAR_ACTIONS: add(ClearActions{}); break;
      case OFPACT_CONJUNCTION: {
        const auto& clause = as<ofpact_conjunction>(action);
        add(Conjunction{clause.id, clause.clause, clause.n_clauses});
        break;
      }
      case OFPACT_CT: conntrack(as<ofpact_conntrack>(action)); break;
      case OFPACT_CT_CLEAR: add(ClearConntrack{}); break;
      case OFPACT_LEARN: learn(as<ofpact_learn>(action)); break;
      case OFPACT_METER: add(Meter{as<ofpact_meter>(action).meter_id}); break;
      // These leave the packet's fate alone. NAT is read with the ct action around it.
      case OFPACT_NAT:
      case OFPACT_SET_QUEUE:
      case OFPACT_POP_QUEUE:
      case OFPACT_FIN_TIMEOUT:
      case OFPACT_NOTE:
      case OFPACT_SAMPLE: break;
      default: return false;
    }
    return true;
  }

  // Returns false if the switch has a choice of what to translate to.
  static bool translation(const ofpact_nat& nat, std::optional<Nat>& result) {
    if (nat.range_af == AF_UNSPEC) return true;
    const bool source = (nat.flags & NX_NAT_F_SRC) != 0;
    const bool ipv6 = nat.range_af == AF_INET6;
    const auto& range = nat.range;
    const Header first = ipv6 ? bits_of(&range.addr.ipv6.min, 16) : bits_of(&range.addr.ipv4.min, 4);
    const Header last = ipv6 ? bits_of(&range.addr.ipv6.max, 16) : bits_of(&range.addr.ipv4.max, 4);
    const bool shuffled = (nat.flags & (NX_NAT_F_PROTO_HASH | NX_NAT_F_PROTO_RANDOM)) != 0 && range.proto.min == 0;
    if ((last != Header{} && last != first) || range.proto.max > range.proto.min || shuffled) return false;
    if (first == Header{}) return range.proto.min == 0;
    const std::array<Slice, 2> addresses = ipv6 ? std::array{kIpv6Dst, kIpv6Src} : std::array{kIpDst, kIpSrc};
    result = Nat{source, {write_of(addresses[source ? 1 : 0], first), ipv6 ? Protocol::kIpv6 : Protocol::kIpv4}};
    if (range.proto.min != 0) result->port = range.proto.min;
    return true;
  }
  void conntrack(const ofpact_conntrack& source) {
    const size_t length = ofpact_ct_get_action_len(&source);
    Conntrack track{.commit = (source.flags & NX_CT_F_COMMIT) != 0,
                    .zone = source.zone_imm,
                    .on_commit = import(source.actions, length),
                    .force = (source.flags & NX_CT_F_FORCE) != 0};
    if (source.recirc_table != NX_CT_RECIRC_NONE) track.table = source.recirc_table;
    if (source.zone_src.field != nullptr) {
      track.zone_field = whole_slice(source.zone_src);
      if (!track.zone_field || track.zone_field->shift() + track.zone_field->width > 64)
        unknown(*source.zone_src.field);
    }
    const ofpact* nat = ofpact_find_type_flattened(source.actions, OFPACT_NAT, ofpact_end(source.actions, length));
    track.has_nat = nat != nullptr;
    if (nat != nullptr && !translation(as<ofpact_nat>(*nat), track.nat)) add(Unsupported{"nat to a range"});
    if (nat != nullptr && !track.nat && (as<ofpact_nat>(*nat).flags & NX_NAT_F_SRC) != 0) keep_source(track);
    add(std::move(track));
  }
  static std::optional<LearnClause> learn_clause(const ofpact_learn_spec& spec) {
    using enum LearnClause::Use;
    LearnClause clause{.use = kOutput, .to = at(0, 0, spec.n_bits)};
    if (spec.dst_type != NX_LEARN_DST_OUTPUT) {
      const std::optional<Slice> to = whole_slice(spec.dst);
      if (!to || locate(*spec.dst.field).value_or(Location{}).adds_vlan_tag) return std::nullopt;
      clause = {.use = spec.dst_type == NX_LEARN_DST_MATCH ? kMatch : kLoad, .to = *to};
    }
    if (spec.src_type == NX_LEARN_SRC_IMMEDIATE) {
      clause.constant = write_of(clause.to, bits_of(ofpact_learn_spec_imm(&spec), (spec.n_bits + 7) / 8));
      return clause;
    }
    const bool wide_port = clause.use == kOutput && spec.src.field->id == MFF_IN_PORT_OXM && spec.n_bits == 32;
    clause.from = wide_port ? kInPort : whole_slice(spec.src);
    return clause.from ? std::optional(clause) : std::nullopt;
  }
  void learn(const ofpact_learn& source) {
    if ((source.flags & NX_LEARN_F_WRITE_RESULT) != 0) add(Unsupported{"learn with result_dst"});
    Learn learn{.table = source.table_id, .priority = source.priority};
    // With a limit, it depends on the table's other rules whether anything is learned.
    if (source.limit == 0) learn.clauses.emplace();
    for (const ofpact_learn_spec* spec = source.specs; spec < ofpact_learn_spec_end(&source);
         spec = ofpact_learn_spec_next(spec)) {
      learn.outputs |= spec->dst_type == NX_LEARN_DST_OUTPUT;
      const std::optional<Slice> to = spec->dst_type == NX_LEARN_DST_LOAD ? whole_slice(spec->dst) : std::nullopt;
      if (to && spec->src_type == NX_LEARN_SRC_IMMEDIATE) {
        learn.constants.set(write_of(*to, bits_of(ofpact_learn_spec_imm(spec), (spec->n_bits + 7) / 8)));
      } else if (to) {
        learn.copies.push_back(*to);
      }
      const std::optional<LearnClause> clause = learn_clause(*spec);
      if (!clause) learn.clauses.reset();
      if (clause && learn.clauses) learn.clauses->push_back(*clause);
    }
    add(std::move(learn));
  }

  ActionList list_;
};

}  // namespace

SharedActions import_actions(const ofpact* actions, size_t length, const Names& names, ActionCache& cache) {
  constexpr size_t kMaxCached = 8192;
  if (cache.size() > kMaxCached) cache.clear();
  SharedActions& cached = cache[length == 0 ? "" : std::string(reinterpret_cast<const char*>(actions), length)];
  if (cached) return cached;
  std::string text = printed([&](ds* out) {
    const Names::Maps* maps = names.maps();
    const ofpact_format_params params{maps != nullptr ? &maps->ports : nullptr,
                                      maps != nullptr ? &maps->tables : nullptr, out};
    ofpacts_format(actions, length, &params);
  });
  cached = std::make_shared<const Actions>(Importer::import(actions, length), std::move(text));
  return cached;
}

}  // namespace flowproof::openflow
