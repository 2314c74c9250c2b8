#include "modelcheck/hosts.h"

#include <algorithm>

#include "model/frame.h"
#include "modelcheck/frames.h"

namespace flowproof::check {
namespace {

using namespace field;

constexpr uint64_t kArpRequest = 1;
constexpr uint64_t kArpReply = 2;

uint8_t most_needed(const Host& host) {
  uint8_t most = 0;
  for (const Outgoing& outgoing : host.script) most = std::max(most, outgoing.needs);
  return most;
}

void transmit(World& world, size_t host, const HostState& state, Packet packet, const Bytes& frame, Draft& draft) {
  packet.frame = world.catalog.bytes.add(frame);
  packet.tagged = header_of(frame).get(kVlanPresent) != 0;
  packet.acknowledges = state.heard.contains(packet.flow);
  packet.late = state.established.contains(packet.flow);
  if (packet.owed) draft.entry.owed.insert(debt_of(world.catalog, packet));
  const Id id = world.catalog.packets.add(packet);
  draft.push(world.layout.slot_of(world.scenario.hosts[host].places[state.moves]), id);
  draft.observe({.kind = Observation::Kind::kSent, .node = static_cast<uint32_t>(host), .packet = id});
}

}  // namespace

bool accepts(const World& world, size_t host, const Packet& packet) {
  const Header header = header_of(world.catalog.bytes[packet.frame]);
  // A host does not understand a tag that the network has put on.
  if (packet.serial != 0 && header.get(kVlanPresent) != 0 && !packet.tagged) return false;
  if (header.get(kMplsPayload) != 0 && header.get(kIpDst) != 0) return false;
  return header.get(kEthDst) == world.scenario.hosts[host].mac || is_multicast(header.get(kEthDst));
}

uint64_t debt_of(const Catalog& catalog, const Packet& packet) {
  const Header header = header_of(catalog.bytes[packet.frame]);
  if (header.get(kEthType) != eth::kArp) return packet.serial;
  if (header.get(kIpProto) == kArpRequest) return pair_of(header.get(kIpSrc), header.get(kIpDst));
  return pair_of(header.get(kIpDst), header.get(kIpSrc));
}

Effect host_sends(World& world, size_t host, Id state, const Outgoing& outgoing) {
  const Scenario& scenario = world.scenario;
  HostState next = world.catalog.hosts[state];
  ++next.sent;
  if (next.unanswered < scenario.hosts[host].burst) ++next.unanswered;

  Header header = header_of(outgoing.frame);
  const auto neighbour = next.neighbours.find(header.get(kIpDst));
  if (header.get(kEthType) == eth::kIpv4 && neighbour != next.neighbours.end()) header.set(kEthDst, neighbour->second);
  Packet packet{.serial = serial_of(host, next.sent), .owed = outgoing.owed && scenario.checks_delivery()};
  if (scenario.checks(Property::kNoControllerInvolved) && !is_multicast(header.get(kEthDst))) {
    packet.flow = flow_of(header);
  }
  Draft draft(world.catalog);
  draft.entry.sends = true;
  transmit(world, host, next, packet, numbered(rewritten(outgoing.frame, header), packet.serial, next.sent), draft);
  return draft.finish(world.catalog.hosts.add(next));
}

Effect host_receives(World& world, size_t host, Id state, Id id) {
  const Host& self = world.scenario.hosts[host];
  const Packet& packet = world.catalog.packets[id];
  const Bytes& frame = world.catalog.bytes[packet.frame];
  const Header header = header_of(frame);
  const bool is_arp = header.get(kEthType) == eth::kArp;
  const bool resolves = is_arp && header.get(kIpProto) == kArpReply && header.get(kIpDst) == self.ip;
  const bool is_for_us = header.get(kEthDst) == self.mac;
  HostState next = world.catalog.hosts[state];
  Draft draft(world.catalog);
  draft.observe({.kind = Observation::Kind::kReceived, .node = static_cast<uint32_t>(host), .packet = id});

  if (is_arp ? resolves && world.scenario.checks_delivery() : packet.owed) {
    draft.entry.settled.insert(debt_of(world.catalog, packet));
  }
  if (resolves && self.resolves) next.neighbours[header.get(kIpSrc)] = header.get(kArpSha);
  if (packet.flow != 0 && is_for_us) {
    next.heard.insert(packet.flow);
    if (packet.acknowledges) next.established.insert(packet.flow);
  }
  std::optional<Bytes> answer;
  if (self.answers && !packet.is_answer) answer = answer_to(frame, self.mac, self.ip);
  if (answer) {
    const Packet reply{.serial = static_cast<uint16_t>(packet.serial + 1),
                       .flow = packet.flow,
                       .round = packet.round,
                       .owed = packet.owed && !is_arp,
                       .is_answer = true};
    transmit(world, host, next, reply, numbered(*answer, reply.serial, 0), draft);
  } else if (resolves || (is_for_us && (packet.is_answer || packet.serial == 0))) {
    if (next.unanswered > 0) --next.unanswered;
    if (next.answers < most_needed(self)) ++next.answers;
  }
  return draft.finish(world.catalog.hosts.add(next));
}

Effect host_moves(World& world, size_t host, Id state) {
  const Host& self = world.scenario.hosts[host];
  HostState next = world.catalog.hosts[state];
  ++next.moves;
  Header header;
  header.fill(kEthDst, true);
  header.set(kEthType, eth::kArp);
  header.set(kIpProto, kArpRequest);
  for (const Slice slice : {kEthSrc, kArpSha}) header.set(slice, self.mac);
  for (const Slice slice : {kIpSrc, kIpDst}) header.set(slice, self.ip);
  Draft draft(world.catalog);
  const size_t count = std::min(self.script.size() + self.discovered + next.moves, kMaxPacketsPerHost);
  transmit(world, host, next, {.serial = serial_of(host, count)}, compose_frame(header), draft);
  return draft.finish(world.catalog.hosts.add(next));
}

bool is_forgetful(const Scenario& scenario, size_t host) {
  const Host& self = scenario.hosts[host];
  return self.burst == 0 && !self.resolves && most_needed(self) == 0 &&
         !scenario.checks(Property::kNoControllerInvolved);
}

}  // namespace flowproof::check
