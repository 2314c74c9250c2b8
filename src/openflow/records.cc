#include "openflow/records.h"

#include "openflow/wire.h"

namespace flowproof::openflow {
namespace {

// Where the body of a multipart reply starts. Extensions have a longer header.
size_t body_offset(ByteView reply) {
  if (load_be(reply, 8, 2) == 0xffff) return 24;
  return version_of(reply) == kVersion10 ? 12 : 16;
}

}  // namespace

FlowRecords::FlowRecords(ByteView reply) {
  const Type type = type_of(reply);
  if (type != Type::kFlowStatsReply && type != Type::kFlowMonitorReply) return;
  cookie_at_ = type == Type::kFlowMonitorReply || version_of(reply) == kVersion15 ? 16 : 24;
  if (is_plain_10_stats(reply)) cookie_at_ = 64;
  header_ = reply.first(std::min(body_offset(reply), reply.size()));
  for (ByteView rest = reply.subspan(header_.size()); !rest.empty();) {
    const size_t length = rest.size() < 4 ? 0 : load_be(rest, 0, 2);
    if (length < 4 || length > rest.size()) return;
    records_.push_back(rest.first(length));
    rest = rest.subspan(length);
  }
  well_formed_ = true;
}

uint64_t FlowRecords::cookie_of(ByteView record) const {
  return record.size() < cookie_at_ + 8 ? 0 : load_be(record, cookie_at_, 8);
}

Bytes FlowRecords::with(std::span<const ByteView> records) const {
  Bytes reply(header_.begin(), header_.end());
  for (const ByteView record : records) append(reply, record);
  store_be(reply, 2, 2, reply.size());
  return reply;
}

std::vector<Bytes> FlowRecords::with_any_number(std::span<const ByteView> records) const {
  std::vector<Bytes> parts;
  while (true) {
    size_t count = 0;
    for (size_t size = header_.size(); count < records.size() && size + records[count].size() <= UINT16_MAX; ++count) {
      size += records[count].size();
    }
    parts.push_back(with(records.first(count)));
    records = records.subspan(count);
    if (records.empty() || count == 0) return parts;
    parts.back()[11] |= 1;
  }
}

Bytes subtract_from_aggregate(ByteView reply, const Totals& totals) {
  Bytes result(reply.begin(), reply.end());
  const auto lower = [&](size_t at, size_t size, uint64_t by) {
    if (at + size > result.size()) return;
    const uint64_t value = load_be(result, at, size);
    // All ones means that the switch does not count this.
    if (value != low_bits(8 * size)) store_be(result, at, size, value - std::min(value, by));
  };
  const size_t body = body_offset(reply);
  if (version_of(reply) < kVersion15) {
    lower(body, 8, totals.packets);
    lower(body + 8, 8, totals.bytes);
    lower(body + 16, 4, totals.flows);
    return result;
  }
  // A list of type, length and value; the types are those of the specification's OXS class.
  for (size_t at = body + 4; at + 4 <= result.size() && load_be(result, at, 2) == 0x8002; at += 4 + result[at + 3]) {
    const int type = result[at + 2] >> 1;
    if (type == 3) lower(at + 4, 4, totals.flows);
    if (type == 4) lower(at + 4, 8, totals.packets);
    if (type == 5) lower(at + 4, 8, totals.bytes);
  }
  return result;
}

Bytes subtract_from_first_table(ByteView reply, uint32_t flows) {
  constexpr std::array<size_t, 7> kActiveCountAt{0, 44, 68, 108, 4, 4, 4};  // by version
  Bytes result(reply.begin(), reply.end());
  const size_t body = body_offset(reply);
  const size_t at = body + kActiveCountAt[version_of(reply)];
  if (at + 4 > result.size() || result[body] != 0) return result;
  const uint64_t active = load_be(result, at, 4);
  store_be(result, at, 4, active - std::min<uint64_t>(active, flows));
  return result;
}

}  // namespace flowproof::openflow
