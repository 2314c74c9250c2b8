// What one pipeline does to a set of packets.
//
// One packet of the set is run through the same machine as the interpreter's, which notes each condition that it
// tests. All packets that meet those conditions fare alike; they are taken out, and another packet is run.
#pragma once

#include <functional>
#include <optional>

#include "paths/partition.h"
#include "paths/traced_header.h"

namespace flowproof {

// Packets as they come to a switch. Sets always speak of the headers that the packets entered the network with.
struct Incoming {
  Rewrite rewrite;
  std::optional<Port> in_port;  // null at the first switch, where the set itself says
  HeaderSet entry_ports = HeaderSet::all();

  // For a member of `packets`.
  TracedHeader sample_of(const HeaderSet& packets) const;
};

// The rules in `run` are those of one packet; the others may take rules with the same actions.
struct Behaviour {
  HeaderSet packets;
  Header sample;  // as it came to this switch
  BasicRun<TracedHeader> run;
};

// Which paths need their headers. Of the others only the entry ports are right, which is enough for counting them.
enum class PathDetail : uint8_t {
  kFindings,   // loops, black holes, and what the model cannot follow
  kDelivered,  // those too
  kEverything,
};

class SwitchModel {
 public:
  // With a scope, all packets asked about must match it, and tables are divided only as far as they reach.
  explicit SwitchModel(const Pipeline& pipeline, std::optional<Match> scope = std::nullopt)
      : pipeline_(&pipeline), scope_(std::move(scope)) {}

  const Pipeline& pipeline() const { return *pipeline_; }
  // Of all headers, whatever the scope.
  const Partition& partition(TableId table) { return tables_.try_emplace(table, *pipeline_, table).first->second; }
  // Whether anything may be left to run once the last table is done with. It may claim too much.
  bool has_action_sets();

  // Visits disjoint sets that make up `packets`, until `visit` returns false.
  void explore(HeaderSet packets, const Incoming& incoming, const std::function<bool(const Behaviour&)>& visit);

  // Headers, as they come to this switch, that may fare differently now. The set reads only `bits`.
  struct Affected {
    HeaderSet headers;
    Header bits;
  };
  // Must follow every change of a rule before the next explore().
  void follow(const Rule& changed, Affected& affected);
  void follow_groups() { has_action_sets_.reset(); }

 private:
  class Domain;

  const Pipeline* pipeline_;
  std::optional<Match> scope_;
  std::map<TableId, Partition> tables_;  // those that some packet has reached
  std::optional<bool> has_action_sets_;
};

}  // namespace flowproof
