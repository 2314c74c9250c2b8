// This machine's bridges and the hooks on their ports, as plain values. The host layer makes them.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/time.h"
#include "model/field.h"

namespace flowproof {

// Names one hooked device. It is never used again for another.
using HookId = uint32_t;
constexpr HookId kNoHook = 0;

// A local probe ends in 24 bytes: the time of sending, then this key. The time is in nanoseconds of the steady clock,
// big-endian. With kWakesUs set in it, the probe's return ends the monitor's sleep.
using HookKey = std::array<uint8_t, 16>;
constexpr uint64_t kWakesUs = uint64_t{1} << 63;
// The hooks look no further at a frame longer than this. It leaves room for a tunnel's headers around a probe.
constexpr size_t kLongestHookedFrame = 640;

struct LocalPort {
  enum class Kind : uint8_t { kDevice, kPatch, kTunnel };

  Port number = 0;
  std::string name;
  Kind kind = Kind::kDevice;
  HookId hook = kNoHook;
  std::string trouble;        // why it has no hook. Empty for a patch port, and for a tunnel that hooks stand behind
  bool is_up = false;         // what the switch sends to it comes to its hook
  bool takes_probes = false;  // the switch treats a frame from it as the rules say: no setting drops or diverts it
  bool is_mirror = false;     // it gets copies that no rule sent
  std::string peer_bridge;    // if it is cabled to a port of this machine, by a veth pair or a dummy's socket
  Port peer_port = 0;
  bool operator==(const LocalPort&) const = default;
};

struct LocalBridge {
  std::string name;
  uint64_t datapath_id = 0;
  std::string socket;      // the path of its OpenFlow management socket
  bool is_watched = true;  // false: it is listed only because a probe could stray into it
  std::vector<LocalPort> ports;
  // Why a probe could leave the machine, or reach a guest: a port without a hook, here or where a patch port or a
  // tunnel leads. It names the port and what is missing. Empty if every way out is hooked.
  std::string exposure;
  // Why, for now, the bridge does not forward by its rules alone: it is failing open, say. Empty if it does.
  std::string bypass;
  bool misses_reach_controller = false;
  bool runs_link_protocols = false;  // STP, LACP, CFM, BFD or LLDP: it takes their frames before any table
  bool operator==(const LocalBridge&) const = default;
};

// A frame for the switch to receive on a port.
struct Injection {
  HookId hook = kNoHook;
  Bytes frame;
};

// A probe that the switch sent to a port, and that its hook took out.
struct HookCatch {
  HookId hook = kNoHook;
  Time time;
  Bytes frame;
};

// The way from a hook into the switch.
struct PortLoad {
  HookId hook = kNoHook;
  // Goes up whenever a frame from this port, or any report of a hook, may have been lost outside the rules.
  uint64_t drops = 0;
  bool has_backlog = false;  // frames are waiting for the switch to read them
  uint64_t overflows = 0;    // changes when the switch has had no time for a frame
};

}  // namespace flowproof
