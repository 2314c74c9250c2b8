#include "probe/recent_probes.h"

#include "probe/draw.h"
#include "probe/formulas.h"

namespace flowproof {
namespace {

using namespace field;

// How many fields of the packet would have to change; null if the pipeline, not the sender, made one of them differ.
std::optional<unsigned> changes_needed(const Match& match, const Header& seen, const Header& sent) {
  constexpr unsigned kForAnotherProtocol = 3;
  unsigned changes = 0;
  for (Term bits : match.terms()) {
    if (bits.word == kConjunctionId.word()) continue;
    const uint64_t wrong = (seen.words[bits.word] ^ bits.value) & bits.mask;
    if (wrong == 0) continue;
    if (bits.word >= kWireWords || ((seen.words[bits.word] ^ sent.words[bits.word]) & wrong) != 0) return std::nullopt;
    if (bits.word == kInPort.word() && (wrong & kInPort.mask()) != 0) return std::nullopt;
    if (bits.word == kEthType.word() && (wrong & kEthType.mask()) != 0) changes += kForAnotherProtocol;
    for_each_field(bits, [&](const Term& one) { changes += static_cast<unsigned>(!seen.has(one)); });
  }
  return changes;
}

std::optional<Header> changed_to_match(const Match& match, const Header& seen, const Header& sent,
                                       const Vantage& vantage, Random& random) {
  Cube cube;
  const auto keep = [&](Slice slice) {
    for_each_piece(slice, [&](Slice piece, unsigned) { cube.narrow(term(piece, sent.get(piece))); });
  };
  const auto stays = [&](Slice slice) { return match.mask(slice) == 0 || match.value(slice) == seen.get(slice); };
  const auto has_addresses = [](uint64_t type) { return type == eth::kIpv4 || type == eth::kArp; };
  for (const Slice slice : {kInPort, kEthSrc, kEthDst, kVlanTci, kTunnel}) keep(slice);
  if (stays(kEthType) && stays(kIpProto)) keep(at(0, 0, kWireWords * 64));
  if (stays(kEthType)) {
    for (const Slice slice : {kEthType, kIpv6Src, kIpv6Dst}) keep(slice);
  }
  if (has_addresses(sent.get(kEthType)) && (stays(kEthType) || has_addresses(match.value(kEthType)))) {
    for (const Slice slice : {kIpSrc, kIpDst}) keep(slice);
  }
  for (const Term& bits : match.terms()) {
    if (bits.word >= kWireWords) continue;
    for_each_field(bits, [&](const Term& one) {
      if (!seen.has(one) || sent.has(one)) cube.narrow(one);
    });
  }
  return draw_packet(cube, vantage, random);
}

}  // namespace

void RecentProbes::add(const Probe& probe, std::span<const Header> looked_up) {
  constexpr size_t kKept = 48;
  const auto sent = std::make_shared<const Guess>(Guess{probe.packet, probe.vantage});
  for (size_t i = 0; i < probe.present.steps.size(); ++i) {
    Ring& ring = by_table_[{probe.present.steps[i].table, looked_up[i].get(kMetadata)}];
    if (ring.visits.size() < kKept) ring.visits.emplace_back();
    ring.visits[ring.added++ % kKept] = {looked_up[i], sent};
  }
}

std::vector<RecentProbes::Guess> RecentProbes::guesses(const Rule& rule, std::span<const Vantage> vantages,
                                                       size_t count, Random& random) const {
  const auto ring = by_table_.lower_bound({rule.table, rule.match.value(kMetadata)});
  if (ring == by_table_.end() || ring->first.first != rule.table) return {};
  const auto& [visits, added] = ring->second;
  boost::container::small_vector<std::pair<size_t, const Visit*>, 48> ranked;
  for (size_t age = 0; age < visits.size(); ++age) {
    const Visit& visit = visits[(added - 1 - age) % visits.size()];
    const std::optional<unsigned> changes = changes_needed(rule.match, visit.header, visit.probe->packet);
    // One that needs no change has been tried as it is.
    if (changes.value_or(0) > 0) ranked.emplace_back((*changes * visits.size()) + age, &visit);
  }
  std::ranges::sort(ranked);
  std::vector<Guess> guesses;
  for (size_t i = 0; i < std::min(count, ranked.size()); ++i) {
    const auto& [header, probe] = *ranked[i].second;
    const auto packet = changed_to_match(rule.match, header, probe->packet, vantages[probe->vantage], random);
    if (packet) guesses.push_back({*packet, probe->vantage});
  }
  return guesses;
}

}  // namespace flowproof
