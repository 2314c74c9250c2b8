// All that is known of one switch: its ports, the rules that it should have, and how it can be probed.
#pragma once

#include <map>
#include <set>

#include "network/blindness.h"
#include "network/gauges.h"
#include "network/local_bridge.h"
#include "network/options.h"
#include "network/pending_changes.h"
#include "network/port_peer.h"
#include "openflow/wire.h"
#include "probe/probe_set.h"

namespace flowproof {

using InstanceId = uint32_t;
// Stands for the connection of a switch that we reach through another instance.
constexpr ConnectionId kThroughCluster = UINT64_MAX;

// How probes get into a switch, and out again.
enum class RouteKind : uint8_t { kNone, kNeighbour, kPostcards, kLocal };
std::string_view name_of(RouteKind route);

// Where a switch's intended rules come from.
enum class Intent : uint8_t { kRelayed, kListed, kFile };

// One of our rules on a switch.
struct OwnRule {
  Rule rule;
  bool wanted = true;
  bool confirmed = false;  // seen to work, and not touched since
  bool sent = false;
  bool removed = false;
  Time unwanted_at;
};

struct Counters {
  uint64_t probes = 0;
  uint64_t proved = 0;
  uint64_t assumed = 0;
  uint64_t unconfirmed = 0;
  uint64_t refused = 0;
  uint64_t queued = 0;
  uint64_t holds_expired = 0;
  uint64_t tagged_packets = 0;
  Histogram time_to_effect;
};

struct Switch {
  Switch(DatapathId datapath, const MonitorOptions& options);
  Switch(const Switch&) = delete;
  Switch& operator=(const Switch&) = delete;

  DatapathId id;
  std::string name;
  std::string own_name;  // what it is called when no name is given
  // The connection that we probe through; null while there is none that we may write to.
  std::optional<ConnectionId> connection;
  // The instance that watches it, if that is not us. All that we know of it is then what that one says.
  std::optional<InstanceId> owner;
  Pipeline owners_top_rules;
  openflow::Dialect dialect;
  bool is_beside = false;  // that connection is our own, and not a controller's that we relay
  bool is_open_vswitch = false;
  bool buffers_packets = false;
  std::map<Port, openflow::PortInfo> ports;
  std::map<Port, Time> port_changed_at;
  std::map<Port, LinkPeer> links;
  // If it is a bridge of this machine.
  std::optional<LocalBridge> bridge;
  std::map<Port, LocalPort> local_ports;
  // Where a packet that we had given up on has crossed. The later it was, the longer that counts.
  std::map<Port, Time> congested_until;
  // Until then it counts as losing real frames for lack of time.
  Time overloaded_until;

  Pipeline pipeline;  // what the controller asked for; none of ours
  Intent intent = Intent::kRelayed;
  // What the switch itself lists, where we know that and the intended rules come from elsewhere.
  std::optional<Pipeline> listed;
  uint64_t tables_read = 0;
  bool needs_read_back = false;
  uint64_t changes_seen = 0;
  // The last change of the probing connection that is in the pipeline. A command of ours must not overtake a later one.
  uint64_t applied = 0;
  PendingChanges pending;
  std::set<const Rule*> faulty;
  ProbeSet probes;
  // Until then, for instance after a port came or went, nothing that a probe shows is to be trusted.
  Time quiet_at;
  Blindness blindness = Blindness::kNone;
  RouteKind route = RouteKind::kNeighbour;

  bool has_vantage = false;
  bool is_settled = false;  // its rules are read, and its route is in place or has failed

  Time next_tag_conflict;

  unsigned colour = 0;
  std::vector<OwnRule> own_rules;

  Pace steady_pace;
  Pace urgent_pace;
  RoundTrip round_trip;
  Loss loss;
  Lag lag;
  size_t unanswered = 0;  // packets sent since the last one came back
  Counters counters;
  std::set<std::string> degradations;

  // Its monitor is ticked only when something has happened to it, or a time that it asked for has come.
  bool wake = true;
  Time due;

  bool is_ours() const { return connection && !owner; }
  bool is_blind() const { return blindness != Blindness::kNone; }
  bool can_probe() const { return is_ours() && !is_blind() && has_vantage; }
  // Why none of its rules can be probed just now; empty if they can.
  std::string why_unprobed() const;
  PortPeer peer_of(Port port) const;
  // Has at least the rules that compete with ours.
  const Classifier& first_table() const { return (owner ? owners_top_rules : pipeline).table(0); }
  void set_rates(const MonitorOptions& options, bool in_bursts);
  // By its name, or by its datapath id.
  bool is_called(std::string_view what) const;
  bool has_confirmed(const Match& match) const;
  std::string dp_id() const;
};

}  // namespace flowproof
