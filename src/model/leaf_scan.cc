#include "model/leaf_scan.h"

// Highway compiles this file once for each instruction set, and picks among the results at run time.
// clang-format off
#define HWY_DISABLED_TARGETS (HWY_SSSE3 | HWY_SSE4)
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "model/leaf_scan.cc"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace flowproof::HWY_NAMESPACE {

uint32_t scan(std::span<const LeafColumn> columns, size_t count, const uint64_t* value, const uint64_t* mask) {
  namespace hn = hwy::HWY_NAMESPACE;
  const hn::CappedTag<uint64_t, 8> lanes;
  uint64_t overlapping = 0;
  for (size_t first = 0; first < count; first += hn::Lanes(lanes)) {
    auto conflicts = hn::Zero(lanes);
    for (const LeafColumn& column : columns) {
      const auto differing = hn::Xor(hn::LoadU(lanes, &column.values[first]), hn::Set(lanes, value[column.word]));
      const auto fixed = hn::And(hn::LoadU(lanes, &column.masks[first]), hn::Set(lanes, mask[column.word]));
      conflicts = hn::OrAnd(conflicts, differing, fixed);
    }
    std::array<uint8_t, 8> bits{};
    hn::StoreMaskBits(lanes, hn::Eq(conflicts, hn::Zero(lanes)), bits.data());
    overlapping |= uint64_t{bits[0]} << first;
  }
  return static_cast<uint32_t>(overlapping & ((uint64_t{1} << count) - 1));
}

}  // namespace flowproof::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flowproof {

namespace {

// Highway's own chooser is in a shared library that spends 8 ms calibrating a timer as it loads: a third of our whole
// run on a small table. So we ask the processor ourselves.
auto* choose_scan() {
#if HWY_ARCH_X86
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("aes");
#endif
#if HWY_TARGETS & HWY_AVX3
  if (avx2 && __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw"))
    return &N_AVX3::scan;
#endif
#if HWY_TARGETS & HWY_AVX2
  if (avx2) return &N_AVX2::scan;
#endif
  return &HWY_STATIC_DISPATCH(scan);
}

}  // namespace

uint32_t scan_leaf(std::span<const LeafColumn> columns, size_t count, const uint64_t* value, const uint64_t* mask) {
  static const auto kScan = choose_scan();
  return kScan(columns, count, value, mask);
}

}  // namespace flowproof
#endif
