#include "probe/value_index.h"

namespace flowproof {

void ValueIndex::build(size_t count, const std::function<void(uint32_t, KnownBits&)>& describe) {
  using namespace field;
  constexpr size_t kFewItems = 16;
  if (count <= kFewItems) return;
  for (const Slice slice : {kInPort, kEthSrc, kEthDst, kIpSrc, kIpDst, kMetadata, kTunnelId})
    fields_.push_back({slice});
  for (unsigned index = 0; index < 16; ++index) fields_.push_back({reg(index)});
  KnownBits known;
  for (uint32_t item = 0; item < count; ++item) {
    describe(item, known);
    for (auto& [slice, fixed, others] : fields_) {
      if ((known.mask[slice.word()] & slice.mask()) == slice.mask()) {
        fixed.emplace_back((known.value[slice.word()] & slice.mask()) >> slice.shift(), item);
      } else {
        others.push_back(item);
      }
    }
  }
  for (ByField& one : fields_) std::ranges::sort(one.fixed);
  std::erase_if(fields_, [&](const ByField& one) {
    return one.fixed.size() < kFewItems / 2 || one.fixed.front().first == one.fixed.back().first;
  });
}

std::optional<Slice> ValueIndex::narrow(const std::function<std::optional<uint64_t>(Slice)>& value_of,
                                        Items& items) const {
  const ByField* best = nullptr;
  std::span<const std::pair<uint64_t, uint32_t>> equal;
  for (const ByField& one : fields_) {
    const std::optional<uint64_t> value = value_of(one.field);
    if (!value) continue;
    const auto range = std::ranges::equal_range(one.fixed, *value, {}, &std::pair<uint64_t, uint32_t>::first);
    if (best != nullptr && range.size() + one.others.size() >= equal.size() + best->others.size()) continue;
    best = &one;
    equal = range;
  }
  if (best == nullptr) return std::nullopt;
  items = best->others;
  for (const auto& [value, item] : equal) items.push_back(item);
  std::inplace_merge(items.begin(), items.end() - static_cast<ptrdiff_t>(equal.size()), items.end());
  return best->field;
}

}  // namespace flowproof
