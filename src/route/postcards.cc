#include "route/postcards.h"

#include <fmt/format.h>

namespace flowproof {
namespace {

constexpr uint64_t kPostcardCookie = kOwnCookie + 1;
constexpr uint32_t kGoesOn = 1U << 31;
// The preamble is known again by these; the note is "flowprf".
constexpr std::string_view kOpening = "note:66.6c.6f.77.70.72.66";
constexpr std::string_view kClosing = "pop:NXM_NX_REG0[]";

std::string own_actions(const Rule& rule) {
  const std::string& text = rule.actions->text;
  const size_t closing = text.starts_with(kOpening) ? text.find(kClosing) : std::string::npos;
  if (closing == std::string::npos) return text;
  const size_t rest = closing + kClosing.size() + 1;
  return rest < text.size() ? text.substr(rest) : "drop";
}

std::string source_text() {
  Bytes address(6);
  store_be(address, 0, 6, kPostcardSource);
  return fmt::format("{:02x}", fmt::join(address, ":"));
}

std::string modification(const Rule& rule, const std::string& actions) {
  return fmt::format("modify_strict table={},cookie={:#x}/-1,{} actions={}", rule.table, rule.cookie,
                     openflow::entry_text(rule), actions);
}

// A modify restarts a hard timeout; a meter and a conjunction must come first; and OpenFlow 1.0's mod_vlan_vid is
// listed as a push, which is not the same.
bool can_instrument(const Rule& rule) {
  bool plain = !rule.expires() && !rule.is_approximate() && !rule.actions->conjunctive && !sends_postcards(rule);
  for_each_action(rule.actions->list, [&](const Action& one) {
    plain &= !one.as<action::Meter>() && !one.as<action::PushVlan>() && !one.as<action::Unsupported>();
  });
  return plain;
}

std::optional<TableId> spare_table(const Pipeline& pipeline) {
  constexpr TableId kLastUsable = 253;
  TableSet used;
  for (const Rule* rule : pipeline.rules()) {
    if (sends_postcards(*rule)) return rule->table;
    used |= rule->actions->footprint.calls | rule->actions->footprint.learns_in;
    used.set(rule->table);
  }
  for (const auto& [id, group] : pipeline.groups()) {
    for (const Bucket& bucket : group->buckets) used |= bucket.actions->footprint.calls;
  }
  for (TableId table = kLastUsable; table > 0; --table) {
    if (!used[table]) return table;
  }
  return std::nullopt;
}

}  // namespace

bool sends_postcards(const Rule& rule) { return rule.cookie == kPostcardCookie; }

SharedRule uninstrumented(const SharedRule& rule) {
  if (!rule || !rule->actions->text.starts_with(kOpening)) return rule;
  Rule plain = *rule;
  const std::string match = openflow::match_text(*rule);
  plain.actions =
      openflow::parse_flow(fmt::format("table={},{} actions={}", rule->table, match, own_actions(*rule))).rule.actions;
  return std::make_shared<const Rule>(std::move(plain));
}

std::vector<std::string> commands_to_instrument(const Pipeline& pipeline, uint16_t controller_id,
                                                const std::function<bool(const Rule&)>& spared) {
  const std::optional<TableId> table = spare_table(pipeline);
  if (!table) return {};
  std::vector<std::string> commands;
  for (const uint32_t kind : {0U, kGoesOn}) {
    commands.push_back(fmt::format(
        "add table={},cookie={:#x},dl_src={},reg0={:#x}/{:#x} actions=push:eth_dst,"
        "move:reg0[0..30]->eth_dst[0..30],controller(id={}),pop:eth_dst{}",
        *table, kPostcardCookie, source_text(), kind, kGoesOn, controller_id, kind == kGoesOn ? "" : ",exit"));
  }
  uint32_t number = 0;
  for (const Rule* listed : pipeline.rules()) {
    const SharedRule rule = uninstrumented(pipeline.share(listed));
    if (!can_instrument(*rule) || spared(*rule)) continue;
    const bool goes_on = rule->actions->footprint.calls.any();
    commands.push_back(
        modification(*rule, fmt::format("{},push:reg0,load:{:#x}->reg0,resubmit(,{}),pop:reg0{}", kOpening,
                                        ++number | (goes_on ? kGoesOn : 0), *table,
                                        rule->actions->text == "drop" ? "" : "," + rule->actions->text)));
  }
  return commands;
}

std::vector<std::string> commands_to_restore(const Pipeline& pipeline) {
  std::vector<std::string> commands;
  for (const Rule* rule : pipeline.rules()) {
    if (rule->actions->text.starts_with(kOpening)) commands.push_back(modification(*rule, own_actions(*rule)));
  }
  commands.push_back(fmt::format("delete cookie={:#x}/-1", kPostcardCookie));
  return commands;
}

}  // namespace flowproof
