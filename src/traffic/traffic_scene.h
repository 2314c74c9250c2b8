// What the checks of tags and of sFlow share.
#pragma once

#include "traffic/live_fabric.h"
#include "traffic/path_faults.h"

namespace flowproof {

struct TrafficCounts {
  uint64_t right = 0;
  uint64_t strayed = 0;
  uint64_t malformed = 0;
  std::map<std::string, uint64_t, std::less<>> unjudged;  // by reason

  void skip(std::string_view reason);
  bool empty() const { return right + strayed + malformed == 0 && unjudged.empty(); }
  Json to_json() const;
};

struct TrafficScene {
  Network& network;
  std::function<void(const Switch&, const SharedRule&)> aim;
  PathFaults faults{network};
  Fabric fabric;
  Time links_changed_at;

  Switch& at(size_t node) const { return network.switches.at(fabric.nodes[node].id); }

  // A packet that one switch did not send where it should. `more` are the fields that only its source knows.
  struct Deviation {
    size_t node = 0;
    Header packet;
    std::string_view how;
    std::optional<Port> port;  // that it left by, or port::kNone; null for several
    Json observed;
    std::string observed_text;
    Json more;
    bool may_be_congestion = false;
  };
  void note_wrong(const Deviation& deviation);
  void note_right(size_t node, const Header& packet);
};

// "black_hole", "bypass" or "detour", for a packet that left by `port` or, with port::kNone, not at all.
std::string_view kind_of_stray(const Passage& expected, Port port);

}  // namespace flowproof
