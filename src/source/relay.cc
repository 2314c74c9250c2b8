#include "source/relay.h"

#include "base/random.h"

namespace flowproof {
namespace {

using openflow::Type;

bool is_change(Type type) {
  return type == Type::kFlowMod || type == Type::kGroupMod || type == Type::kMeterMod || type == Type::kPortMod ||
         type == Type::kTableMod || type == Type::kBundleControl || type == Type::kBundleAdd ||
         type == Type::kTableIdExtension;
}

// A flow or group message that the library rejects may still be one that the switch accepts.
bool looks_like_change(ByteView message) {
  constexpr uint8_t kFlowMod = 14;
  return message[1] == kFlowMod || (message[1] == kFlowMod + 1 && openflow::version_of(message) > openflow::kVersion10);
}

// Holding these up could make a peer give up on the connection, or stall traffic; and they answer nothing that a
// barrier orders.
bool overtakes_replies(Type type) {
  return type == Type::kEchoRequest || type == Type::kEchoReply || type == Type::kPacketIn ||
         type == Type::kPortStatus || type == Type::kHello;
}

// Or quotes nothing, so that only the xid can tell.
bool quotes_barrier(ByteView error) {
  constexpr size_t kQuoteAt = 12;
  if (error.size() < kQuoteAt + openflow::kHeaderSize) return true;
  return error[kQuoteAt + 1] == (openflow::version_of(error) == openflow::kVersion10 ? 18 : 20);
}

// Puts another xid on a message, and on the copy of a request that an error or a bundle holds.
void change_xid(Bytes& message, uint32_t xid) {
  const uint32_t old = openflow::xid_of(message);
  const Type type = openflow::type_of(message);
  openflow::set_xid(message, xid);
  if (type != Type::kError && type != Type::kBundleAdd) return;
  for (const size_t inner : {12, 16, 20, 24}) {
    if (inner + openflow::kHeaderSize > message.size()) break;
    const std::span<uint8_t> header = std::span(message).subspan(inner);
    if (header[0] == message[0] && openflow::xid_of(header) == old) openflow::set_xid(header, xid);
  }
}

}  // namespace

Relay::Relay(ConnectionId id, const RelayOptions& options, const StampKey& key)
    : id_(id),
      options_(options),
      stamper_(key),
      xid_prefix_((static_cast<uint32_t>(scramble(key.instance + id)) | 0x80000000) & 0xbff00000) {
  if (!options_.alone) return;
  constexpr uint32_t kEveryVersion = 0x7e;
  controller_hello_ = to_switch = openflow::encode_hello(kEveryVersion);
}

void Relay::notify(Notice::Kind kind, Time now, ByteView message, uint64_t sequence) {
  if (version_ != 0 && !lost_track_)
    notices.push_back({kind, id_, now, sequence, Bytes(message.begin(), message.end())});
}

void Relay::send_own(Bytes message, uint32_t token) {
  openflow::set_xid(message, xid_prefix_ | (token % token::kLimit));
  append(to_switch, message);
}

void Relay::take_hello(Bytes& slot, ByteView message, Time now) {
  if (!slot.empty()) return;
  slot.assign(message.begin(), message.end());
  if (switch_hello_.empty() || controller_hello_.empty()) return;
  const uint8_t version = openflow::negotiate(switch_hello_, controller_hello_);
  if (version < openflow::kVersion10 || version > openflow::kVersion15) return;
  version_ = version;
  read_back(now);
}

// Sent from here, the requests have a known place among the controller's messages: all that the monitor is told of
// from now on comes after them.
void Relay::read_back(Time now) {
  if (version_ == 0) return;
  lose_track(now);
  lost_track_ = false;
  notify(Notice::Kind::kOpened, now, std::array{version_, static_cast<uint8_t>(options_.alone)}, sequence_);
  send_own(openflow::encode_features_request(version_), token::kFeatures);
  send_own(openflow::encode_description_request(version_), token::kDescription);
  if (version_ >= openflow::kVersion13) send_own(openflow::encode_ports_request(version_), token::kPorts);
  if (version_ == openflow::kVersion10) {
    send_own(openflow::encode_flows_request(version_, true), token::kExtendedFlows);
  } else {
    send_own(openflow::encode_groups_request(version_), token::kGroups);
  }
  send_own(openflow::encode_flows_request(version_, false), token::kFlows);
  send_own(openflow::encode_barrier_request(version_), token::kEndOfReadBack);
}

void Relay::lose_track(Time now) {
  lost_track_ = true;
  let_go(now);
}

void Relay::let_go(Time now) {
  gate_ = false;
  passed_ = confirmed_ = sequence_;
  open_gate(now);
  release_replies(now);
}

void Relay::close(Time now) {
  lost_track_ = false;
  notify(Notice::Kind::kClosed, now);
  lose_track(now);
}

bool Relay::from_controller(ByteView bytes, Time now) {
  return controller_framer_.feed(bytes, [&](ByteView message) { take_from_controller(message, now); });
}

void Relay::take_from_controller(ByteView message, Time now) {
  const Type type = openflow::type_of(message);
  if (version_ == 0 || type == Type::kEchoRequest || type == Type::kEchoReply) {
    forward_to_switch(message, type);
    if (type == Type::kHello) take_hello(controller_hello_, message, now);
    return;
  }
  uint64_t gated_as = 0;
  if (is_change(type) || looks_like_change(message)) {
    last_change_ = ++sequence_;
    // Behind a held message, a change is held whether the gate is on or not.
    if (gate_ || !gated_.empty()) gated_as = sequence_;
    if (gated_as == 0) forwarded_ = sequence_;
    if (lost_track_ || stands_aside_) confirmed_ = sequence_;
    if (!stands_aside_)
      notify(gated_as != 0 ? Notice::Kind::kGatedChange : Notice::Kind::kChange, now, message, sequence_);
    only_changes_ &= type == Type::kFlowMod || type == Type::kGroupMod;
  } else if (type == Type::kBarrierRequest && options_.holds_barriers) {
    constexpr size_t kMaxBarriers = 1 << 16;
    if (barriers_.size() == kMaxBarriers) barriers_.pop_front();
    const bool clear = only_changes_ && (barriers_.empty() || barriers_.back().only_changes_before);
    barriers_.push_back({openflow::xid_of(message), last_change_, now + options_.max_hold, clear});
    only_changes_ = true;
  } else {
    only_changes_ = false;
    if (type == Type::kPacketOut && options_.tells_of_packet_outs && !stands_aside_)
      notify(Notice::Kind::kStatus, now, message);
  }
  if (gated_as == 0 && gated_.empty()) {
    forward_to_switch(message, type);
  } else {
    gated_.push_back({Bytes(message.begin(), message.end()), gated_as, now, now + options_.max_gate});
    gated_bytes_ += message.size();
  }
}

void Relay::forward_to_switch(ByteView message, Type type) {
  if (type == Type::kAggregateRequest && openflow::version_of(message) == version_) {
    for (Bytes& request : filter_.requests_before_aggregate(message)) send_own(std::move(request), token::kOwnCounters);
  }
  const uint32_t xid = openflow::xid_of(message);
  if (!is_reserved(xid) || type == Type::kEchoReply || type == Type::kHello) {
    append(to_switch, message);
    return;
  }
  // The parts of a multipart request share an xid, and so an alias.
  constexpr uint32_t kAliases = 1 << 16;
  const auto last = aliases_.find(next_alias_);
  if (last == aliases_.end() || last->second != xid) next_alias_ = (next_alias_ + 1) % kAliases;
  aliases_[next_alias_] = xid;
  Bytes aliased(message.begin(), message.end());
  change_xid(aliased, xid_prefix_ | token::kLimit | next_alias_);
  append(to_switch, aliased);
}

void Relay::open_gate(Time now) {
  uint64_t forced = 0;
  while (!gated_.empty()) {
    const Gated& first = gated_.front();
    if (first.sequence > passed_) {
      if (now < first.deadline) break;
      forced = first.sequence;
    }
    if (first.is_ours) {
      append(to_switch, first.message);
    } else {
      forward_to_switch(first.message, openflow::type_of(first.message));
    }
    forwarded_ = std::max(forwarded_, first.sequence);
    gated_bytes_ -= first.message.size();
    const bool was_queued = first.sequence <= passed_ && first.deadline > first.arrived + options_.max_gate;
    gated_.pop_front();
    // What stood behind a queued change has not been looked at yet.
    const auto next = std::ranges::find_if(gated_, [](const Gated& one) { return one.sequence != 0; });
    if (was_queued && next != gated_.end()) {
      next->deadline = std::max(next->deadline, std::min(now + options_.max_gate, next->arrived + options_.max_hold));
    }
  }
  if (forced != 0) notify(Notice::Kind::kForced, now, {}, forced);
}

bool Relay::from_switch(ByteView bytes, Time now) {
  return switch_framer_.feed(bytes, [&](ByteView message) { take_from_switch(message, now); });
}

void Relay::take_from_switch(ByteView message, Time now) {
  const Type type = openflow::type_of(message);
  if (type == Type::kPacketIn && (stamper_.claims(message) || filter_.is_caught(message))) {
    notify(Notice::Kind::kCaught, now, message);
    return;
  }
  if (type == Type::kEchoRequest && options_.alone) append(to_switch, openflow::encode_echo_reply(message));
  const bool unasked = type == Type::kHello || type == Type::kEchoRequest || type == Type::kPacketIn ||
                       type == Type::kPortStatus || type == Type::kFlowRemoved || type == Type::kRoleStatus ||
                       type == Type::kOtherEvent;
  const uint32_t xid = openflow::xid_of(message);
  if (unasked || !is_reserved(xid)) {
    deliver_reply(message, type, now);
  } else if ((xid & token::kLimit) == 0) {
    take_own_reply(message, now);
  } else if ((xid & kOwnChanges) == kOwnChanges) {
    if (type == Type::kError) notify(Notice::Kind::kError, now, message);
  } else if (const auto alias = aliases_.find(xid % token::kLimit); alias != aliases_.end()) {
    Bytes restored(message.begin(), message.end());
    change_xid(restored, alias->second);
    deliver_reply(restored, type, now);
  }
  if (type == Type::kHello) take_hello(switch_hello_, message, now);
  if (options_.alone) to_controller.clear();
}

// It is always gated, so that the monitor has it in the pipeline before the switch can answer.
void Relay::take_own_change(Order order, Time now) {
  if (version_ == 0 || lost_track_ || stands_aside_) return;
  ++sequence_;
  openflow::set_xid(order.message, xid_prefix_ | kOwnChanges | static_cast<uint32_t>(sequence_ % (token::kLimit / 2)));
  notices.push_back({Notice::Kind::kGatedChange, id_, now, sequence_, order.message, order.ticket});
  gated_bytes_ += order.message.size();
  gated_.push_back({std::move(order.message), sequence_, now, now + options_.max_gate, true});
  Bytes barrier = openflow::encode_barrier_request(version_);
  openflow::set_xid(barrier, xid_prefix_ | static_cast<uint32_t>(order.sequence % token::kLimit));
  gated_bytes_ += barrier.size();
  gated_.push_back({std::move(barrier), 0, now, now + options_.max_gate, true});
}

void Relay::take_own_reply(ByteView message, Time now) {
  const uint32_t token = openflow::xid_of(message) % token::kLimit;
  if (token == token::kOwnCounters) {
    filter_.note_own_counters(message);
  } else if (token != token::kIgnored) {
    notify(Notice::Kind::kReply, now, message, token);
  }
}

void Relay::deliver_reply(ByteView message, Type type, Time now) {
  const std::optional<Bytes> concealed = filter_.conceal(message, type);
  if (concealed) message = *concealed;
  if (message.empty()) return;
  const bool is_our_update = options_.alone && (type == Type::kFlowMonitorReply || type == Type::kOtherEvent);
  if (type == Type::kPortStatus || type == Type::kFlowRemoved || type == Type::kRoleReply ||
      type == Type::kRoleStatus || is_our_update) {
    notify(Notice::Kind::kStatus, now, message);
  }

  // Some switches answer a barrier with an error, which then stands for the reply.
  const bool refuses_barrier = type == Type::kError && quotes_barrier(message);
  Held held;
  if (type == Type::kBarrierReply || refuses_barrier) {
    const auto barrier = std::ranges::find(barriers_, openflow::xid_of(message), &Barrier::xid);
    if (barrier != barriers_.end()) {
      const bool answered = barrier->answered;
      held = {.sequence = barrier->sequence, .deadline = barrier->deadline};
      barriers_.erase(barrier);
      if (answered) return;
    }
  }
  if (type == Type::kError) notify(Notice::Kind::kError, now, message);
  if (overtakes_replies(type) || (held_.empty() && held.sequence <= confirmed_)) {
    append(to_controller, message);
    return;
  }
  held.message.assign(message.begin(), message.end());
  held_bytes_ += message.size();
  held_.push_back(std::move(held));
}

void Relay::release_replies(Time now) {
  while (!held_.empty()) {
    const Held& first = held_.front();
    if (first.sequence > confirmed_) {
      if (now < first.deadline) return;
      notify(Notice::Kind::kHoldExpired, now, {}, first.sequence);
    }
    append(to_controller, first.message);
    held_bytes_ -= first.message.size();
    held_.pop_front();
  }
  if (!options_.answers_barriers || lost_track_ || stands_aside_) return;
  for (Barrier& barrier : barriers_) {
    if (!barrier.only_changes_before || barrier.sequence > confirmed_) break;
    if (std::exchange(barrier.answered, true)) continue;
    Bytes reply = openflow::encode_barrier_reply(version_);
    openflow::set_xid(reply, barrier.xid);
    append(to_controller, reply);
  }
}

void Relay::obey(Order order, Time now) {
  using Kind = Order::Kind;
  const auto held = [&] { return std::ranges::find(gated_, order.sequence, &Gated::sequence); };
  switch (order.kind) {
    case Kind::kSendIfCurrent:
      if (forwarded_ > order.sequence || lost_track_) {
        notify(Notice::Kind::kDeclined, now, {}, openflow::xid_of(order.message));
        break;
      }
      [[fallthrough]];
    case Kind::kSend: {
      const uint32_t token = openflow::xid_of(order.message);
      send_own(std::move(order.message), token);
      break;
    }
    case Kind::kChange: take_own_change(std::move(order), now); break;
    case Kind::kToController:
      if (!options_.alone) append(to_controller, order.message);
      break;
    case Kind::kGate: gate_ = order.sequence != 0 && !lost_track_ && !stands_aside_; break;
    case Kind::kPass:
      passed_ = std::max(passed_, order.sequence);
      open_gate(now);
      break;
    case Kind::kQueue:
      if (const auto change = held(); change != gated_.end()) change->deadline = change->arrived + options_.max_hold;
      break;
    case Kind::kReplace:
      if (const auto change = held(); change != gated_.end()) {
        gated_bytes_ += order.message.size() - change->message.size();
        change->message = std::move(order.message);
      } else {
        notify(Notice::Kind::kNotReplaced, now, {}, order.sequence);
      }
      break;
    case Kind::kConfirmed:
      confirmed_ = std::max(confirmed_, order.sequence);
      release_replies(now);
      break;
    case Kind::kOwnRules: filter_.set_own_rules(std::move(order.rules)); break;
    case Kind::kStandAside:
      stands_aside_ = true;
      let_go(now);
      break;
    case Kind::kReadBack: read_back(now); break;
    case Kind::kDial: break;
  }
}

std::optional<Time> Relay::tick(Time now) {
  open_gate(now);
  release_replies(now);
  std::optional<Time> next;
  if (!gated_.empty()) next = gated_.front().deadline;
  if (!held_.empty()) next = std::min(next.value_or(Time::max()), held_.front().deadline);
  return next;
}

}  // namespace flowproof
