#include "confirm/postponed_drops.h"

#include <fmt/format.h>

#include "route/catch_plan.h"

namespace flowproof {

std::optional<Rule> postponed_drop(const Switch& at, const Rule& drop) {
  // Anywhere else, a drop only ends one part of what happens to the packet.
  if (!drop.actions->list.empty() || !at.pipeline.graph().is_entry_only(drop.table) || !at.can_probe())
    return std::nullopt;
  const Match doomed{term(field::kEthDst, kDoomedAddress)};
  for (const auto& [number, peer] : at.links) {
    if (!peer.up || !peer.at->has_confirmed(doomed) || drop.match.fixes(field::kInPort, number) ||
        !peer.at->first_table().overlapping(Cube(doomed), UINT16_MAX - 1).empty()) {
      continue;
    }
    Rule rule = drop;
    Bytes address(6);
    store_be(address, 0, 6, kDoomedAddress);
    rule.actions =
        openflow::parse_flow(fmt::format("actions=mod_dl_dst:{:02x},output:{}", fmt::join(address, ":"), number))
            .rule.actions;
    return rule;
  }
  return std::nullopt;
}

void PostponedDrops::finish_all() {
  for (const Rule* rule : at_.pipeline.table(0).all()) {
    if (is_postponed_drop(*rule)) finish(at_.pipeline.share(rule));
  }
  tick();
}

void PostponedDrops::tick() {
  for (const SharedRule& drop : std::exchange(declined_, {})) send_final(drop);
  // A gated change of the same entry is in the pipeline, and so counted, before it is forwarded.
  for (const SharedRule& temporary : std::exchange(to_finish_, {})) {
    if (!at_.pipeline.share(temporary.get())) continue;
    Rule drop = *temporary;
    drop.actions = openflow::parse_flow("actions=drop").rule.actions;
    const auto final = std::make_shared<const Rule>(std::move(drop));
    listeners_.on_change({.rules = {{.before = at_.pipeline.insert(final), .after = final}}});
    send_final(final);
  }
}

void PostponedDrops::send_final(const SharedRule& drop) {
  if (!at_.pipeline.share(drop.get())) return;
  // Under OpenFlow 1.0 a modify sets the cookie, so it must be the rule's own.
  const std::string cookie =
      at_.dialect.version == openflow::kVersion10 ? fmt::format("cookie={:#x},", drop->cookie) : "";
  listeners_.send(fmt::format("modify_strict table=0,{}{} actions=drop", cookie, openflow::entry_text(*drop)),
                  [this, drop] { declined_.push_back(drop); });
}

}  // namespace flowproof
