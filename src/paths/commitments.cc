#include "paths/commitments.h"

#include <ranges>

#include "model/validity.h"

namespace flowproof::flocking {

void Commitments::add(const HeaderSet& packets, Commitment commitment, bool replaces) {
  using namespace field;
  static const Match kUnmarked = all_zero(std::array{kCtMark, kCtLabel});
  const SetHeader whole = std::exchange(commitment.header, commitment.header.only(kCtZone));
  if (!commitment.translated) {
    // Most leave nothing that a later ct action would see.
    if (!replaces && whole.where({&kUnmarked, 1}).is_all()) return;
    for (const Slice kept : {kCtMark, kCtLabel}) commitment.header.copy(kept, whole, kept);
  }
  const size_t first = trials_.empty() ? 0 : trials_.back();
  for (auto& [known, its_packets] : records_ | std::views::drop(first) | std::views::reverse) {
    if (known == commitment) {
      its_packets |= packets;
      return;
    }
    if (replaces) break;
  }
  records_.emplace_back(commitment, packets);
}

std::vector<std::pair<Flock, std::optional<Commitment>>> Commitments::divide(Flock flock, const SetHeader& zone) const {
  std::vector<std::pair<Flock, std::optional<Commitment>>> parts;
  for (const auto& [commitment, packets] : std::views::reverse(records_)) {
    const HeaderSet same_zone = zone.where_equal(commitment.header, field::kCtZone);
    if ((same_zone & flock.ports).empty()) continue;
    if (std::optional<Flock> part = flock.take(flock.packets & same_zone & packets))
      parts.emplace_back(std::move(*part), commitment);
    if (flock.packets.empty()) return parts;
  }
  parts.emplace_back(std::move(flock), std::nullopt);
  return parts;
}

void Commitments::end_trial() {
  records_.erase(records_.begin() + static_cast<ptrdiff_t>(trials_.back()), records_.end());
  trials_.pop_back();
}

}  // namespace flowproof::flocking
