#include "model/match.h"

#include <vector>

namespace flowproof {

Match::Match(std::initializer_list<Term> terms) {
  for (const Term& term : terms) set(term);
}

Match& Match::set(const Term& term) {
  if (term.mask == 0) return *this;
  auto at = std::ranges::find_if(terms_, [&](const Term& other) { return other.word >= term.word; });
  if (at == terms_.end() || at->word != term.word) {
    terms_.insert(at, term);
  } else {
    at->value = (at->value & ~term.mask) | term.value;
    at->mask |= term.mask;
  }
  return *this;
}

Match& Match::set(const Match& other) {
  for (const Term& term : other.terms_) set(term);
  return *this;
}

bool Match::overlaps(const Match& other) const {
  return std::ranges::all_of(terms_, [&](const Term& ours) {
    const Term theirs = other.in_word(ours.word);
    return ((ours.value ^ theirs.value) & ours.mask & theirs.mask) == 0;
  });
}

bool Match::covers(const Match& other) const {
  return std::ranges::all_of(terms_, [&](const Term& ours) {
    const Term theirs = other.in_word(ours.word);
    return (ours.mask & ~theirs.mask) == 0 && (theirs.value & ours.mask) == ours.value;
  });
}

Match Match::keep(const Header& bits) const {
  Match kept;
  for (const Term& term : terms_) {
    const uint64_t mask = term.mask & bits.words[term.word];
    if (mask != 0) kept.terms_.push_back({.word = term.word, .value = term.value & mask, .mask = mask});
  }
  return kept;
}

namespace {

std::vector<Match> define(Protocol protocol) {
  using namespace field;
  const Term ipv4 = term(kEthType, eth::kIpv4);
  const Term ipv6 = term(kEthType, eth::kIpv6);
  const Term has_transport = term(kIsLaterFragment, 0);
  const auto transports = [&](std::initializer_list<uint8_t> numbers) {
    std::vector<Match> matches;
    for (const uint8_t number : numbers) {
      for (const Term& version : {ipv4, ipv6}) matches.push_back({version, term(kIpProto, number), has_transport});
    }
    return matches;
  };
  const Match icmpv6{ipv6, term(kIpProto, ip::kIcmpv6), has_transport};
  const auto discovery = [&](uint8_t type) { return Match(icmpv6).set(kSrcPort, type).set(kDstPort, 0); };
  switch (protocol) {
    case Protocol::kAny: return {Match{}};
    case Protocol::kVlan: return {Match{term(kVlanPresent, 1)}};
    case Protocol::kMpls: return {Match{term(kEthType, eth::kMpls)}, Match{term(kEthType, eth::kMplsMulticast)}};
    case Protocol::kArp: return {Match{term(kEthType, eth::kArp)}, Match{term(kEthType, eth::kRarp)}};
    case Protocol::kIp: return {Match{ipv4}, Match{ipv6}};
    case Protocol::kIpv4: return {Match{ipv4}};
    case Protocol::kIpv6: return {Match{ipv6}};
    case Protocol::kTcp: return transports({ip::kTcp});
    case Protocol::kUdp: return transports({ip::kUdp});
    case Protocol::kSctp: return transports({ip::kSctp});
    case Protocol::kAnyPorts: return transports({ip::kTcp, ip::kUdp, ip::kSctp});
    case Protocol::kIcmpv4: return {Match{ipv4, term(kIpProto, ip::kIcmp), has_transport}};
    case Protocol::kIcmpv6: return {icmpv6};
    case Protocol::kNeighbourDiscovery: return {discovery(ip::kNeighbourSolicit), discovery(ip::kNeighbourAdvert)};
    case Protocol::kNeighbourSolicit: return {discovery(ip::kNeighbourSolicit)};
    case Protocol::kNeighbourAdvert: return {discovery(ip::kNeighbourAdvert)};
  }
  return {};
}

}  // namespace

std::span<const Match> packets_of(Protocol protocol) {
  static const auto kDefinitions = [] {
    std::array<std::vector<Match>, static_cast<size_t>(Protocol::kNeighbourAdvert) + 1> all;
    for (size_t i = 0; i < all.size(); ++i) all[i] = define(static_cast<Protocol>(i));
    return all;
  }();
  return kDefinitions[static_cast<size_t>(protocol)];
}

}  // namespace flowproof
