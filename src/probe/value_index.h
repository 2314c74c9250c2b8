// Of many items that each fix a port, a register or an address, finds those that can go with a given value.
#pragma once

#include <functional>

#include "probe/formulas.h"

namespace flowproof {

class ValueIndex {
 public:
  using Items = std::vector<uint32_t>;

  // `describe` says what is certain of an item. A few items are not worth an index, and get none.
  void build(size_t count, const std::function<void(uint32_t item, KnownBits&)>& describe);

  // `value_of` gives a field's value, if that is certain. Returns the field that rules out the most, and fills `items`
  // with the rest, in order; or returns null if none helps.
  std::optional<Slice> narrow(const std::function<std::optional<uint64_t>(Slice)>& value_of, Items& items) const;
  bool empty() const { return fields_.empty(); }

 private:
  struct ByField {
    Slice field;
    std::vector<std::pair<uint64_t, uint32_t>> fixed;  // in order
    Items others;
  };
  std::vector<ByField> fields_;
};

}  // namespace flowproof
