// Puts together what the database, the kernel and the switch say. It errs towards calling a bridge exposed.
#pragma once

#include "host/switch_config.h"
#include "network/local_bridge.h"

namespace flowproof::host {

struct DeviceState {
  HookId hook = kNoHook;
  std::string trouble;     // why it has no hook
  bool is_absent = false;  // there is no such device, so nothing can leave by it
  bool is_up = false;
  std::string peer;  // the other end of its veth pair, if that is in the same namespace
};

// What only ovs-vswitchd knows of a bridge. Null until it has said.
struct BridgeAnswers {
  std::optional<bool> sends_misses;
  std::optional<bool> fails_open;
  bool operator==(const BridgeAnswers&) const = default;
};

struct HostFindings {
  std::string run_folder;
  std::map<std::string, DeviceState> devices;    // by interface
  std::map<std::string, BridgeAnswers> answers;  // by bridge
  std::string outage;                            // why no bridge can be trusted to follow its rules
};

// In the order of their names. `watched` is empty for all.
std::vector<LocalBridge> describe_bridges(const SwitchConfig& config, const std::vector<std::string>& watched,
                                          const HostFindings& findings);

}  // namespace flowproof::host
