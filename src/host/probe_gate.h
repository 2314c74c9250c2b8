// Where the thread that follows the switch meets the thread that sends probes. A probe gets through only while the
// bridges that the sender last took are the whole truth, as far as this machine has told it.
#pragma once

#include <mutex>

#include "host/port_hooks.h"

namespace flowproof::host {

class ProbeGate {
 public:
  // `news` is readable while the database or the kernel has something to say that nobody has read. `ring` may be null.
  ProbeGate(const HookKey& key, CatchRing* ring, int news);

  // For the follower. It closes the gate before it reads any news. Once close() returns, no send is under way.
  void close();
  void open(Time not_before);
  // Returns whether the bridges have changed.
  bool publish(std::vector<LocalBridge> bridges, const std::vector<OpenHook>& hooks);
  void count_loss_everywhere();

  // For the sender; see LocalSwitches.
  std::optional<std::vector<LocalBridge>> take_bridges();
  void inject(std::span<const Injection> injections);
  std::vector<HookCatch> take_catches();
  std::vector<PortLoad> loads();

 private:
  struct Entry {
    OpenHook hook;
    bool is_listed = false;  // otherwise its port is coming or going
    uint64_t drops = 0;
    // Of the switch's sockets on the device, summed, at the last look.
    uint64_t socket_inodes = 0;
    uint32_t socket_drops = 0;
    bool has_backlog = false;
    bool is_unread = false;  // the switch has no socket on it, as when a device was made anew under its old name
  };

  bool is_passable() const;
  bool ends_in_key(ByteView frame) const;
  void look_at_switch_sockets();

  const HookKey key_;
  CatchRing* const ring_;
  const int news_;
  const Descriptor backlog_counters_;

  std::mutex mutex_;
  Time opens_at_ = Time::max();
  std::vector<LocalBridge> bridges_;
  bool has_news_ = true;
  std::map<HookId, Entry> entries_;
  std::map<DeviceKey, HookId> by_device_;
  uint64_t backlog_drops_ = 0;
  uint64_t losses_everywhere_ = 0;
};

}  // namespace flowproof::host
