// What packets leave behind in a switch: connections, learned rules, and the addresses that NORMAL has seen.
//
// A switch starts empty, and takes packets one at a time. Nothing expires. All ports are trunks to NORMAL. After a
// select group, or a tie between rules, it is in one of several states, and a packet is run in each of them.
#pragma once

#include "model/connections.h"
#include "model/datagram.h"
#include "model/interpreter.h"

namespace flowproof {

// An Ethernet address on a VLAN.
struct Station {
  uint64_t address = 0;
  uint16_t vlan = 0;

  bool operator==(const Station&) const = default;
};

// What became of one packet.
struct Journey {
  // Its steps name only rules of the pipeline. Where chance has a part, they are those of every outcome.
  Run run;
  std::vector<Header> quoted;        // for an ICMP error: what each emission quotes
  std::vector<const Rule*> clauses;  // those that completed a conjunction
  std::vector<Visit> visits;
  std::vector<SharedRule> learned;
  std::vector<Station> taught;     // to NORMAL
  std::vector<Station> strangers;  // unicast destinations that NORMAL flooded to
  // The lookups in the table that was watched.
  struct Arrival {
    Header header;
    uint32_t step = 0;
  };
  std::vector<Arrival> arrivals;

  bool passed(const Rule* rule) const { return run.took(rule) || std::ranges::count(clauses, rule) != 0; }
};

class SwitchState {
 public:
  // Once a run has a doubt, the state is of no further use.
  Journey send(const Pipeline& pipeline, const Datagram& packet, const Supposing& supposing = {},
               std::optional<TableId> watched = std::nullopt);

  bool operator==(const SwitchState&) const = default;

 private:
  struct Memory {
    Connections connections;
    std::vector<SharedRule> rules;
    TableSet unknown_tables;  // something that the model lacks was learned there
    std::vector<std::pair<Station, Port>> stations;

    bool operator==(const Memory& other) const;
  };
  class Domain;

  std::vector<Memory> possible_{1};
};

}  // namespace flowproof
