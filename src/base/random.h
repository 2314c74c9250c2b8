#pragma once

#include <cstddef>
#include <cstdint>
#include <iterator>

namespace flowproof {

// A bijection that spreads every input bit over the result (the finaliser of SplitMix64).
constexpr uint64_t scramble(uint64_t x) {
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

// Seeding costs nothing, so every rule has its own stream and results do not depend on threads. Not for secrets.
class Random {
 public:
  explicit Random(uint64_t seed, uint64_t stream = 0) : state_(scramble(seed) ^ scramble(~stream)) {}

  uint64_t next() { return scramble(state_ += 0x9e3779b97f4a7c15); }
  // Uniform in [0, bound), for bounds below 2^32.
  size_t below(size_t bound) { return ((next() >> 32) * bound) >> 32; }
  bool chance(double probability) { return static_cast<double>(next() >> 11) * 0x1p-53 < probability; }
  template <class Range>
  const auto& pick(const Range& items) {
    return items[below(std::size(items))];
  }

 private:
  uint64_t state_;
};

}  // namespace flowproof
