#include "service/cluster_records.h"

#include <fmt/core.h>

#include "base/error.h"

namespace flowproof {
namespace {

constexpr int kRecordVersion = 1;
constexpr unsigned kMaxColour = 1 << 16;

Rule rule_from(const Json& text) {
  FlowCommand command = openflow::parse_flow(text.get<std::string>());
  if (command.kind != FlowCommand::Kind::kAdd) throw Error("not a rule");
  return std::move(command.rule);
}

MemberRecord member_from(const Json& json) {
  MemberRecord record{
      .instance = json.at("instance"), .leaving = json.at("leaving"), .tag_epoch = json.at("tag_epoch")};
  for (const Json& pair : json.at("colors")) record.colours[pair.at(0)] = pair.at(1).get<unsigned>() % kMaxColour;
  json.at("tag_values").get_to(record.tag_values);
  return record;
}

SwitchRecord switch_from(const Json& json) {
  SwitchRecord record{.instance = json.at("instance"),
                      .id = json.at("switch"),
                      .claim = json.at("claim"),
                      .connected = json.at("connected"),
                      .watching = json.at("watching"),
                      .settled = json.at("settled"),
                      .changes = json.at("changes"),
                      .name = json.at("name"),
                      .openflow = json.at("openflow"),
                      .colour = json.at("color").get<unsigned>() % kMaxColour};
  if (record.openflow < openflow::kVersion10 || record.openflow > openflow::kVersion15) throw Error("no such version");
  json.at("ports").get_to(record.ports);
  for (const Json& link : json.at("links")) record.links.push_back({link.at(0), link.at(1), link.at(2), link.at(3)});
  for (const Json& own : json.at("own_rules"))
    record.own_rules.push_back({.rule = rule_from(own.at(0)), .wanted = own.at(1), .confirmed = own.at(2)});
  for (const Json& text : json.at("top_rules"))
    record.top_rules.push_back(std::make_shared<const Rule>(rule_from(text)));
  return record;
}

}  // namespace

std::string instance_text(InstanceId instance) { return fmt::format("{:08x}", instance); }

std::string encode_record(const MemberRecord& record) {
  return dump_json({{"version", kRecordVersion},
                    {"instance", record.instance},
                    {"leaving", record.leaving},
                    {"colors", record.colours},
                    {"tag_epoch", record.tag_epoch},
                    {"tag_values", record.tag_values}});
}

std::string encode_record(const SwitchRecord& record) {
  Json links = Json::array();
  Json own_rules = Json::array();
  Json top_rules = Json::array();
  for (const auto& [port, peer, peer_port, up] : record.links) links.push_back({port, peer, peer_port, up});
  for (const OwnRule& own : record.own_rules)
    own_rules.push_back(Json::array({openflow::flow_text(own.rule), own.wanted, own.confirmed}));
  for (const SharedRule& rule : record.top_rules) top_rules.push_back(openflow::entry_text(*rule) + " actions=drop");
  return dump_json({{"version", kRecordVersion},
                    {"instance", record.instance},
                    {"switch", record.id},
                    {"claim", record.claim},
                    {"connected", record.connected},
                    {"watching", record.watching},
                    {"settled", record.settled},
                    {"changes", record.changes},
                    {"name", record.name},
                    {"openflow", record.openflow},
                    {"color", record.colour},
                    {"ports", record.ports},
                    {"links", links},
                    {"own_rules", own_rules},
                    {"top_rules", top_rules}});
}

std::variant<std::monostate, MemberRecord, SwitchRecord> decode_record(std::string_view text) {
  try {
    const Json json = parse_json(text);
    if (json.at("version") != kRecordVersion) return {};
    if (json.contains("switch")) return switch_from(json);
    return member_from(json);
  } catch (const Json::exception&) {
    return {};
  } catch (const Error&) {
    return {};
  }
}

}  // namespace flowproof
