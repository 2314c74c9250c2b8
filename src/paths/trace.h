// Follows one packet through a network with the plain interpreter: the twin that the path table is tested against.
#pragma once

#include <functional>

#include "model/interpreter.h"
#include "paths/fabric.h"

namespace flowproof {

// What one switch does with one packet.
struct Passage {
  struct Exit {
    Port port = 0;
    Header header;
    bool by_chance = false;
  };
  std::vector<Exit> exits;
  std::vector<Ending> endings;  // other than by an exit
  std::vector<Step> steps;
};
Passage passage_of(const Fabric::Node& node, const Run& run, const Header& packet);

// The packet as the switch at the far end of a link gets it.
Header across_link(const Header& sent, Port in_port);

struct Trace {
  struct Visit : Hop {
    std::vector<Step> steps;
  };
  struct Way {
    std::vector<Visit> hops;
    Ending ending;
    Header packet;  // at the end
    bool by_chance = false;
  };
  std::vector<Way> ways;  // one for each copy, and for each choice of a select group
  bool complete = true;   // false if there are more than kMaxWays

  static constexpr size_t kMaxWays = 4096;
};

// A packet loops if it comes to the same port twice with the same header, its time to live aside.
Trace trace(const Fabric& fabric, size_t node, const Header& packet);
// The same, with another interpreter.
using Interpret = std::function<Run(const Pipeline&, const Header&)>;
Trace trace(const Fabric& fabric, size_t node, const Header& packet, const Interpret& run);

}  // namespace flowproof
