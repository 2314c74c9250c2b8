#include "probe/set_cover.h"

#include <algorithm>
#include <queue>

namespace flowproof {

std::vector<uint32_t> choose_cover(std::span<const std::vector<uint32_t>> sets, size_t item_count) {
  std::vector<uint32_t> holders(item_count);
  std::vector<uint32_t> chosen;
  // A set's gain only falls, so it is counted again only when it seems the best.
  std::priority_queue<std::pair<size_t, uint32_t>> by_gain;
  for (uint32_t i = 0; i < sets.size(); ++i) by_gain.emplace(sets[i].size(), i);
  while (!by_gain.empty()) {
    const auto [hoped, index] = by_gain.top();
    by_gain.pop();
    const size_t gain = std::ranges::count_if(sets[index], [&](uint32_t item) { return holders[item] == 0; });
    if (gain == 0) continue;
    if (gain < hoped) {
      by_gain.emplace(gain, index);
      continue;
    }
    chosen.push_back(index);
    for (const uint32_t item : sets[index]) ++holders[item];
  }
  // Later choices may have made an early one needless.
  std::vector<uint32_t> needed;
  for (const uint32_t index : chosen) {
    if (std::ranges::any_of(sets[index], [&](uint32_t item) { return holders[item] == 1; })) {
      needed.push_back(index);
    } else {
      for (const uint32_t item : sets[index]) --holders[item];
    }
  }
  std::ranges::sort(needed);
  return needed;
}

}  // namespace flowproof
