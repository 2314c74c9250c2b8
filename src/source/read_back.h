// Gathers a switch's answers to the questions that a relay asks on every connection.
#pragma once

#include "network/blindness.h"
#include "openflow/wire.h"

namespace flowproof {

class ReadBack {
 public:
  std::optional<openflow::Features> features;
  openflow::Description description;
  std::map<Port, openflow::PortInfo> ports;
  std::vector<Group> groups;
  bool has_other_monitor = false;  // for its reader to set

  // Returns true with the last answer.
  bool take(uint32_t token, ByteView reply);
  // The controller's rules, and ours from an earlier run.
  std::pair<std::vector<openflow::FlowRecord>, std::vector<Rule>> take_flows();
  // kNone if the tables were read whole.
  Blindness problem() const;

 private:
  struct Listing {
    std::vector<openflow::FlowRecord> records;
    bool complete = false;
    bool broken = false;
    bool open = false;  // more parts are to come
  };
  void take_listing(Listing& listing, ByteView reply);

  openflow::ActionCache cache_;
  Listing plain_;
  Listing extended_;
  bool groups_broken_ = false;
  bool barrier_answered_ = false;
};

}  // namespace flowproof
