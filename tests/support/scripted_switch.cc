#include "support/scripted_switch.h"

#include <fmt/core.h>

#include "model/frame.h"

namespace flowproof::testing {
namespace {

using Update = openflow::FlowUpdate::Kind;

// Message types of OpenFlow 1.3.
constexpr uint8_t kExperimenter = 4;
constexpr uint8_t kConfigRequest = 7;
constexpr uint8_t kPortStatus = 12;
constexpr uint8_t kMultipartRequest = 18;
constexpr uint8_t kMultipartReply = 19;

// The flow monitor is an extension by the Open Networking Foundation.
Bytes extension(uint32_t type) {
  Bytes body(8);
  store_be(body, 0, 4, 0x4f4e4600);
  store_be(body, 4, 4, type);
  return body;
}

Bytes flow_monitor_reply(uint32_t xid, ByteView updates) {
  Bytes body{0xff, 0xff, 0, 0, 0, 0, 0, 0};
  append(body, extension(1870));
  append(body, updates);
  return message_of(kMultipartReply, xid, body);
}

// A probe's payload starts with the marker of its stamp. What was last in the frame stays last.
Bytes rewritten(ByteView frame, const Header& header) {
  const auto marker = std::ranges::search(frame, std::string_view("flowprf"));
  if (marker.empty()) return compose_frame(header);
  const ByteView tail(marker.begin() - 1, frame.end());
  for (Bytes payload(tail.begin(), tail.end());; payload.insert(payload.begin(), 0)) {
    Bytes result = compose_frame(header, payload);
    if (std::ranges::equal(ByteView(result).last(tail.size()), tail)) return result;
  }
}

}  // namespace

Bytes flow_update(Update kind, const std::string& rule) {
  if (kind == Update::kPaused) return message_of(kExperimenter, 0, extension(1871));
  if (kind == Update::kResumed) return message_of(kExperimenter, 0, extension(1872));
  if (kind == Update::kOwn) return flow_monitor_reply(0, Bytes{0, 8, 0, 3, 0, 0, 0, 0});
  if (kind == Update::kGroups) {
    Bytes body = extension(2350);
    append(body, openflow::encode_group_mod("group_id=1,type=all", openflow::kVersion13));
    return message_of(kExperimenter, 0, body);
  }
  // It ends as a flow message does: in the match and the instructions.
  constexpr size_t kMatchAt = 48;
  const Bytes flow_mod = openflow::encode_flow_mod(rule, {});
  const SharedRule parsed = rule_of(rule);
  Bytes update(24);
  append(update, ByteView(flow_mod).subspan(kMatchAt));
  store_be(update, 0, 2, update.size());
  store_be(update, 2, 2, kind == Update::kAdded ? 0 : (kind == Update::kRemoved ? 1 : 2));
  store_be(update, 6, 2, parsed->priority);
  store_be(update, 8, 2, parsed->idle_timeout);
  store_be(update, 10, 2, parsed->hard_timeout);
  store_be(update, 12, 2, load_be(flow_mod, kMatchAt + 2, 2));
  update[14] = parsed->table;
  store_be(update, 16, 8, parsed->cookie);
  return flow_monitor_reply(0, update);
}

ScriptedSwitch::ScriptedSwitch(uint64_t datapath_id) : id_(datapath_id) {
  for (Port port = 1; port <= kPorts; ++port) add_port(port, fmt::format("tap{}", port));
  unasked.clear();
}

std::vector<Bytes> ScriptedSwitch::take(ByteView message, bool is_watcher) {
  const openflow::Type type = openflow::type_of(message);
  if (message[1] == kMultipartRequest) return {answer_multipart(message)};
  if (message[1] == kConfigRequest) return {message_of(kConfigRequest + 1, openflow::xid_of(message), Bytes(4))};
  if (std::optional<Bytes> reply = plain_reply(message, id_, listed)) return {std::move(*reply)};
  if (type == openflow::Type::kFlowMod) {
    if (refuses_changes) return {openflow::encode_refusal(message, openflow::Refusal::kTableFull)};
    openflow::ActionCache cache;
    const std::optional<std::vector<Command>> commands = openflow::decode_commands(message, {}, cache);
    for (const Command& command : commands.value()) carry_out(command, is_watcher);
  } else if (const std::optional<openflow::PacketOut> packet = openflow::decode_packet_out(message)) {
    const Port port = packet->actions->list.at(0).as<action::Output>()->port;
    port == port::kTable ? receive(packet->in_port, packet->frame) : void(sent.emplace_back(port, packet->frame));
  }
  return {};
}

Bytes ScriptedSwitch::answer_multipart(ByteView request) {
  enum : uint16_t { kDescription = 0, kFlows = 1, kGroups = 7, kPortList = 13, kExtension = 0xffff };
  const uint64_t kind = load_be(request, 8, 2);
  if (kind == kExtension) {
    is_watched_ = has_flow_monitor;
    return has_flow_monitor ? flow_monitor_reply(openflow::xid_of(request), {})
                            : openflow::encode_refusal(request, openflow::Refusal::kBadType);
  }
  Bytes body(8);
  store_be(body, 0, 2, kind);
  if (kind == kDescription) {
    std::ranges::copy(std::string_view("Nicira, Inc."), std::back_inserter(body));
    body.resize(8 + 1056);
  } else if (kind == kFlows) {
    ++table_readings;
    for (const Rule* rule : listed.rules()) {
      constexpr size_t kPacketCountAt = 32;
      Bytes record = openflow::encode_flow_record(request, *rule, 1);
      store_be(record, kPacketCountAt, 8, packet_count);
      append(body, record);
    }
  } else if (kind == kGroups) {
    for (const auto& [id, record] : group_records_) append(body, record);
  } else if (kind == kPortList) {
    for (const auto& [number, name] : port_names) append(body, port_record(number));
  }
  return message_of(kMultipartReply, openflow::xid_of(request), body);
}

void ScriptedSwitch::receive(Port in_port, ByteView frame) {
  Header header = parse_frame(frame).value();
  header.set(field::kInPort, in_port);
  const Run run = interpret(real, header);
  header.set(field::kInPort, 0);
  for (const Emission& emission : run.emissions) {
    const Bytes copy =
        emission.header == header ? Bytes(frame.begin(), frame.end()) : rewritten(frame, emission.header);
    if (emission.port == port::kController) {
      ++packet_ins;
      unasked.push_back(packet_in(in_port, run.steps.back().rule != nullptr ? run.steps.back().rule->cookie : 0, copy));
    } else if (port_names.contains(emission.port)) {
      sent.emplace_back(emission.port, copy);
    }
  }
}

void ScriptedSwitch::carry_out(const Command& command, bool by_watcher) {
  if (!ignores_changes) apply(real, command);
  const Delta delta = apply(listed, command);
  if (!is_watched_) return;
  const bool adds = std::get<FlowCommand>(command).kind == FlowCommand::Kind::kAdd;
  for (const Delta::RuleChange& change : delta.rules) {
    const Update kind = !change.after ? Update::kRemoved : (adds ? Update::kAdded : Update::kModified);
    unasked.push_back(flow_update(by_watcher ? Update::kOwn : kind, openflow::flow_text(change.entry())));
  }
}

void ScriptedSwitch::change(const std::string& command) { carry_out(openflow::parse_flow(command), false); }

void ScriptedSwitch::set_group(const std::string& text) {
  const auto group = std::make_shared<const Group>(openflow::parse_group(text));
  listed.set_group(group);
  real.set_group(group);
  // A description is the body of a group message, with its length in place of the command.
  const Bytes group_mod = openflow::encode_group_mod(text, openflow::kVersion13);
  Bytes& record = group_records_[group->id] = Bytes(group_mod.begin() + openflow::kHeaderSize, group_mod.end());
  store_be(record, 0, 2, record.size());
}

Bytes ScriptedSwitch::port_record(Port number) const {
  constexpr size_t kNameAt = 16;
  constexpr size_t kLongestName = 15;
  Bytes record(64);
  store_be(record, 0, 4, number);
  std::ranges::copy(port_names.at(number).substr(0, kLongestName), &record[kNameAt]);
  return record;
}

void ScriptedSwitch::tell_of_port(uint8_t reason, Port number) {
  Bytes body{reason, 0, 0, 0, 0, 0, 0, 0};
  append(body, port_record(number));
  unasked.push_back(message_of(kPortStatus, 0, body));
}

void ScriptedSwitch::add_port(Port number, const std::string& name) {
  port_names[number] = name;
  listed.ports[number] = real.ports[number] = {};
  tell_of_port(0, number);
}

void ScriptedSwitch::delete_port(Port number) {
  tell_of_port(1, number);
  port_names.erase(number);
  listed.ports.erase(number);
  real.ports.erase(number);
}

}  // namespace flowproof::testing
