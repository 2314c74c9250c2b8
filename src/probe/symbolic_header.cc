#include "probe/symbolic_header.h"

#include "base/random.h"
#include "model/validity.h"
#include "probe/draw.h"

namespace flowproof {

uint64_t SymbolicHeader::fingerprint(uint64_t words) const {
  for (; unhashed_ != 0; unhashed_ &= unhashed_ - 1) {
    const size_t word = std::countr_zero(unhashed_);
    uint64_t hash = word;
    for (size_t i = word * 64; i < (word + 1) * 64; i += 2) {
      hash = std::rotl((hash ^ (uint64_t{bits_[i]} << 32 | bits_[i + 1])) * 0x9e3779b97f4a7c15, 29) + 1;
    }
    hashes_[word] = scramble(hash);
  }
  uint64_t sum = 0;
  for (; words != 0; words &= words - 1) sum += hashes_[std::countr_zero(words)];
  return sum;
}

using Literals = boost::container::small_vector<Literal, 64>;

Literal matches(Circuit& circuit, const SymbolicHeader& header, const Term& term) {
  Literals wanted;
  for (uint64_t rest = term.mask; rest != 0; rest &= rest - 1) {
    const int bit = std::countr_zero(rest);
    const Literal literal = literal_if(header.bit((term.word * 64) + bit), (term.value >> bit & 1) != 0);
    if (literal == kFalse) return kFalse;
    if (literal != kTrue) wanted.push_back(literal);
  }
  return circuit.all_of({wanted.data(), wanted.size()});
}

Literal matches(Circuit& circuit, const SymbolicHeader& header, const Match& match) {
  // In pieces about a field wide, which many rules share.
  Literals pieces;
  for (const Term& term : match.terms()) {
    for (unsigned shift = 0; shift < 64; shift += 16) {
      const uint64_t mask = term.mask & (uint64_t{0xffff} << shift);
      if (mask == 0) continue;
      pieces.push_back(matches(circuit, header, Term{term.word, term.value & mask, mask}));
      if (pieces.back() == kFalse) return kFalse;
    }
  }
  return circuit.all_of({pieces.data(), pieces.size()});
}

Literal matches_any(Circuit& circuit, const SymbolicHeader& header, std::span<const Match> alternatives) {
  Literals each;
  for (const Match& match : alternatives) each.push_back(matches(circuit, header, match));
  return circuit.any_of({each.data(), each.size()});
}

Header evaluate(const Circuit& circuit, const SymbolicHeader& header, const Header& wanted) {
  Header concrete;
  for (size_t word = 0; word < kWords; ++word) {
    if (wanted.words[word] == 0) continue;
    for (unsigned bit = 0; bit < 64; ++bit) {
      concrete.words[word] |= static_cast<uint64_t>(circuit.value(header.bit((word * 64) + bit))) << bit;
    }
  }
  return concrete;
}

namespace {

class PacketBuilder {
 public:
  PacketBuilder(Circuit& circuit, const Cube& cube, const Header& preferred)
      : circuit_(circuit), cube_(cube), preferred_(preferred) {}

  SymbolicHeader header;

  // Each bit is zero unless `exists`, and otherwise as the cube says, or free.
  void create(Slice slice, Literal exists = kTrue) {
    for (unsigned i = 0; i < slice.width; ++i) {
      const Slice bit = slice.part(i, 1);
      Literal& literal = header.change(bit)[0];
      if (cube_.mask.get(bit) == 0) {
        literal = exists == kFalse ? kFalse : circuit_.both(circuit_.variable(preferred_.get(bit) != 0), exists);
      } else if (cube_.value.get(bit) != 0) {
        literal = kTrue;
        if (i == 0 || header.bit(bit.offset - 1) != kTrue) circuit_.require(exists);
      }
    }
  }
  void create(std::span<const FieldPresence> presence) {
    for (const auto& [fields, packets, zeros] : presence) {
      const Literal exists = matches_any(circuit_, header, packets);
      for (const Slice slice : fields) create(slice, exists);
    }
  }
  void forbid(std::span<const Match> impossible) {
    circuit_.require(negated(matches_any(circuit_, header, impossible)));
  }

 private:
  Circuit& circuit_;
  const Cube& cube_;
  const Header& preferred_;
};

}  // namespace

SymbolicHeader unknown_packet(Circuit& circuit, const Cube& cube, const Vantage& vantage, const Header& preferred) {
  using namespace field;
  PacketBuilder builder(circuit, cube, preferred);
  SymbolicHeader& header = builder.header;
  for (const Slice always : {kInPort, kEthSrc, kEthDst, kEthType, kVlanPresent}) builder.create(always);
  builder.create(link_layer_presence());
  builder.forbid(impossible_link_layers());

  const SymbolicHeader outer = header;
  const Literal labelled = matches_any(circuit, header, packets_of(Protocol::kMpls));
  for (unsigned i = 0; i < kEthType.width; ++i) {
    Literal& type = header.change(kEthType)[i];
    type = circuit.either(header.at(kMplsPayload)[i], circuit.both(negated(labelled), type));
  }
  builder.create(network_layer_presence());
  builder.forbid(impossible_network_layers());
  if (!cube.inside({term(kIpProto, 0)})) builder.forbid(without_protocol());
  header.copy(kEthType, outer, kEthType);

  if (vantage.tunnels) {
    for (const Slice slice : {kTunnelId, kTunnelSrc, kTunnelDst, kTunnelIpv6Src, kTunnelIpv6Dst,
                              kTunnelFlags.part(0, 1), kTunnelGbpId, kTunnelGbpFlags}) {
      builder.create(slice);
    }
    for (unsigned i = 0; i < kTunnelOptions; ++i) builder.create(tunnel_option(i));
  }
  std::vector<Literal> ports;
  ports.reserve(vantage.in_ports.size());
  for (const Port port : vantage.in_ports) ports.push_back(matches(circuit, header, term(kInPort, port)));
  circuit.require_any(ports);
  circuit.require(matches(circuit, header, vantage.tag));
  builder.forbid(vantage.avoid);
  return header;
}

}  // namespace flowproof
