#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace flowproof {

// Chooses few of the sets, largest gain first, that together hold every item that any of them holds.
// Items are numbers below `item_count`. Returns the chosen sets' indexes, in order.
std::vector<uint32_t> choose_cover(std::span<const std::vector<uint32_t>> sets, size_t item_count);

}  // namespace flowproof
