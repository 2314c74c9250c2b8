// Stands between a real switch and whoever talks to it, gives the switch its manners, and covers up its faults in
// flow dumps. Like a relay, it owns no socket and reads no clock.
#pragma once

#include <deque>
#include <map>

#include "base/random.h"
#include "lab/manners.h"
#include "network/gauges.h"
#include "openflow/wire.h"

namespace flowproof::lab {

// A rule that dumps show, and what the switch has in its place.
struct Lie {
  Rule claimed;
  std::vector<Rule> real;
  bool lasting = false;  // installing the rule again does not help
};

// What all connections to one switch share.
struct Character {
  Manners manners;
  std::vector<Lie> lies;
  Pipeline installed;  // kept only while the table has a size
  uint16_t last_priority = 0;
  Time busy_until;
  Random random{1};
};

class Facade {
 public:
  Bytes to_switch;
  Bytes to_client;

  explicit Facade(Character& character) : character_(character) {}

  // Both return false if the bytes are not OpenFlow.
  bool from_client(ByteView bytes, Time now);
  bool from_switch(ByteView bytes, Time now);
  std::optional<Time> tick(Time now);

 private:
  void take_from_client(ByteView message, Time now);
  void take_change(ByteView message, Time now);
  std::vector<Bytes> keep_up_lies(ByteView message, const FlowCommand& command);
  bool is_table_full(const Command& command);
  void take_from_switch(ByteView message, Time now);
  void cover_up(ByteView reply, ByteView request);

  Character& character_;
  openflow::Framer client_framer_, switch_framer_;
  openflow::Dialect dialect_;
  openflow::ActionCache cache_;
  std::multimap<Time, Bytes> delayed_;
  std::map<std::string, Time> last_due_;  // by entry, so that reordering keeps each one's order
  Time all_due_;
  Time ordered_due_;
  std::deque<std::pair<Time, Bytes>> replies_;
  std::map<uint32_t, Bytes> dump_requests_;
  std::optional<Pace> packet_ins_;
};

}  // namespace flowproof::lab
