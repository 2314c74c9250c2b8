// Real packets that strayed: from the first of them to one `fault` event, and from there to `recovered`.
#pragma once

#include "network/network.h"

namespace flowproof {

class PathFaults {
 public:
  // One packet at one switch.
  struct Sighting {
    DatapathId at = 0;
    const Rule* rule = nullptr;  // that should decide its fate; null for a table miss
    Header packet;
    size_t route = 0;  // a hash of all the rules on its way
  };
  struct Stray {
    Json fields;
    std::string summary;
    bool may_be_congestion = false;
  };

  explicit PathFaults(Network& network) : network_(network) {}

  // Returns whether this is the first against its rule.
  bool note_wrong(const Sighting& sighting, Stray stray);
  void note_right(const Sighting& sighting);
  void note_change(const Switch& at, const Delta& delta);
  void tick();

  bool empty() const { return cases_.empty(); }

 private:
  using Key = std::pair<DatapathId, const Rule*>;
  struct Case {
    SharedRule rule;
    Stray stray;
    Header flow;       // of the first packet
    size_t route = 0;  // likewise
    Time first_wrong, last_wrong, last_wrong_of_flow, last_right;
    size_t wrong = 0;
    size_t wrong_for_certain = 0;
    size_t right_of_flow = 0;  // since the last wrong packet
    FaultId fault = 0;
  };

  bool is_established(const Case& one) const;
  void close(const Key& key, Recovery why);

  Network& network_;
  std::map<Key, Case> cases_;
  Time next_round_;
};

}  // namespace flowproof
