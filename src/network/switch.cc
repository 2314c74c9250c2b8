#include "network/switch.h"

#include "base/datapath_id.h"

namespace flowproof {
namespace {

// Open vSwitch's test ports drop what comes in bursts of over 100, and hardware is no more patient.
constexpr double kLargestBurst = 24;

}  // namespace

Switch::Switch(DatapathId datapath, const MonitorOptions& options)
    : id(datapath),
      probes(Prober(pipeline, {}),
             [this](const Rule* rule) {
               return rule->expires() || (faulty.contains(rule) && !pipeline.graph().is_single_table());
             }),
      steady_pace(1, 1),
      urgent_pace(1, 1) {
  set_rates(options, false);
}

void Switch::set_rates(const MonitorOptions& options, bool in_bursts) {
  steady_pace.set(options.rate, std::min(options.rate / (in_bursts ? 8 : 100), kLargestBurst));
  const double urgent =
      route == RouteKind::kLocal ? options.local_confirm_rate.value_or(options.confirm_rate) : options.confirm_rate;
  urgent_pace.set(urgent, std::min(urgent / 50, 2 * kLargestBurst));
}

bool Switch::is_called(std::string_view what) const {
  return what == name || what == dp_id() || (name == dp_id() && parse_number(what) == id);
}

bool Switch::has_confirmed(const Match& match) const {
  return connection &&
         std::ranges::any_of(own_rules, [&](const OwnRule& own) { return own.confirmed && own.rule.match == match; });
}

std::string Switch::dp_id() const { return datapath_id_text(id); }

std::string Switch::why_unprobed() const {
  if (!connection) return "the switch is not connected";
  if (is_blind()) return std::string(describe(blindness));
  if (has_vantage) return "";
  if (bridge && !bridge->bypass.empty()) return bridge->bypass;
  if (route == RouteKind::kLocal) return "its ports are not all hooked yet, or none takes probes";
  if (route != RouteKind::kNone) return "our own rules do not work on this switch";
  return bridge ? bridge->exposure : "it is not a watched bridge of this machine, and has no known link";
}

PortPeer Switch::peer_of(Port port) const {
  const auto local = local_ports.find(port);
  if (local != local_ports.end() && local->second.kind == LocalPort::Kind::kTunnel) return TunnelPeer();
  if (const auto link = links.find(port); link != links.end()) return link->second;
  if (local == local_ports.end()) return UnknownPeer();
  return local->second.kind == LocalPort::Kind::kPatch ? PortPeer(PatchPeer()) : GuestPeer();
}

std::string_view name_of(RouteKind route) {
  static constexpr std::array<std::string_view, 4> kNames{"none", "neighbour", "postcards", "local"};
  return kNames[static_cast<size_t>(route)];
}

}  // namespace flowproof
