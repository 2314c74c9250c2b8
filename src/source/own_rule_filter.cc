#include "source/own_rule_filter.h"

#include "model/frame.h"

namespace flowproof {

using openflow::Type;

bool OwnRuleFilter::is_caught(ByteView packet_in) const {
  if (const std::optional<uint64_t> cookie = openflow::packet_in_cookie(packet_in)) {
    // All ones is for switches that cannot tell.
    if (*cookie != UINT64_MAX) return *cookie == kOwnCookie;
  }
  if (own_.empty()) return false;
  const std::optional<openflow::PacketIn> in = openflow::decode_packet_in(packet_in);
  if (!in || in->reason != openflow::PacketIn::Reason::kAction) return false;
  if (in->cookie) return *in->cookie == kOwnCookie;
  const std::optional<Header> header = parse_frame(in->frame);
  return header && std::ranges::any_of(own_, [&](const Rule& rule) {
           return rule.actions->outputs_to(port::kController) && rule.match.matches(*header);
         });
}

std::optional<Bytes> OwnRuleFilter::conceal(ByteView message, Type type) {
  if (type == Type::kFlowRemoved) {
    const std::optional<openflow::FlowRemoved> removed = openflow::decode_flow_removed(message);
    return removed && removed->rule.cookie == kOwnCookie ? std::optional(Bytes()) : std::nullopt;
  }
  if (type == Type::kTableStatsReply) return openflow::subtract_from_first_table(message, own_.size());
  if (type == Type::kAggregateReply) {
    openflow::Totals ours;
    for (const auto& [match, totals] : std::exchange(counted_, {})) {
      ours = {ours.flows + totals.flows, ours.packets + totals.packets, ours.bytes + totals.bytes};
    }
    return openflow::subtract_from_aggregate(message, ours);
  }
  if (type != Type::kFlowStatsReply && type != Type::kFlowMonitorReply) return std::nullopt;
  const openflow::FlowRecords reply(message);
  std::vector<ByteView> kept = reply.records();
  const size_t ours = std::erase_if(kept, [&](ByteView record) { return reply.cookie_of(record) == kOwnCookie; });
  if (!reply.well_formed() || ours == 0) return std::nullopt;
  const bool unasked = type == Type::kFlowMonitorReply && openflow::xid_of(message) == 0;
  return unasked && kept.empty() ? Bytes() : reply.with(kept);
}

std::vector<Bytes> OwnRuleFilter::requests_before_aggregate(ByteView request) {
  std::vector<Bytes> requests;
  const std::optional<FlowCommand> selection = openflow::decode_stats_request(request);
  for (const Rule& rule : own_) {
    if (selection && selection->selects(rule)) {
      requests.push_back(openflow::encode_flows_request(openflow::version_of(request), false, &rule));
    }
  }
  return requests;
}

void OwnRuleFilter::note_own_counters(ByteView reply) {
  constexpr size_t kMaxCounted = 4096;
  openflow::ActionCache cache;
  for (const auto& record : openflow::decode_flow_stats(reply, cache).value_or(std::vector<openflow::FlowRecord>())) {
    if (record.rule.cookie != kOwnCookie || counted_.size() >= kMaxCounted) continue;
    const auto known = [](uint64_t counter) { return counter == UINT64_MAX ? 0 : counter; };
    counted_[openflow::entry_text(record.rule)] = {1, known(record.packets), known(record.bytes)};
  }
}

}  // namespace flowproof
