// What becomes of a set of packets in one switch, and the tally that it is made from.
#pragma once

#include "paths/flock.h"
#include "paths/switch_model.h"

namespace flowproof::flocking {

struct Crossing {
  struct Exit {
    Port port = 0;
    Rewrite rewrite;
    bool by_chance = false;
    HeaderSet packets;
    // These leave too, but for those that entered the network by this very port. The difference is not worked out:
    // a flood would copy one large set for each of its ports.
    HeaderSet unless_from_here;
  };
  std::vector<Exit> exits;  // by port; no two have the same port, rewrite and chance
  std::vector<std::pair<Ending, HeaderSet>> endings;
  bool copies = false;       // some packet may be in several of these
  bool is_abridged = false;  // some exits stand for several, which write different things
};

struct Sending {
  bool by_chance = false;
  bool is_last = false;  // nothing more will happen to the packets that are sent
};

class CrossingTally {
 public:
  // `input` is the header as it came to the switch.
  CrossingTally(const Fabric::Node& node, const SetHeader& input, bool is_first, PathDetail detail)
      : node_(node), input_(input), is_first_(is_first), detail_(detail) {}

  // A copy of each packet leaves as `sent`, unless it is among `staying`.
  void leave(const Flock& flock, Port port, const SetHeader& sent, Sending how, const HeaderSet& staying = {});
  void note_copies() { copies_ = true; }
  // Whatever the packets have sent does not count.
  void take_back(const Flock& flock);
  // This too takes it back.
  void give_up(const Flock& flock, std::string_view why);
  void drop(const Flock& flock);

  Crossing finish();

 private:
  // A union, which is quickest to make all at once.
  class Sets {
   public:
    void add(HeaderSet packets) { sets_.push_back(std::move(packets)); }
    // `ports` holds at least those of the packets.
    void add_ports_of(const HeaderSet& packets, const HeaderSet& ports);
    HeaderSet take(const HeaderSet& but = {}) { return (HeaderSet::joined(std::move(sets_)) - but) | ports_; }

   private:
    std::vector<HeaderSet> sets_;
    HeaderSet ports_;
  };
  struct Way {
    Port port = 0;
    SetHeader header;
    bool by_chance = false;
    Sets packets, unless_from_here;
  };
  Way& way(Port port, const SetHeader& sent, bool by_chance);
  void drop(const HeaderSet& packets, const HeaderSet& ports, DropCause cause);
  HeaderSet from_port(Port port) const { return input_.where(term(field::kInPort, port)); }

  const Fabric::Node& node_;
  SetHeader input_;
  bool is_first_;
  PathDetail detail_;
  bool copies_ = false;
  std::vector<Way> ways_;
  boost::unordered_flat_map<uint64_t, size_t> way_by_hash_;
  std::map<std::string, Sets, std::less<>> lost_copies_, given_up_;
  std::map<DropCause, Sets> dropped_;
  Sets taken_back_;
};

}  // namespace flowproof::flocking
