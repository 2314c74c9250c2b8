// Hooks on this machine's ports put each probe in as if a guest had sent it, and take every copy out before a guest
// gets it. The switch gets no rule, and no header value is reserved: a probe is known by the key that it ends in.
//
// It offers no vantage while any way out of the bridge lacks a hook. So a probe reaches no guest, whatever the rules
// do.
//
// A probe that is not seen may have been dropped before the switch read it. So its controls first wait until the port's
// queue is empty, and fail if that queue has lost any frame meanwhile. Then the switch sends a packet to each port that
// the probe should have left by.
#pragma once

#include "route/probe_sender.h"

namespace flowproof {

class LocalRoute final : public ProbeRoute {
 public:
  LocalRoute(Network& network, ProbeSender& sender, const HookKey& key)
      : network_(network), sender_(sender), key_(key) {}

  // What the owner of the hooks does around each step. It gives all that was caught before the step, and afterwards
  // takes the frames, and then gives the loads if they are wanted.
  void set_hooks(const std::vector<LocalBridge>& bridges);
  void take_catch(const HookCatch& caught);
  std::vector<Injection> take_injections() { return std::exchange(injections_, {}); }
  bool wants_loads();
  void take_loads(const std::vector<PortLoad>& loads);
  void tick();

  Traits traits() const override;
  std::vector<Vantage> vantages(const Switch& at) const override;
  bool may_send(const Switch& at, const Header& packet) const override;
  bool passes_cache(const Switch& /*at*/, Port /*in_port*/) const override { return true; }
  Duration patience(const Switch& at, Port /*in_port*/) const override { return at.round_trip.patience(); }
  void inject(Switch& at, const ProbeRequest& request, uint64_t serial) override;
  void send_controls(Switch& at, const ProbeRequest& request, Controls controls) override;

 private:
  struct Hooked {
    DatapathId bridge = 0;
    Port port = 0;
    bool is_mirror = false;
    std::optional<uint64_t> drops;  // at the last look
    uint64_t overflows = 0;
  };
  struct Check {
    Switch* at = nullptr;
    Port in_port = 0;
    HookId hook = kNoHook;
    std::optional<uint64_t> drops;  // before the probe
    unsigned looks = 0;
    size_t exits_out = 0;
    bool failed = false;
    Controls controls;
  };
  using SharedCheck = std::shared_ptr<Check>;

  bool leaves_no_trace(const Switch& at, const Run& run) const;
  bool is_harmless_beyond(const Switch& from, Header packet) const;
  Bytes frame_of(const Header& packet, uint64_t serial, bool is_urgent);
  void ping(Switch& at, Port port, std::function<void(bool)> then);
  void await_queue(const SharedCheck& check);
  void try_exits(const SharedCheck& check);
  void note_overload(bool loses_frames);

  Network& network_;
  ProbeSender& sender_;
  HookKey key_;
  std::map<HookId, Hooked> hooks_;
  std::vector<Injection> injections_;
  std::vector<SharedCheck> awaiting_loads_;
  Time next_loads_;
  Time next_heartbeat_;
  Time overloaded_since_, last_loss_;
};

// Whether each of the bridge's ports is known to have a hook, or to need none.
bool is_fully_hooked(const Switch& at);

}  // namespace flowproof
