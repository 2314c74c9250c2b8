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

void RecentProbes::add(const Rule& rule, const Probe& probe, std::span<const Header> looked_up) {
  constexpr size_t kKept = 128;
  const auto sent = std::make_shared<const Guess>(Guess{probe.packet, probe.vantage});
  for (size_t i = 0; i < probe.present.steps.size(); ++i) {
    Ring& ring = by_table_[{probe.present.steps[i].table, looked_up[i].get(kMetadata)}];
    if (ring.visits.size() < kKept) ring.visits.emplace_back();
    ring.visits[ring.added++ % kKept] = {looked_up[i], sent, probe.present.steps[i].table == rule.table};
  }
}

std::vector<RecentProbes::Guess> RecentProbes::guesses(const Rule& rule, std::span<const Vantage> vantages,
                                                       bool may_tunnel, Random& random) {
  constexpr size_t kLikeliest = 2;
  const auto ring = by_table_.lower_bound({rule.table, rule.match.value(kMetadata)});
  if (ring == by_table_.end() || ring->first.first != rule.table) return {};
  auto& [visits, added] = ring->second;
  boost::container::small_vector<std::pair<size_t, Visit*>, 64> ranked;
  for (size_t age = 0; age < visits.size(); ++age) {
    Visit& visit = visits[(added - 1 - age) % visits.size()];
    if (visit.probe->vantage != 0 && !may_tunnel) continue;
    const std::optional<unsigned> changes = changes_needed(rule.match, visit.header, visit.probe->packet);
    // One that needs no change has been tried as it is, unless it needs a tunnel.
    if (changes && (*changes > 0 || visit.probe->vantage != 0))
      ranked.emplace_back((*changes * visits.size()) + age, &visit);
  }
  std::ranges::sort(ranked);
  // A probe that was made for another table's rule may go on proving that one, and so take its place.
  const auto fresh = std::ranges::find_if(ranked, [](const auto& one) { return !one.second->is_used; });
  const bool has_fresh = fresh != ranked.end();
  if (has_fresh) {
    fresh->second->is_used = true;
    std::rotate(ranked.begin(), fresh, fresh + 1);
  }
  std::vector<Guess> guesses;
  for (size_t i = 0; i < std::min(kLikeliest + size_t{has_fresh}, ranked.size()); ++i) {
    const Visit& visit = *ranked[i].second;
    const auto& [sent, vantage] = *visit.probe;
    const auto packet = changed_to_match(rule.match, visit.header, sent, vantages[vantage], random);
    if (packet) guesses.push_back({*packet, vantage});
  }
  return guesses;
}

}  // namespace flowproof
