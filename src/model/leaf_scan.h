// The inner loop of the classifier, in the widest vector instructions that this processor has.
#pragma once

#include <array>
#include <cstdint>
#include <span>

namespace flowproof {

constexpr size_t kLeafRules = 32;

// One header word of up to kLeafRules matches.
struct LeafColumn {
  std::array<uint64_t, kLeafRules> values{};
  std::array<uint64_t, kLeafRules> masks{};
  uint32_t word = 0;
};

// A bit for each of the first `count` matches that overlaps the cube given by the words `value` and `mask`.
uint32_t scan_leaf(std::span<const LeafColumn> columns, size_t count, const uint64_t* value, const uint64_t* mask);

}  // namespace flowproof
