#include "route/tagged_traffic.h"

#include <fmt/format.h>

#include "base/error.h"
#include "model/frame.h"

namespace flowproof {
namespace {

// Actions that turn one header into another, as far as packets differ by ordinary rewriting; else null.
std::optional<std::string> rewriting(Header from, const Header& to) {
  using namespace field;
  struct Rewrite {
    Slice slice;
    const char* action;
  };
  static constexpr std::array kRewrites{
      Rewrite{kVlanId, "mod_vlan_vid"}, Rewrite{kVlanPriority, "mod_vlan_pcp"}, Rewrite{kEthSrc, "mod_dl_src"},
      Rewrite{kEthDst, "mod_dl_dst"},   Rewrite{kIpSrc, "mod_nw_src"},          Rewrite{kIpDst, "mod_nw_dst"},
      Rewrite{kDscp, "mod_nw_tos"},     Rewrite{kIpTtl, "mod_nw_ttl"},          Rewrite{kEcn, "mod_nw_ecn"}};
  std::string actions;
  if (from.get(kVlanPresent) != to.get(kVlanPresent)) {
    actions = to.get(kVlanPresent) == 0 ? "strip_vlan," : "mod_vlan_vid:0,";
    from.set(kVlanTci, to.get(kVlanPresent) << 12);
  }
  for (const auto& [slice, action] : kRewrites) {
    const uint64_t value = to.get(slice);
    if (from.get(slice) == value) continue;
    Bytes bytes(slice.width / 8);
    store_be(bytes, 0, bytes.size(), value);
    std::string text = std::to_string(slice == kDscp ? value << 2 : value);
    if (slice.width == 48) text = fmt::format("{:02x}", fmt::join(bytes, ":"));
    if (slice.width == 32) text = fmt::format("{}", fmt::join(bytes, "."));
    actions += fmt::format("{}:{},", action, text);
    from.set(slice, value);
  }
  from.set(kInPort, 0);
  return from == to ? std::optional(actions) : std::nullopt;
}

// A packet-out cannot hold instructions, but Open vSwitch has actions that do the same.
std::string as_actions(std::string text) {
  if (const size_t at = text.rfind("goto_table:"); at != std::string::npos)
    text = text.replace(at, 11, "resubmit(,") + ")";
  if (const size_t at = text.rfind("write_metadata:"); at != std::string::npos) {
    text.replace(at, 15, "set_field:");
    text.insert(std::min(text.find(',', at), text.size()), "->metadata");
  }
  return text;
}

// The packet-outs that do what the pipeline would have done; null if we cannot say.
std::optional<std::vector<std::string>> actions_for(const Switch& at, const Header& header, const Run& run,
                                                    bool& to_controller) {
  std::vector<std::string> lists;
  bool exact = !run.doubt && !run.learns && !run.commits_any && !run.reads_learned;
  for (uint32_t i = 0; exact && i < run.emissions.size(); ++i) {
    const Emission& emission = run.emissions[i];
    if (emission.by_chance && std::ranges::count(run.choices[0], i) == 0) continue;
    to_controller |= emission.port == port::kController;
    const std::optional<std::string> rewrite = rewriting(header, emission.header);
    exact = rewrite && emission.port != port::kNone;
    const bool back = emission.port == header.get(field::kInPort);
    if (exact && emission.port != port::kController)
      lists.push_back(*rewrite + (back ? "in_port" : "output:" + openflow::port_text(emission.port)));
  }
  if (exact) return lists;
  to_controller = false;
  const Rule* first = run.steps.empty() ? nullptr : run.steps[0].rule;
  if (first == nullptr || (!at.is_open_vswitch && first->actions->footprint.calls.any())) return std::nullopt;
  return std::vector{as_actions(first->actions->text)};
}

// Returns the tag that the packet carries, and whether a spare value has taken its place.
std::pair<Json, bool> retire_tag(Network& network, const Header& header) {
  unsigned colours = 0;
  for (const auto& [id, one] : network.switches) colours = std::max(colours, one.colour + 1);
  for (ProbeTag& tag : network.options.tags) {
    const auto used = std::ranges::find(tag.values, header.get(tag.field));
    if (used == tag.values.end() || !matches_any(tag.carriers, header)) continue;
    const Json fields{{"field", tag.name}, {"value", *used}};
    // It goes to the back, and comes into use again only when all the spares have had their turn.
    const auto spare = tag.values.begin() + std::min<ptrdiff_t>(colours + 1, std::ssize(tag.values));
    if (used >= spare || spare == tag.values.end()) return {fields, used >= spare};
    std::iter_swap(used, spare);
    std::rotate(spare, spare + 1, tag.values.end());
    network.topology_changed = true;
    ++network.tag_epoch;
    return {fields, true};
  }
  return {Json::object(), false};
}

}  // namespace

void forward_tagged_packet(Network& network, Switch& at, ConnectionId connection, ByteView message,
                           const openflow::PacketIn& packet) {
  std::optional<Header> header = parse_frame(packet.frame);
  if (!header) return;
  header->set(field::kInPort, packet.in_port);
  bool to_controller = false;
  const auto lists = actions_for(at, *header, interpret(at.pipeline, *header), to_controller);
  bool forwarded = lists.has_value();
  try {
    for (const std::string& actions : lists.value_or(std::vector<std::string>())) {
      network.send(at, openflow::encode_packet_out(at.dialect.version, packet.frame, packet.in_port, actions),
                   token::kIgnored);
    }
  } catch (const Error&) {
    forwarded = false;
  }
  if (to_controller) network.order(connection, Order::Kind::kToController, 0, openflow::without_cookie(message));

  ++at.counters.tagged_packets;
  // Each change of tags has every switch's probes checked again, so there are only a few a second.
  if (network.now < at.next_tag_conflict) return;
  at.next_tag_conflict = network.now + std::chrono::milliseconds(250);
  auto [fields, retired] = retire_tag(network, *header);
  fields.update({{"in_port", packet.in_port},
                 {"header", openflow::header_text(*header)},
                 {"forwarded", forwarded},
                 {"retired", retired},
                 {"packets", at.counters.tagged_packets}});
  network.report("tag_conflict", &at, fields,
                 fmt::format("real traffic carries a probe tag ({}); it {}", openflow::header_text(*header),
                             forwarded ? "was sent on" : "could not be sent on"));
}

}  // namespace flowproof
