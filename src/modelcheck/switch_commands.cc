// What a switch does with the controller's messages. It takes them strictly in order, so a barrier is just answered.
#include "base/error.h"
#include "modelcheck/frames.h"
#include "modelcheck/switch_step.h"
#include "openflow/wire.h"

namespace flowproof::check {
namespace {

using openflow::Type;

constexpr uint16_t kSendFlowRemoved = 1;
constexpr uint16_t kCheckOverlap = 2;
constexpr uint8_t kExperimenter = 4;
constexpr uint8_t kSetConfig = 9;

bool is_version_10(ByteView message) { return openflow::version_of(message) == openflow::kVersion10; }

bool expects_reply(ByteView message) {
  // Echo, features, configuration, statistics and barrier requests; and in 1.3, role requests.
  constexpr std::array<uint8_t, 5> kOld{2, 5, 7, 16, 18};
  constexpr std::array<uint8_t, 6> kNew{2, 5, 7, 18, 20, 24};
  return (is_version_10(message) ? std::ranges::count(kOld, message[1]) : std::ranges::count(kNew, message[1])) != 0;
}

bool asks_for_tables(ByteView message) {
  constexpr uint64_t kTableStatistics = 3;
  return message[1] == (is_version_10(message) ? 16 : 18) && message.size() >= 12 &&
         load_be(message, 8, 2) == kTableStatistics;
}

bool changes_nothing(ByteView message) {
  constexpr uint64_t kSetFlowFormat = 0x0000'2320'0000'000c;
  const Type type = openflow::type_of(message);
  return type == Type::kHello || type == Type::kEchoReply ||
         (message[1] == kExperimenter && message.size() >= 16 && load_be(message, 8, 8) == kSetFlowFormat);
}

// What wire.h leaves out of a flow message that it has decoded.
struct FlowExtras {
  uint32_t buffer_id = Event::kNoBuffer;
  uint16_t flags = 0;
};
FlowExtras extras_of(ByteView message) {
  const auto at = [&](size_t buffer_id, size_t flags) {
    return FlowExtras{static_cast<uint32_t>(load_be(message, buffer_id, 4)),
                      static_cast<uint16_t>(load_be(message, flags, 2))};
  };
  if (message[1] == kExperimenter) return at(32, 38);
  return is_version_10(message) ? at(64, 70) : at(32, 44);
}

// The library names the error only in its description of the message.
std::string decoding_error(ByteView message) {
  constexpr std::string_view kLabel = "decode error: ";
  const std::string text = openflow::describe(message);
  const size_t label = text.find(kLabel);
  if (label == std::string::npos) return "OFPBRC_BAD_LEN";
  const size_t start = label + kLabel.size();
  return text.substr(start, text.find('*', start) - start);
}

bool names_missing_group(const Pipeline& pipeline, const Actions& actions) {
  bool missing = false;
  for_each_action(actions.list, [&](const Action& step) {
    const auto* call = step.as<action::ToGroup>();
    missing |= call != nullptr && pipeline.group(call->id) == nullptr;
  });
  return missing;
}

}  // namespace

void SwitchStep::obey(const Letter& letter) {
  const Bytes& message = catalog_.bytes[letter.content];
  round_ = letter.round;
  observe(Observation::Kind::kApplied, 0, letter.packet, letter.content);
  const Type type = openflow::type_of(message);
  if (openflow::version_of(message) != world_.scenario.version) {
    refuse(message, "OFPBRC_BAD_VERSION");
  } else if (type == Type::kFlowMod || type == Type::kGroupMod || type == Type::kMeterMod) {
    change_tables(message);
  } else if (type == Type::kPacketOut) {
    packet_out(message, letter.packet);
  } else if (type == Type::kPortMod) {
    modify_port(message);
  } else if (message[1] == kSetConfig && message.size() >= 12) {
    tables_.miss_length = load_be(message, 10, 2);
  } else if (expects_reply(message)) {
    reply(message);
  } else if (type == Type::kTableMod || (message[1] == 28 && !is_version_10(message))) {
    draft_.find(remark(Finding::Kind::kNote, "table-mod and set-async messages are taken to change nothing"));
  } else if (!changes_nothing(message)) {
    throw Error(fmt::format("{}: the switch model lacks this message: {}", name(), openflow::describe(message)));
  }
}

void SwitchStep::refuse(const Bytes& message, std::string error) {
  // The later lines of a message that cannot be decoded are a dump of its bytes.
  const std::string text = openflow::describe(message);
  draft_.find(
      {.kind = Finding::Kind::kNote,
       .cause = error,
       .message = fmt::format("{} refuses a message with {}: {}", name(), error, text.substr(0, text.find('\n')))});
  raise({.kind = Event::Kind::kError, .request = message, .error = std::move(error)});
}

void SwitchStep::change_tables(const Bytes& message) {
  openflow::ActionCache cache;
  const auto commands = openflow::decode_commands(message, {.version = world_.scenario.version}, cache);
  if (!commands) {
    refuse(message, decoding_error(message));
    return;
  }
  for (const Command& command : *commands) {
    const auto* flow = std::get_if<FlowCommand>(&command);
    const FlowExtras extras = flow != nullptr ? extras_of(message) : FlowExtras();
    Pipeline changed = pipeline();
    if (std::string error = objection_to(changed, command, extras.flags); !error.empty()) {
      refuse(message, std::move(error));
      return;
    }
    record(apply(changed, command), command, message, extras.flags);
    if (extras.buffer_id == Event::kNoBuffer || flow->kind == FlowCommand::Kind::kDelete) continue;
    if (const auto buffered = take_buffer(message, extras.buffer_id)) {
      look_up(catalog_.packets[buffered->packet], buffered->in_port);
    }
  }
}

std::string SwitchStep::objection_to(const Pipeline& before, const Command& command, uint16_t flags) const {
  if (const auto* change = std::get_if<GroupCommand>(&command)) {
    const bool exists = before.group(change->group.id) != nullptr;
    if (change->kind == GroupCommand::Kind::kAdd && exists) return "OFPGMFC_GROUP_EXISTS";
    if (change->kind == GroupCommand::Kind::kModify && !exists) return "OFPGMFC_UNKNOWN_GROUP";
  }
  const auto* flow = std::get_if<FlowCommand>(&command);
  if (flow == nullptr || flow->kind == FlowCommand::Kind::kDelete) return {};
  const Rule& rule = flow->rule;
  if (rule.actions->footprint.has_state) {
    throw Error(fmt::format("{}: the switch model lacks learning and connection tracking: {}", name(),
                            openflow::flow_text(rule)));
  }
  if (names_missing_group(before, *rule.actions)) return "OFPBAC_BAD_OUT_GROUP";
  const auto overlaps = [&](const Rule* other) {
    return other->table == rule.table && other->priority == rule.priority && other->match.overlaps(rule.match) &&
           !other->same_entry(rule);
  };
  const bool checks = flow->kind == FlowCommand::Kind::kAdd && (flags & kCheckOverlap) != 0;
  return checks && std::ranges::any_of(before.rules(), overlaps) ? "OFPFMFC_OVERLAP" : "";
}

void SwitchStep::record(const Delta& delta, const Command& command, const Bytes& message, uint16_t flags) {
  const auto* flow = std::get_if<FlowCommand>(&command);
  for (const Delta::RuleChange& change : delta.rules) {
    Entry entry{.source = {.match_from = message}, .reports_removal = (flags & kSendFlowRemoved) != 0};
    if (change.before) {
      const Id old =
          *std::ranges::find(tables_.entries, change.before, [&](Id id) { return catalog_.entries[id].rule; });
      if (!change.after) {
        remove(old, flow != nullptr ? kDeleted : kGroupDeleted);
        continue;
      }
      if (flow->kind == FlowCommand::Kind::kModify) entry = catalog_.entries[old];
      std::erase(tables_.entries, old);
    }
    entry.rule = change.after;
    entry.source.text = openflow::flow_text(*change.after);
    entry.source.actions_from = message;
    tables_.entries.push_back(catalog_.entries.add(entry));
    observe(Observation::Kind::kRuleAdded, 0, 0, tables_.entries.back());
  }
  std::ranges::sort(tables_.entries, [&](Id a, Id b) { return catalog_.entries[a] < catalog_.entries[b]; });
  for (const Delta::GroupChange& change : delta.groups) {
    tables_.groups.erase(change.id());
    if (!change.after) continue;
    tables_.groups[change.id()] = catalog_.groups.add({openflow::group_text(*change.after), change.after, message});
  }
}

std::optional<SwitchState::Buffered> SwitchStep::take_buffer(const Bytes& message, uint32_t id) {
  if (const auto taken = state_.buffers.extract(id)) return taken.mapped();
  refuse(message, "OFPBRC_BUFFER_UNKNOWN");
  return std::nullopt;
}

void SwitchStep::packet_out(const Bytes& message, Id packet) {
  const std::optional<openflow::PacketOut> out = openflow::decode_packet_out(message);
  if (!out) {
    refuse(message, decoding_error(message));
    return;
  }
  if (names_missing_group(pipeline(false), *out->actions)) {
    refuse(message, "OFPBAC_BAD_OUT_GROUP");
    return;
  }
  if (const auto buffer_id = static_cast<uint32_t>(load_be(message, 8, 4)); buffer_id != Event::kNoBuffer) {
    const auto buffered = take_buffer(message, buffer_id);
    if (buffered) run_actions(catalog_.packets[buffered->packet], out->in_port, *out->actions);
  } else if (packet == 0) {
    refuse(message, "OFPBRC_BAD_PACKET");
  } else {
    run_actions(catalog_.packets[packet], out->in_port, *out->actions);
  }
}

void SwitchStep::modify_port(const Bytes& message) {
  const bool old = is_version_10(message);
  const size_t config_at = old ? 16 : 24;
  PortSetting* port = message.size() < config_at + 8 ? nullptr : find_port(load_be(message, old ? 8 : 10, 2));
  if (port == nullptr) {
    refuse(message, "OFPPMFC_BAD_PORT");
    return;
  }
  // OpenFlow 1.3 has no bit for flooding.
  const uint32_t mask = load_be(message, config_at + 4, 4) & ~(old ? 0 : PortSetting::kNoFlood);
  const uint32_t config = (port->config & ~mask) | (load_be(message, config_at, 4) & mask);
  if (config == port->config) return;
  port->config = config;
  raise({.kind = Event::Kind::kPortStatus, .port = port->number, .ports = {*port}});
}

void SwitchStep::reply(const Bytes& message) {
  Event event{.kind = Event::Kind::kReply, .length = tables_.miss_length, .request = message, .ports = tables_.ports};
  const std::optional<FlowCommand> selection = openflow::decode_stats_request(message);
  for (const Id id : tables_.entries) {
    const Entry& entry = catalog_.entries[id];
    if (selection ? selection->selects(*entry.rule) : asks_for_tables(message)) event.rules.push_back(entry.source);
  }
  for (const auto& [id, group] : tables_.groups) event.groups.push_back(catalog_.groups[group].message);
  raise(std::move(event));
}

}  // namespace flowproof::check
