#include "daemon/local_machine.h"

#include "io/log.h"

namespace flowproof {

LocalMachine::LocalMachine(const host::LocalOptions& options, const StampKey& key, TaskQueue& tasks)
    : switches_(options, key.hook_key, [&tasks] { tasks.post([](Monitor&) {}, 0, TaskQueue::Turn::kBeforeStep); }) {}

LocalMachine::~LocalMachine() {
  if (is_drained_) return;
  log_warning("a probe may still be inside the switch, so the hooks stay to drop it; the next run takes them off");
  switches_.leave_hooks();
}

void LocalMachine::serve(ServiceHooks& hooks) {
  hooks.before_step = [this](Monitor& monitor) { before_step(monitor); };
  hooks.after_step = [this](Monitor& monitor) { after_step(monitor); };
}

void LocalMachine::before_step(Monitor& monitor) {
  // First, while each catch is still known by the port that it was made at.
  for (const HookCatch& caught : switches_.take_catches()) monitor.local_route().take_catch(caught);
  if (auto bridges = switches_.take_bridges()) monitor.take_bridges(std::move(*bridges));
}

void LocalMachine::after_step(Monitor& monitor) {
  LocalRoute& route = monitor.local_route();
  if (const std::vector<Injection> injections = route.take_injections(); !injections.empty()) {
    is_drained_ = false;
    switches_.inject(injections);
  }
  if (route.wants_loads()) route.take_loads(switches_.loads());
  is_drained_ |= monitor.has_drained();
}

}  // namespace flowproof
