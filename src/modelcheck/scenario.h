// What is checked: the network, what its hosts do, what may go wrong in it, and what must hold.
#pragma once

#include <array>
#include <bitset>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "model/topology.h"

namespace flowproof::check {

// The number of an interned value.
using Id = uint32_t;
using Place = Topology::End;

// The reduction keeps a set of controller, switches and hosts in one word.
constexpr size_t kMaxSwitches = 40;
constexpr size_t kMaxHosts = 23;
// A packet's serial number holds its host and its count in the 16 bits of an IPv4 identification.
constexpr size_t kMaxPacketsPerHost = 255;

// A packet that a host sends of its own accord.
struct Outgoing {
  Bytes frame;
  bool owed = false;  // the network must deliver it; of an ARP request, it must deliver an answer
  uint8_t needs = 0;  // it waits until the host has had this many answers

  auto operator<=>(const Outgoing&) const = default;
};

struct Host {
  std::string name;
  uint64_t mac = 0;
  uint32_t ip = 0;
  std::vector<Place> places;  // where it starts, then where it moves
  std::vector<Outgoing> script;
  uint8_t discovered = 0;  // after its script, it sends this many packets that the controller's code suggests
  uint8_t burst = 0;       // how many of its packets may be unanswered; 0 for any number
  bool answers = true;
  bool resolves = false;  // it takes destination MAC addresses from ARP replies
};

enum class Property : uint8_t {
  kNoForwardingLoops,
  kNoBlackHoles,
  kNoBlackHolesMobile,
  kWaitPathSetup,
  kNoControllerInvolved,
  kNoForgottenPackets,
};
constexpr std::array<std::string_view, 6> kPropertyNames{"no-forwarding-loops",    "no-black-holes",
                                                         "no-black-holes-mobile",  "wait-path-setup",
                                                         "no-controller-involved", "no-forgotten-packets"};

// How often each mishap may strike in one run.
struct Mishaps {
  uint8_t losses = 0;
  uint8_t duplicates = 0;
  uint8_t reorders = 0;
  uint8_t link_failures = 0;
  uint8_t expiries = 0;

  auto operator<=>(const Mishaps&) const = default;
};

struct Scenario {
  Topology topology;
  std::vector<Host> hosts;
  uint8_t version = 4;  // of OpenFlow, as on the wire: 1 or 4
  bool buffers = true;
  Mishaps mishaps;
  bool expires_in_flight = false;  // otherwise rules expire only while the network is quiet
  std::bitset<kPropertyNames.size()> properties;

  bool checks(Property property) const { return properties[static_cast<size_t>(property)]; }
  bool checks_delivery() const { return checks(Property::kNoBlackHoles) || checks(Property::kNoBlackHolesMobile); }
};

}  // namespace flowproof::check
