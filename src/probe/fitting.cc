#include "probe/fitting.h"

#include "model/validity.h"
#include "probe/answers.h"
#include "probe/draw.h"

namespace flowproof {

using namespace field;

bool fit_to(const Match& match, const Header* arrival, Header& packet, Random& random) {
  const Header before = packet;
  Cube wanted;
  for (const Term& term : match.terms()) {
    if (term.word >= kInputWords) continue;
    // What came right needs no change, even if the packet was sent otherwise.
    uint64_t mask = term.mask;
    if (arrival != nullptr) mask &= arrival->words[term.word] ^ term.value;
    wanted.narrow(Term{term.word, term.value & mask, mask});
  }
  constexpr std::array kOriginals{std::pair(kCtProto, kIpProto),   std::pair(kCtIpSrc, kIpSrc),
                                  std::pair(kCtIpDst, kIpDst),     std::pair(kCtIpv6Src, kIpv6Src),
                                  std::pair(kCtIpv6Dst, kIpv6Dst), std::pair(kCtSrcPort, kSrcPort),
                                  std::pair(kCtDstPort, kDstPort)};
  const Cube whole(match);
  for (const auto& [original, plain] : kOriginals) {
    if (whole.mask.is_zero(original) || !whole.mask.is_zero(plain)) continue;
    wanted.value.copy(plain, whole.value, original);
    wanted.mask.copy(plain, whole.mask, original);
  }
  wanted.write_to(packet);

  // Another protocol has fields that this packet had no values for.
  if (packet.get(kEthType) != before.get(kEthType)) {
    Cube kept(match.keep(input_bits({.tunnels = true})));
    for (const Slice slice : {kInPort, kEthSrc, kEthDst, kVlanTci, kEthType})
      kept.narrow(term(slice, packet.get(slice)));
    const std::optional<Header> drawn = draw_packet(kept, {.in_ports = {port::kLocal}}, random);
    if (!drawn) return false;
    std::copy_n(drawn->words.begin(), kWireWords, packet.words.begin());
  } else if (is_ip(packet) && packet.get(kIpProto) != before.get(kIpProto)) {
    const Tuple tuple = with_protocol(Tuple::of(before), static_cast<uint8_t>(packet.get(kIpProto)), random);
    packet = carrying(packet, tuple, Turn::kOpening);
    match.keep(input_bits({})).write_to(packet);
  }
  return make_valid(packet);
}

bool fit_through_moves(const Match& match, const Run& run, Header& packet) {
  const Header before = packet;
  const Cube whole(match);
  Cube wanted;
  for (const Step& step : run.steps) {
    if (step.rule == nullptr) continue;
    for (const Action& one : step.rule->actions->list) {
      const auto* move = one.as<action::Move>();
      if (move == nullptr || move->from.word() >= kInputWords || move->to.word() < kInputWords) continue;
      if (whole.mask.is_zero(move->to)) continue;
      wanted.value.copy(move->from, whole.value, move->to);
      wanted.mask.copy(move->from, whole.mask, move->to);
    }
  }
  wanted.write_to(packet);
  if (!make_valid(packet)) packet = before;
  return packet != before;
}

}  // namespace flowproof
