#include "network/network.h"

namespace flowproof {
Switch* Network::find(std::string_view name) {
  Switch* found = nullptr;
  for (auto& [id, one] : switches) {
    if (one.is_called(name) && (found == nullptr || one.connection)) found = &one;
  }
  return found;
}

const Match& heartbeat_match() {
  // No bridge forwards to this address, and the type is the one for local experiments, so it is not taken for LLDP.
  static const Match kHeartbeatMatch{term(field::kEthDst, 0x0180c200000e), term(field::kEthType, 0x88b5)};
  return kHeartbeatMatch;
}

const Header& heartbeat_header() {
  static const Header kHeader = [] {
    Header header;
    header.set(field::kEthSrc, 0x024650524601);
    heartbeat_match().write_to(header);
    return header;
  }();
  return kHeader;
}

void append_addressed(Bytes& lot, DatapathId id, ByteView message) {
  lot.resize(lot.size() + sizeof id);
  store_be(lot, lot.size() - sizeof id, sizeof id, id);
  append(lot, message);
}

void Network::order(ConnectionId connection, Order::Kind kind, uint64_t sequence, Bytes message) {
  orders.push_back({.kind = kind, .connection = connection, .sequence = sequence, .message = std::move(message)});
}

void Network::send(const Switch& to, Bytes message, uint32_t token) {
  openflow::set_xid(message, token);
  if (to.is_ours()) {
    order(*to.connection, Order::Kind::kSend, 0, std::move(message));
  } else if (to.connection && to.owner && token == token::kPacket) {
    append_addressed(injections[*to.owner], to.id, message);
  }
}

void Network::send_unheeded(ConnectionId connection, Bytes message) {
  openflow::set_xid(message, token::kIgnored);
  order(connection, Order::Kind::kSend, 0, std::move(message));
}

uint32_t Network::expect_reply(ConnectionId connection, ReplyHandler handler) {
  const uint32_t token = token::kFirstFree + (next_token_++ % (token::kLimit - token::kFirstFree));
  requests_[{connection, token}] = std::move(handler);
  return token;
}

void Network::request(ConnectionId connection, Bytes message, ReplyHandler handler) {
  openflow::set_xid(message, expect_reply(connection, std::move(handler)));
  order(connection, Order::Kind::kSend, 0, std::move(message));
}

void Network::take_reply(ConnectionId connection, uint32_t token, ByteView message) {
  const auto found = requests_.find({connection, token});
  if (found == requests_.end()) return;
  if (!message.empty() && openflow::has_more(message)) {
    found->second(message, false);
  } else {
    requests_.extract(found).mapped()(message, true);
  }
}

void Network::abandon_requests(ConnectionId connection) {
  std::vector<uint32_t> tokens;
  for (auto at = requests_.lower_bound({connection, 0}); at != requests_.end() && at->first.first == connection; ++at) {
    tokens.push_back(at->first.second);
  }
  for (const uint32_t token : tokens) take_reply(connection, token, {});
}

void Network::report(std::string name, const Switch* about, const Json& fields, std::string summary) {
  Json all = Json::object();
  if (about != nullptr) {
    all = {{"dp_id", about->dp_id()}, {"switch", about->name}};
    if (!summary.empty()) summary = fmt::format("{}: {}", about->name, summary);
  }
  all.update(fields);

  events.push_back({std::move(name), std::move(all), std::move(summary)});
}

void Network::note(const Switch& about, std::string_view text) {
  if (options.verbose) notes.push_back(fmt::format("{}: {}", about.name, text));
}

void Network::report_trouble(const std::string& cause, const std::string& detail) {
  if (detail.empty())
    return report("restored", nullptr, {{"cause", cause}}, fmt::format("no longer degraded ({})", cause));
  report("degraded", nullptr, {{"cause", cause}, {"detail", detail}}, detail);
}

void Network::set_degraded(Switch& about, const std::string& cause, bool degraded, const std::string& detail) {
  if (degraded && about.degradations.insert(cause).second) {
    report("degraded", &about, {{"cause", cause}, {"detail", detail}}, detail);
  } else if (!degraded && about.degradations.erase(cause) != 0) {
    report("restored", &about, {{"cause", cause}}, fmt::format("no longer degraded ({})", cause));
  }
}

}  // namespace flowproof
