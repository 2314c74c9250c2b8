#include "lab/facade.h"

#include <fmt/core.h>

#include "openflow/records.h"

namespace flowproof::lab {

using openflow::Type;

bool Facade::from_client(ByteView bytes, Time now) {
  return client_framer_.feed(bytes, [&](ByteView message) { take_from_client(message, now); });
}

void Facade::take_from_client(ByteView message, Time now) {
  const Manners& manners = character_.manners;
  const Type type = openflow::type_of(message);
  if (type != Type::kHello) dialect_.version = openflow::version_of(message);
  if (type == Type::kTableIdExtension) dialect_.table_ids = openflow::decode_table_id_extension(message);
  if (type == Type::kFlowStatsRequest) dump_requests_[openflow::xid_of(message)].assign(message.begin(), message.end());
  if (type == Type::kFlowMod || type == Type::kGroupMod || type == Type::kBundleAdd || type == Type::kBundleControl) {
    take_change(message, now);
  } else if (type == Type::kBarrierRequest && manners.refuses_barriers) {
    append(to_client, openflow::encode_refusal(message, openflow::Refusal::kBadType));
  } else if (type == Type::kBarrierRequest && !manners.early_barrier && !delayed_.empty()) {
    delayed_.emplace(ordered_due_ = all_due_, Bytes(message.begin(), message.end()));
  } else {
    append(to_switch, message);
  }
}

bool Facade::is_table_full(const Command& command) {
  const size_t size = character_.manners.table_size;
  if (size == 0) return false;
  const Delta delta = apply(character_.installed, command);
  if (character_.installed.size() <= size) return false;
  undo(character_.installed, delta);
  return true;
}

// Returns what the switch is really sent.
std::vector<Bytes> Facade::keep_up_lies(ByteView message, const FlowCommand& command) {
  std::vector<Bytes> messages;
  const auto send = [&](const std::string& text) { messages.push_back(openflow::encode_flow_mod(text, dialect_)); };
  const bool adds = command.kind == FlowCommand::Kind::kAdd;
  bool swallowed = false;
  std::erase_if(character_.lies, [&](Lie& lie) {
    if (adds ? !lie.claimed.same_entry(command.rule) : !command.selects(lie.claimed)) return false;
    if (command.kind == FlowCommand::Kind::kModify || (adds && lie.lasting)) {
      lie.claimed.actions = command.rule.actions;
      swallowed |= adds;
      for (Rule& real : lie.real) {
        if (adds || real.same_entry(lie.claimed)) continue;
        real.actions = command.rule.actions;
        send("add " + openflow::flow_text(real));
      }
      return false;
    }
    for (const Rule& real : lie.real) {
      if (!real.same_entry(lie.claimed))
        send(fmt::format("delete_strict table={},{}", real.table, openflow::entry_text(real)));
    }
    return true;
  });
  // The highest priorities are left alone, or no probe could be caught at all.
  constexpr uint16_t kSpared = UINT16_MAX - 1;
  if (adds && character_.manners.ignores_priorities && command.rule.priority < kSpared &&
      character_.last_priority + 1 < kSpared) {
    Rule real = command.rule;
    real.priority = ++character_.last_priority;
    send("add " + openflow::flow_text(real));
    character_.lies.push_back({command.rule, {real}});
  } else if (!swallowed) {
    messages.emplace_back(message.begin(), message.end());
  }
  return messages;
}

void Facade::take_change(ByteView message, Time now) {
  const Manners& manners = character_.manners;
  const bool looks =
      !character_.lies.empty() || manners.ignores_priorities || manners.table_size != 0 || manners.reorders;
  const auto commands = looks ? openflow::decode_commands(message, dialect_, cache_) : std::nullopt;
  const FlowCommand* flow = commands && !commands->empty() ? std::get_if<FlowCommand>(&commands->front()) : nullptr;
  if (flow != nullptr && is_table_full(*flow))
    return append(to_client, openflow::encode_refusal(message, openflow::Refusal::kTableFull));

  Time due = now + manners.late;
  if (manners.reorders && flow != nullptr && (flow->kind == FlowCommand::Kind::kAdd || flow->filter.strict)) {
    if (delayed_.empty()) last_due_.clear();
    Time& last = last_due_[openflow::entry_text(flow->rule)];
    last = due =
        std::max({now + (manners.late * static_cast<int>(character_.random.below(1001)) / 1000), last, ordered_due_});
  } else {
    if (manners.rule_rate > 0)
      due = character_.busy_until = std::max(due, character_.busy_until) + from_seconds(1 / manners.rule_rate);
    ordered_due_ = due = std::max(due, all_due_);
  }
  all_due_ = std::max(all_due_, due);
  for (Bytes& real :
       flow != nullptr ? keep_up_lies(message, *flow) : std::vector<Bytes>(1, Bytes(message.begin(), message.end()))) {
    due <= now&& delayed_.empty() ? append(to_switch, real) : void(delayed_.emplace(due, std::move(real)));
  }
}

bool Facade::from_switch(ByteView bytes, Time now) {
  return switch_framer_.feed(bytes, [&](ByteView message) { take_from_switch(message, now); });
}

void Facade::take_from_switch(ByteView message, Time now) {
  const Manners& manners = character_.manners;
  const Type type = openflow::type_of(message);
  if (type == Type::kPacketIn) {
    if (character_.random.chance(manners.loss)) return;
    if (manners.packet_in_rate > 0) {
      if (!packet_ins_) packet_ins_.emplace(manners.packet_in_rate, manners.packet_in_rate / 20);
      if (!packet_ins_->allows(now)) return;
      packet_ins_->spend(1);
    }
  }
  if (type == Type::kBarrierReply && manners.batched_replies > Duration::zero()) {
    const Duration period = manners.batched_replies;
    replies_.emplace_back(now + period - (now.time_since_epoch() % period), Bytes(message.begin(), message.end()));
    return;
  }
  const auto request = dump_requests_.find(openflow::xid_of(message));
  if (request == dump_requests_.end() || (type != Type::kFlowStatsReply && type != Type::kError))
    return append(to_client, message);
  type == Type::kError || character_.lies.empty() ? append(to_client, message) : cover_up(message, request->second);
  if (!openflow::has_more(message)) dump_requests_.erase(request);
}

void Facade::cover_up(ByteView reply, ByteView request) {
  constexpr uint32_t kPlausibleAge = 2;
  const openflow::FlowRecords parts(reply);
  const auto decoded = openflow::decode_flow_stats(reply, cache_);
  const std::optional<FlowCommand> selection = openflow::decode_stats_request(request);
  if (!decoded || !selection || decoded->size() != parts.records().size()) return append(to_client, reply);
  std::vector<ByteView> records;
  for (size_t i = 0; i < decoded->size(); ++i) {
    const auto is_this = [&](const Rule& real) { return real.same_entry((*decoded)[i].rule); };
    if (std::ranges::none_of(character_.lies, [&](const Lie& lie) { return std::ranges::any_of(lie.real, is_this); }))
      records.push_back(parts.records()[i]);
  }
  std::deque<Bytes> claimed;
  for (const Lie& lie : character_.lies) {
    if (openflow::has_more(reply) || !selection->selects(lie.claimed)) continue;
    records.emplace_back(claimed.emplace_back(openflow::encode_flow_record(request, lie.claimed, kPlausibleAge)));
  }
  for (const Bytes& part : parts.with_any_number(records)) append(to_client, part);
}

std::optional<Time> Facade::tick(Time now) {
  while (!delayed_.empty() && delayed_.begin()->first <= now)
    append(to_switch, delayed_.extract(delayed_.begin()).mapped());
  for (; !replies_.empty() && replies_.front().first <= now; replies_.pop_front())
    append(to_client, replies_.front().second);
  std::optional<Time> next;
  if (!delayed_.empty()) next = delayed_.begin()->first;
  if (!replies_.empty()) next = std::min(next.value_or(Time::max()), replies_.front().first);
  return next;
}

}  // namespace flowproof::lab
