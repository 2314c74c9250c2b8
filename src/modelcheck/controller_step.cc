#include "modelcheck/controller_step.h"

#include <fmt/core.h>

#include "modelcheck/frames.h"
#include "openflow/wire.h"

namespace flowproof::check {
namespace {

constexpr uint8_t kMaxRounds = 32;

}  // namespace

Effects ControllerSteps::handle(Id state, const Letter& letter) {
  const ControllerState& before = world_.catalog.controllers[state];
  if (letter.round >= kMaxRounds) {
    Draft draft(world_.catalog);
    draft.find(remark(Finding::Kind::kCut, fmt::format("the controller and the switches were still answering each "
                                                       "other after {} rounds, and were not followed further",
                                                       kMaxRounds)));
    return {draft.finish(state)};
  }
  const std::vector<Reaction>& reactions = reactions_.get(pair_of(before.application, letter.content), [&] {
    return controller_.react(before.application, world_.catalog.events[letter.content]);
  });
  Effects effects;
  for (const Reaction& reaction : reactions) effects.push_back(carry_out(before, letter, reaction));
  return effects;
}

Effect ControllerSteps::carry_out(ControllerState state, const Letter& letter, const Reaction& reaction) {
  using Seen = Observation::Kind;
  Catalog& catalog = world_.catalog;
  const Event& event = catalog.events[letter.content];
  Draft draft(catalog);
  draft.observe({Seen::kHandling, event.node, event.port, letter.packet, letter.content, reaction.inputs});
  bool passed_on = false;
  for (const auto& [node, message] : reaction.messages) {
    const Letter command{.content = catalog.bytes.add(message),
                         .packet = packet_in_message(message, letter, state.kept, passed_on),
                         .round = static_cast<uint8_t>(letter.round + 1)};
    draft.push(world_.layout.switches[node].commands, catalog.letters.add(command));
    draft.observe({.kind = Seen::kCommanded, .node = node, .packet = command.packet, .subject = command.content});
  }
  draft.observe({.kind = Seen::kHandled});
  for (const Finding& finding : reaction.findings) draft.find(finding);

  // An application whose state is as it was has kept nothing.
  if (letter.packet != 0 && !passed_on && reaction.state != state.application) {
    const auto order = [&](Id id) { return std::tie(catalog.packets[id].serial, catalog.frame_of(id)); };
    std::erase_if(state.kept, [&](Id id) { return order(id) == order(letter.packet); });
    state.kept.insert(std::ranges::lower_bound(state.kept, order(letter.packet), {}, order), letter.packet);
  }
  state.application = reaction.state;
  state.timers = reaction.timers;
  return draft.finish(catalog.controllers.add(state));
}

// The packet that a packet-out carries, with the history of the packet-in that it is a copy of; or 0.
Id ControllerSteps::packet_in_message(const Bytes& message, const Letter& letter, const std::vector<Id>& kept,
                                      bool& passed_on) {
  Catalog& catalog = world_.catalog;
  const std::optional<openflow::PacketOut> out = openflow::decode_packet_out(message);
  if (!out) return 0;
  if (const uint64_t buffer_id = load_be(message, 8, 4); buffer_id != Event::kNoBuffer) {
    passed_on |= buffer_id == catalog.events[letter.content].buffer_id;
    return 0;
  }
  if (out->frame.size() < kEthernetHeaderSize) return 0;
  const auto is_original = [&](Id id) { return id != 0 && is_copy_of(out->frame, catalog.frame_of(id)); };
  Packet packet;
  if (is_original(letter.packet)) {
    passed_on = true;
    packet = catalog.packets[letter.packet];
  } else {
    if (const auto original = std::ranges::find_if(kept, is_original); original != kept.end()) {
      packet = catalog.packets[*original];
    }
    packet.round = letter.round + 1;
  }
  packet.frame = catalog.bytes.add(out->frame);
  return catalog.packets.add(packet);
}

const std::vector<Id>& ControllerSteps::discovered(Id state, size_t host, size_t moves) {
  const Id application = world_.catalog.controllers[state].application;
  return discoveries_.get(pair_of(application, host << 8 | moves), [&] {
    std::vector<Id> ids;
    for (const Outgoing& outgoing :
         controller_.discover(application, host, world_.scenario.hosts[host].places[moves])) {
      ids.push_back(world_.catalog.outgoing.add(outgoing));
    }
    return ids;
  });
}

bool ControllerSteps::same_flow(Id frame, Id other) {
  return same_flows_.get(pair_of(frame, other), [&] {
    return controller_.same_flow(world_.catalog.bytes[frame], world_.catalog.bytes[other]);
  });
}

}  // namespace flowproof::check
