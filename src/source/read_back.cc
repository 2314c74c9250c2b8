#include "source/read_back.h"

#include "network/mail.h"

namespace flowproof {

void ReadBack::take_listing(Listing& listing, ByteView reply) {
  constexpr size_t kMaxRules = 4'000'000;
  const auto records = openflow::decode_flow_stats(reply, cache_);
  listing.broken |= !records || listing.records.size() > kMaxRules;
  listing.open = openflow::has_more(reply);
  listing.complete = !listing.open;
  if (!listing.broken && records) listing.records.insert(listing.records.end(), records->begin(), records->end());
}

bool ReadBack::take(uint32_t token, ByteView reply) {
  const bool refused = openflow::type_of(reply) == openflow::Type::kError;
  if (token == token::kFeatures) features = openflow::decode_features(reply);
  if (token == token::kDescription) description = openflow::decode_description(reply).value_or(description);
  if (token == token::kFeatures || token == token::kPorts) {
    for (openflow::PortInfo& port : openflow::decode_port_descriptions(reply)) ports[port.number] = std::move(port);
  }
  // A switch without groups refuses the question.
  if (token == token::kGroups && !refused) {
    const auto some = openflow::decode_groups(reply, cache_);
    groups_broken_ |= !some;
    if (some) groups.insert(groups.end(), some->begin(), some->end());
  }
  if (token == token::kFlows) take_listing(plain_, reply);
  if (token == token::kExtendedFlows) take_listing(extended_, reply);
  barrier_answered_ |= token == token::kEndOfReadBack;
  // The switches that we are for do not all wait with a barrier reply until the rest is done.
  return barrier_answered_ && plain_.complete && !extended_.open;
}

std::pair<std::vector<openflow::FlowRecord>, std::vector<Rule>> ReadBack::take_flows() {
  std::vector<openflow::FlowRecord> flows =
      std::move((extended_.complete && !extended_.broken ? extended_ : plain_).records);
  std::vector<Rule> ours;
  std::erase_if(flows, [&](const openflow::FlowRecord& record) {
    if (record.rule.cookie == kOwnCookie) ours.push_back(record.rule);
    return record.rule.cookie == kOwnCookie;
  });
  return {std::move(flows), std::move(ours)};
}

Blindness ReadBack::problem() const {
  if (has_other_monitor) return Blindness::kOtherMonitor;
  if (plain_.broken && (!extended_.complete || extended_.broken)) return Blindness::kFlowsUnread;
  return groups_broken_ ? Blindness::kGroupsUnread : Blindness::kNone;
}

}  // namespace flowproof
