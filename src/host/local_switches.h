// This machine's Open vSwitch, with a hook on each port of its bridges. A thread of its own follows the bridges and
// ports as they come and go. The methods are for one other thread.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "network/local_bridge.h"

namespace flowproof::host {

struct LocalOptions {
  std::vector<std::string> bridges;  // empty for all
  bool outlives_switch = false;      // Open vSwitch and the named bridges may be absent, or come later
  // A run of a few seconds. Taking a tcx hook off costs some 10 ms, so with many ports it uses clsact where it can.
  // Until it ends, programs other than Open vSwitch then cannot add an ingress queueing discipline to those ports.
  bool is_brief = false;
};

class LocalSwitches {
 public:
  // Returns once the ports are hooked, or known not to be hookable. Throws Error if it finds no Open vSwitch, or not
  // one of the named bridges. Any thread may call `wake`: the bridges have changed, or an urgent probe is back.
  LocalSwitches(const LocalOptions& options, const HookKey& key, std::function<void()> wake);
  LocalSwitches(const LocalSwitches&) = delete;
  LocalSwitches& operator=(const LocalSwitches&) = delete;
  // Takes the hooks off, unless leave_hooks() was called.
  ~LocalSwitches();

  // Null if nothing has changed since the last call.
  std::optional<std::vector<LocalBridge>> take_bridges();
  // Never blocks. While a port may be coming that take_bridges() has not told of, the frames count as drops instead.
  void inject(std::span<const Injection> injections);
  std::vector<HookCatch> take_catches();
  // Of every hooked port, now.
  std::vector<PortLoad> loads();
  // For when a probe may still be inside a switch. The hooks go on dropping probes until the next run clears them.
  void leave_hooks();

  // The path of ovs-vswitchd's control socket; empty if there is none. For any thread.
  std::string control_socket() const;

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace flowproof::host
