// Keeps a hook on each port's device. A hook comes off only when the switch can no longer send to the device.
#pragma once

#include "host/describe_bridges.h"
#include "host/device_finder.h"
#include "host/hook_programs.h"

namespace flowproof::host {

// A hook that is attached, as the thread that sends probes needs it.
struct OpenHook {
  HookId id = kNoHook;
  int device = 0;
  std::shared_ptr<HookPrograms> programs;
  bool is_internal = false;
  bool has_switch_socket = false;  // a userspace datapath reads the device through a packet socket
};

// No probe may be sent during a call of a method that is not const.
class PortHooks {
 public:
  // `ring` is null if the kernel has refused it, and `refusal` then says why. See LocalOptions for `is_brief`.
  PortHooks(const HookKey& key, const CatchRing* ring, std::string refusal, bool is_brief);

  // Hooks the devices in `places`, and starts to retire the other hooks. Returns the devices' states, by interface.
  std::map<std::string, DeviceState> update(const SwitchConfig& config,
                                            const std::map<std::string, DevicePlace>& places, Time now);
  std::vector<OpenHook> open_hooks() const;

  // Whether some hook is missing, or is not the first on its device.
  bool needs_mending() const;
  // The next update() hooks again what could not be mended.
  void mend();
  // Whether tidy() has something to take off, or update() something to try again.
  bool has_chores(Time now) const;
  // Takes off the hooks of ports that have left their bridges; a few at a time, as each may take 20 ms.
  void tidy(Time now);
  // What killed runs have left on the hooked devices. It need not stop the probes.
  void clear_leftovers_once();
  void remove_all();

 private:
  enum class Role : uint8_t { kKernelPort, kUserspacePort, kInternal };
  using Key = std::pair<uint64_t, int>;  // namespace and device

  struct Hook {
    HookId id = kNoHook;
    std::shared_ptr<DeviceTable> table;
    int device = 0;
    std::shared_ptr<HookPrograms> programs;
    Role role = Role::kKernelPort;
    bool is_moved = false;
    bool allows_clsact = true;
    AttachMethod method = AttachMethod::kTcx;
    bool is_swept = false;
    std::optional<Time> retired_since;
  };
  struct Refusal {
    std::string why;
    Time retry;
  };

  static std::vector<std::pair<Side, const Program*>> parts_of(const Hook& hook);
  static void attach_parts(Hook& hook, bool prefers_clsact);
  static void detach_parts(const Hook& hook);
  static bool is_sound(const Hook& hook);
  static bool is_held_by_switch(const Hook& hook, Time now);

  std::shared_ptr<HookPrograms> programs_for(const DevicePlace& place);
  DeviceState hook_device(const InterfaceConfig& interface, const DevicePlace& place, bool offloads, Time now);
  void let_old_probes_land(const std::map<std::string, DevicePlace>& places) const;

  HookKey key_;
  const CatchRing* ring_;
  std::string ring_refusal_;
  bool is_brief_;
  bool prefers_clsact_ = false;
  std::map<uint64_t, std::shared_ptr<HookPrograms>> programs_;  // by namespace
  std::map<Key, Hook> hooks_;
  std::map<Key, Refusal> refusals_;
  HookId last_id_ = kNoHook;
  uint32_t last_space_ = 0;
};

// Takes our hooks off devices that have carried them into another namespace.
void unhook_emigrants(const std::vector<ForeignDevice>& devices);

}  // namespace flowproof::host
