// Which word of a state holds which component or channel.
#pragma once

#include "modelcheck/catalog.h"

namespace flowproof::check {

using Slot = uint32_t;
using State = boost::container::small_vector<Id, 32>;
// Bit 0 is the controller; then come the switches, and then the hosts.
using Actors = uint64_t;

struct Layout {
  struct Channel {
    enum class Kind : uint8_t { kEvents, kCommands, kPort, kInbox };
    Kind kind = Kind::kEvents;
    Slot slot = 0;
    uint32_t node = 0;  // the host of an inbox, else the switch
    Port port = 0;
    Actors reader = 0;
    Actors writers = 0;
  };
  struct Switch {
    Slot state = 0;
    Slot events = 0;
    Slot commands = 0;
    std::map<Port, Slot> ports;   // what is on its way into each
    std::map<Port, Place> peers;  // of the ports that have links
  };
  struct HostSlots {
    Slot state = 0;
    Slot inbox = 0;
  };
  static constexpr Slot kController = 0;
  static constexpr Slot kLedger = 1;
  static constexpr Slot kWatcher = 2;
  static constexpr Actors kControllerActor = 1;

  // Throws Error for a scenario that is too large or uses a port twice.
  explicit Layout(const Scenario& scenario);

  static Actors switch_actor(size_t node) { return Actors{2} << node; }
  Actors host_actor(size_t host) const { return Actors{2} << (switches.size() + host); }
  Slot slot_of(Place place) const { return switches[place.node].ports.at(place.port); }

  size_t size = 3;
  std::vector<Switch> switches;
  std::vector<HostSlots> hosts;
  std::vector<Channel> channels;  // commands first, then events, so that the first busy one is the least delayed
};

// What the steps of all components work with.
struct World {
  explicit World(Scenario given) : scenario(std::move(given)), layout(scenario) {}

  const Scenario scenario;
  const Layout layout;
  Catalog catalog;
};

}  // namespace flowproof::check
