// Edits statistics replies in place, byte for byte, so that whatever we do not understand passes unharmed.
#pragma once

#include "base/bytes.h"

namespace flowproof::openflow {

// One part of a flow statistics or flow monitor reply.
class FlowRecords {
 public:
  explicit FlowRecords(ByteView reply);

  // False if the reply does not divide into records.
  bool well_formed() const { return well_formed_; }
  const std::vector<ByteView>& records() const { return records_; }
  uint64_t cookie_of(ByteView record) const;
  // The same reply, "more" flag included, around other records, which must fit in one message.
  Bytes with(std::span<const ByteView> records) const;
  // As many parts as the records need; the last has the original's "more" flag.
  std::vector<Bytes> with_any_number(std::span<const ByteView> records) const;

 private:
  ByteView header_;
  size_t cookie_at_ = 0;
  std::vector<ByteView> records_;
  bool well_formed_ = false;
};

struct Totals {
  uint64_t flows = 0;
  uint64_t packets = 0;
  uint64_t bytes = 0;
};
Bytes subtract_from_aggregate(ByteView reply, const Totals& totals);
// Lowers the count of active entries of table 0 in a table statistics reply.
Bytes subtract_from_first_table(ByteView reply, uint32_t flows);

}  // namespace flowproof::openflow
