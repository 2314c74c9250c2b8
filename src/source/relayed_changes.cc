#include "source/relayed_changes.h"

#include <ranges>

namespace flowproof {

namespace {

using openflow::Type;

int64_t growth_of(const Delta& delta) {
  int64_t growth = 0;
  for (const auto& [before, after] : delta.rules) growth += static_cast<int>(!before) - static_cast<int>(!after);
  return growth;
}

// That a switch lists a rule already does not show that it works, so an update has it proved as if it were new.
Delta as_if_new(Delta delta) {
  for (Delta::RuleChange& change : delta.rules) {
    if (!change.changes_forwarding()) change.before = nullptr;
  }
  return delta;
}

}  // namespace

RelayedChanges::RelayedChanges(Network& network, ConnectionId connection, openflow::Dialect dialect, uint64_t sequence)
    : network_(network),
      connection_(connection),
      dialect_(dialect),
      applied_(sequence),
      forwarded_(sequence),
      acknowledged_(sequence),
      confirmed_(sequence) {}

void RelayedChanges::attach(Switch& at, RuleListener& listener, ChangeTracker& tracker) {
  at_ = &at;
  listener_ = &listener;
  tracker_ = &tracker;
}

void RelayedChanges::take_forced(uint64_t sequence) { forwarded_ = std::max(forwarded_, sequence); }

void RelayedChanges::apply_changes() {
  for (; at_ != nullptr && !inbox_.empty(); inbox_.pop_front()) {
    const Notice& notice = inbox_.front();
    if (notice.kind == Notice::Kind::kChange) forwarded_ = std::max(forwarded_, notice.sequence);
    const bool gated = notice.sequence > forwarded_;
    if (gated && queued_ == notice.sequence && progress_when_queued_ == tracker_->progress()) break;
    if (!admit(notice, gated)) {
      if (std::exchange(queued_, notice.sequence) != notice.sequence) {
        ++at_->counters.queued;
        network_.order(connection_, Order::Kind::kQueue, notice.sequence);
      }
      progress_when_queued_ = tracker_->progress();
      break;
    }
    applied_ = notice.sequence;
  }
  if (at_ == nullptr) return;
  if (at_->connection == connection_) at_->applied = applied_;
  pass_gated();
}

void RelayedChanges::pass_gated() {
  const uint64_t passable = std::min(applied_, tracker_->first_warming(connection_).value_or(UINT64_MAX) - 1);
  if (passable > forwarded_) {
    forwarded_ = passable;
    network_.order(connection_, Order::Kind::kPass, passable);
  }
  tracker_->note_forwarded(connection_, forwarded_);
  if (mend_after_ != 0 && mend_after_ <= forwarded_) {
    mend_after_ = 0;
    listener_->mend_own_rules();
  }
}

void RelayedChanges::remember(const SharedMessage& message) {
  unacknowledged_.push_back(message);
  by_xid_.emplace(openflow::xid_of(message->bytes), message.get());
}

bool RelayedChanges::admit(const Notice& notice, bool gated) {
  const auto message =
      std::make_shared<Message>(Message{.bytes = notice.message, .sequence = notice.sequence, .ticket = notice.ticket});
  Record record{.origin = {connection_, notice.sequence, notice.time, notice.ticket}, .trigger = message};
  const Type type = openflow::type_of(notice.message);
  if (type == Type::kTableIdExtension) {
    dialect_.table_ids = openflow::decode_table_id_extension(notice.message);
    if (at_->connection == connection_) at_->dialect = dialect_;
  } else if (type == Type::kPortMod) {
    read_ports_after_ = notice.sequence;
  } else if (type == Type::kTableMod) {
    // Only before OpenFlow 1.3 does it set what a miss does, and that setting cannot be read back.
    if (dialect_.version < openflow::kVersion13) lose_sight(Blindness::kMissChanged);
  } else if (type != Type::kBundleControl && type != Type::kBundleAdd) {
    message->commands = openflow::decode_commands(notice.message, dialect_, cache_);
    if (gated && network_.options.postpones_drops) postpone_drop(*message);
    record.parts = {message};
    return take_in(std::move(record), gated);
  } else if (const std::optional<openflow::BundleMessage> bundle = openflow::decode_bundle(notice.message)) {
    using Kind = openflow::BundleMessage::Kind;
    if (bundle->kind == Kind::kCommit) {
      record.parts = bundles_[bundle->id];
      if (!take_in(std::move(record), gated)) return false;
    } else if (bundle->kind == Kind::kAdd) {
      const Type inner = openflow::type_of(bundle->inner);
      const bool harmless = inner == Type::kPacketOut || inner == Type::kPortMod;
      message->commands =
          harmless ? std::vector<Command>() : openflow::decode_commands(bundle->inner, dialect_, cache_);
      bundles_[bundle->id].push_back(message);
      remember(message);
    }
    if (bundle->kind != Kind::kAdd && bundle->kind != Kind::kOther) bundles_.erase(bundle->id);
  }
  return true;
}

void RelayedChanges::postpone_drop(Message& message) {
  auto* flow = message.commands && message.commands->size() == 1 ? std::get_if<FlowCommand>(&message.commands->front())
                                                                 : nullptr;
  if (flow == nullptr || flow->kind != FlowCommand::Kind::kAdd) return;
  const std::optional<Rule> temporary = listener_->postponed(flow->rule);
  if (!temporary) return;
  std::optional<Bytes> replacement = openflow::with_actions(message.bytes, temporary->actions->text, dialect_);
  if (!replacement) return;
  message.bytes = std::move(*replacement);
  message.postponed_drop = flow->rule;
  flow->rule = *temporary;
}

void RelayedChanges::apply_record(Record& record) {
  record.deltas.clear();
  for (const SharedMessage& part : record.parts) {
    if (part->refused || record.trigger->refused || !part->commands) continue;
    for (const Command& command : *part->commands) record.deltas.push_back(apply(at_->pipeline, command));
  }
}

bool RelayedChanges::take_in(Record record, bool gated) {
  apply_record(record);
  const Delta delta = net_effect(record.deltas);
  const bool is_ours = record.origin.ticket.number != 0;
  if (!(is_ours ? tracker_->admit(as_if_new(delta), record.origin, gated)
                : tracker_->admit(delta, record.origin, gated))) {
    for (const Delta& one : std::views::reverse(record.deltas)) undo(at_->pipeline, one);
    return false;
  }
  if (is_ours) {
    tracker_->enter(record.origin, growth_of(delta),
                    std::ranges::any_of(delta.rules, &Delta::RuleChange::changes_forwarding));
  }
  bool adds = false;
  for (const SharedMessage& part : record.parts) {
    part->committed_in = record.origin.sequence;
    if (!part->commands) continue;
    for (const Command& command : *part->commands) {
      if (listener_->note_command(command)) mend_after_ = record.origin.sequence;
      const auto* flow = std::get_if<FlowCommand>(&command);
      adds |= flow != nullptr && flow->kind == FlowCommand::Kind::kAdd;
    }
  }
  listener_->note(delta, adds);
  if (record.trigger->postponed_drop)
    network_.order(connection_, Order::Kind::kReplace, record.origin.sequence, record.trigger->bytes);
  record.trigger->committed_in = record.origin.sequence;
  remember(record.trigger);
  journal_.push_back(std::move(record));
  return true;
}

void RelayedChanges::take_error(ByteView error) {
  apply_changes();
  if (at_ == nullptr) return;
  // An error quotes the start of the message, which tells apart those that share an xid.
  std::vector<Message*> candidates;
  const auto [begin, end] = by_xid_.equal_range(openflow::xid_of(error));
  for (const auto& [xid, message] : std::ranges::subrange(begin, end)) {
    if (!message->refused && openflow::could_quote(error, message->bytes)) candidates.push_back(message);
  }
  if (candidates.empty()) return;
  Message& refused = **std::ranges::min_element(candidates, {}, &Message::sequence);
  if (std::ranges::any_of(candidates, [&](const Message* other) { return other->bytes != refused.bytes; })) {
    read_back(Blindness::kAmbiguousError);
  }
  refused.refused = true;
  ++at_->counters.refused;
  if (refused.ticket.number != 0) tracker_->note_refused(refused.ticket, openflow::decode_error(error));
  if (refused.committed_in != 0) take_back(refused.committed_in);
}

void RelayedChanges::take_original(uint64_t sequence) {
  const auto record = std::ranges::find(journal_, sequence, [](const Record& one) { return one.origin.sequence; });
  if (record == journal_.end()) return;
  if (const std::optional<Rule>& drop = record->trigger->postponed_drop)
    record->trigger->commands = {{FlowCommand{.rule = *drop}}};
  take_back(sequence);
}

void RelayedChanges::take_back(uint64_t sequence) {
  Pipeline& pipeline = at_->pipeline;
  const auto first =
      std::ranges::lower_bound(journal_, sequence, {}, [](const Record& record) { return record.origin.sequence; });
  if (first == journal_.end() || first->origin.sequence != sequence) return;
  // A new entry that nothing has touched since can go by itself. Otherwise all that followed is played again.
  const Delta net = net_effect(first->deltas);
  const bool alone = first->parts.size() == 1 && net.groups.empty() &&
                     std::ranges::all_of(net.rules, [&](const Delta::RuleChange& change) {
                       return !change.before && pipeline.share(change.after.get());
                     });
  const auto last = alone ? first + 1 : journal_.end();
  std::vector<Delta> steps;
  for (Record& record : std::views::reverse(std::ranges::subrange(first, last))) {
    for (const Delta& one : std::views::reverse(record.deltas)) steps.push_back(undo(pipeline, one));
  }
  tracker_->withdraw(connection_, sequence, std::prev(last)->origin.sequence);
  for (Record& record : std::ranges::subrange(first, last)) {
    apply_record(record);
    steps.insert(steps.end(), record.deltas.begin(), record.deltas.end());
    tracker_->admit(net_effect(record.deltas), record.origin, false);
  }
  listener_->note(net_effect(steps), false);
}

void RelayedChanges::lose_sight(Blindness why) {
  at_->blindness = why;
  network_.set_degraded(*at_, "model", true, fmt::format("{}, so this switch's rules go unchecked", describe(why)));
}

void RelayedChanges::read_back(Blindness why) {
  lose_sight(why);
  at_->needs_read_back = true;
}

void RelayedChanges::take_acknowledgement(uint64_t sequence) {
  acknowledged_ = sequence;
  for (; !journal_.empty() && journal_.front().origin.sequence <= sequence; journal_.pop_front()) {
    const Record& record = journal_.front();
    const auto unread = [](const SharedMessage& part) { return !part->commands && !part->refused; };
    if (!record.trigger->refused && std::ranges::any_of(record.parts, unread)) read_back(Blindness::kUndecodedChange);
  }
  for (; !unacknowledged_.empty() && unacknowledged_.front()->sequence <= sequence; unacknowledged_.pop_front()) {
    const Message* message = unacknowledged_.front().get();
    by_xid_.erase(by_xid_.lower_bound(openflow::xid_of(message->bytes)));  // the oldest comes first
  }
  tracker_->note_acknowledged(connection_, sequence);
}

void RelayedChanges::tell_relay() {
  if (at_ == nullptr) return;
  pass_gated();
  const uint64_t sent = std::min(forwarded_, applied_);
  if (!barrier_out_ && sent > acknowledged_) {
    barrier_out_ = true;
    network_.request(connection_, openflow::encode_barrier_request(dialect_.version),
                     [this, sent](ByteView reply, bool /*last*/) {
                       barrier_out_ = false;
                       if (!reply.empty()) take_acknowledgement(sent);
                     });
  }
  if (read_ports_after_ != 0 && read_ports_after_ <= sent) {
    // Not every switch tells the controller that made the change.
    read_ports_after_ = 0;
    Bytes request = openflow::encode_ports_request(dialect_.version);
    openflow::set_xid(request, token::kPorts);
    network_.order(connection_, Order::Kind::kSend, 0, std::move(request));
  }
  // With early answers, even a change that does nothing must have been accepted first.
  const uint64_t unproved =
      journal_.empty() || !network_.options.answers_barriers ? UINT64_MAX : first_without_effect();
  const uint64_t confirmed =
      std::min({applied_, tracker_->first_open(connection_).value_or(UINT64_MAX) - 1, unproved - 1});
  if (confirmed > confirmed_) network_.order(connection_, Order::Kind::kConfirmed, confirmed_ = confirmed);
  if (queued_ > applied_ && progress_when_queued_ != tracker_->progress()) network_.wake_at(network_.now);

  const bool gate = network_.options.confirms && at_->can_probe();
  if (std::exchange(gate_, gate) != gate) network_.order(connection_, Order::Kind::kGate, static_cast<uint64_t>(gate));
}

uint64_t RelayedChanges::first_without_effect() const {
  const auto idle = std::ranges::find_if(journal_, [](const Record& record) {
    return std::ranges::none_of(record.deltas, [](const Delta& delta) {
      return std::ranges::any_of(delta.rules, &Delta::RuleChange::changes_forwarding);
    });
  });
  return idle == journal_.end() ? UINT64_MAX : idle->origin.sequence;
}

}  // namespace flowproof
