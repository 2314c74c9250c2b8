#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>

#include "base/time.h"
#include "model/topology.h"
#include "network/probe_tag.h"

namespace flowproof {

using DatapathId = uint64_t;
struct Switch;
namespace openflow {
struct SwitchDump;
}

// Which OpenFlow port an sFlow agent means by an interface index.
struct SampledPort {
  std::string agent;  // its IP address; empty for any
  uint32_t index = 0;
  std::string switch_name;
  Port port = 0;
};

struct MonitorOptions {
  std::optional<Topology> links;  // null: discover them
  std::map<DatapathId, std::string> names;
  std::vector<std::string> names_by_connection;  // from connection 1
  std::vector<ProbeTag> tags{parse_probe_tag("dscp")};
  // The two-field scheme: this names the probed switch, and `tags` name the one that is to catch the probe.
  std::optional<ProbeTag> filter_tag;

  double rate = 1000;                        // of the steady cycle, in packets a second for each switch
  double confirm_rate = 5000;                // of confirmations and of a closer look at a suspect
  std::optional<double> local_confirm_rate;  // in its place, on the local route
  bool probes = true;                        // whether there is a steady cycle
  bool confirms = true;
  bool answers_barriers = false;  // as the relays do
  bool postpones_drops = false;
  bool checks_priorities = true;
  bool diagnoses = true;
  bool repairs = false;
  bool may_reach_hosts = false;
  bool may_commit = false;
  // How long after the switch's own barrier reply a change may take, before a failed probe counts against the rule.
  Duration settle = std::chrono::seconds(2);
  Duration status_interval = std::chrono::seconds(10);
  // There are no steady rounds: an audit or an update drives the switches, and then we stop.
  bool is_one_pass = false;
  // This machine's bridges are probed through their ports. Links are then never searched for, as that reaches guests.
  bool is_local = false;
  bool relays = true;  // controllers may connect through us
  // The intended rules of some switches, by name.
  std::map<std::string, std::shared_ptr<const openflow::SwitchDump>> expected;
  bool verbose = false;
  // How many rules of ours a switch can take, if that is limited.
  std::function<size_t(const Switch&)> room_for_own_rules;
  uint64_t seed = 1;

  // How long a settled change is remembered, for packets that are reported late.
  Duration keeps_changes = std::chrono::seconds(1);
  std::vector<SampledPort> sampled_ports;
  bool expects_samples = false;
  bool mirrored = false;         // switches may send one more copy of a packet than their rules say
  bool remembers_rules = false;  // across restarts
  uint32_t former_instance = 0;  // our id in the cluster, in the run that we remember
};

}  // namespace flowproof
