// What became of one probe, as far as we can see: predicted by the model, or observed.
#pragma once

#include <vector>

#include "probe/vantage.h"

namespace flowproof {

struct Sighting {
  Port port = 0;  // of the probed switch, or port::kController
  std::array<uint64_t, kWireWords> header{};

  Sighting(Port at, const Header& seen);
  Header packet() const;
  auto operator<=>(const Sighting&) const = default;
};

// In order.
using Fate = std::vector<Sighting>;

// One of these will happen.
std::vector<Fate> fates_of(const Run& run, const Vantage& vantage);

inline bool is_among(const Fate& fate, const std::vector<Fate>& fates) { return std::ranges::count(fates, fate) != 0; }
// Whether one of `fates`, less some lost packets, would look like this.
inline bool is_part_of_any(const Fate& fate, const std::vector<Fate>& fates) {
  return std::ranges::any_of(fates, [&](const Fate& whole) { return std::ranges::includes(whole, fate); });
}

}  // namespace flowproof
