#include "host/port_hooks.h"

#include <linux/netlink.h>

#include <system_error>

#include "base/error.h"

namespace flowproof::host {
namespace {

// How long a probe may stay inside a switch after the run that sent it has ended.
constexpr Duration kLeftoverGrace = std::chrono::seconds(1);
// Nothing tells when the last frame for a removed port has left the datapath's queues.
constexpr Duration kShortestRetirement = std::chrono::milliseconds(300);
constexpr Duration kBlindRetirement = std::chrono::seconds(10);
constexpr Duration kBetweenHookAttempts = std::chrono::seconds(1);
// Up to this many devices are rid of their tcx hooks in half a second.
constexpr size_t kFewDevices = 20;

constexpr const char* kIngressQdiscTrouble =
    "it has ingress policing, hardware offload or another ingress queueing discipline. A hook can stand beside those "
    "only on Linux 6.6 and later";

}  // namespace

PortHooks::PortHooks(const HookKey& key, const CatchRing* ring, std::string refusal, bool is_brief)
    : key_(key), ring_(ring), ring_refusal_(std::move(refusal)), is_brief_(is_brief) {}

std::vector<std::pair<Side, const Program*>> PortHooks::parts_of(const Hook& hook) {
  if (hook.role == Role::kInternal) return {{Side::kIngress, &hook.programs->inner()}};
  if (hook.role == Role::kKernelPort) return {{Side::kEgress, &hook.programs->port()}};
  return {{Side::kEgress, &hook.programs->port()}, {Side::kIngress, &hook.programs->drop()}};
}

// Throws Error, and leaves none attached if it does.
void PortHooks::attach_parts(Hook& hook, bool prefers_clsact) {
  const NamespaceVisit visit(hook.table->space());
  std::vector<AttachMethod> methods;
  if (prefers_clsact && hook.allows_clsact && !has_foreign_tcx_program(hook.device, Side::kEgress) &&
      !has_foreign_tcx_program(hook.device, Side::kIngress)) {
    methods.push_back(AttachMethod::kClsact);
  }
  if (can_use_tcx()) methods.push_back(AttachMethod::kTcx);
  if (methods.empty() && hook.allows_clsact) methods.push_back(AttachMethod::kClsact);

  int failure = EBUSY;
  for (const AttachMethod method : methods) {
    hook.method = method;
    try {
      for (const auto& [side, program] : parts_of(hook)) attach(hook.device, side, method, *program);
      if (hook.is_moved && hook.programs->xdp() != nullptr) attach_xdp(hook.device, *hook.programs->xdp());
      return;
    } catch (const std::system_error& error) {
      failure = error.code().value();
      detach_parts(hook);
    }
  }
  if (failure == EBUSY) throw Error(kIngressQdiscTrouble);
  if (failure == EPERM) throw Error(explain_refusal("to attach the hook", failure));
  throw Error(fmt::format("the kernel refuses to attach the hook ({}). See what else is attached to its device",
                          std::generic_category().message(failure)));
}

void PortHooks::detach_parts(const Hook& hook) {
  const NamespaceVisit visit(hook.table->space());
  if (hook.programs->xdp() != nullptr) detach_xdp(hook.device, *hook.programs->xdp());
  for (const auto& [side, program] : parts_of(hook)) detach(hook.device, side, hook.method, *program);
}

std::shared_ptr<HookPrograms> PortHooks::programs_for(const DevicePlace& place) {
  if (ring_ == nullptr) throw Error(ring_refusal_);
  const uint64_t id = place.table->space().id();
  if (!programs_.contains(id)) {
    const NamespaceVisit visit(place.table->space());
    programs_.emplace(id, std::make_shared<HookPrograms>(key_, *ring_, ++last_space_, place.is_moved));
  }
  return programs_.at(id);
}

DeviceState PortHooks::hook_device(const InterfaceConfig& interface, const DevicePlace& place, bool offloads,
                                   Time now) {
  DeviceState state{.is_up = place.device.is_up};
  const NetworkDevice* peer = place.table->find(place.device.peer_index);
  if (peer != nullptr && peer->peer_index == place.device.index) state.peer = peer->name;

  const Role ordinary = interface.is_userspace ? Role::kUserspacePort : Role::kKernelPort;
  Hook wanted{.table = place.table,
              .device = place.device.index,
              .role = interface.kind == InterfaceConfig::Kind::kInternal ? Role::kInternal : ordinary,
              .is_moved = place.is_moved,
              .allows_clsact = place.is_moved || (!interface.is_policed && !offloads)};
  const Key key{place.table->space().id(), place.device.index};
  if (const auto found = hooks_.find(key); found != hooks_.end()) {
    Hook& hook = found->second;
    const bool is_in_the_way = hook.method == AttachMethod::kClsact && !wanted.allows_clsact;
    if (hook.role == wanted.role && !is_in_the_way) {
      hook.allows_clsact = wanted.allows_clsact;
      hook.retired_since.reset();
      state.hook = hook.id;
      return state;
    }
    const NamespaceVisit visit(place.table->space());
    detach_parts(hook);
    hooks_.erase(found);
    // The switch may already have failed to set its policer up.
    if (is_in_the_way) announce_device(place.device.index);
  }

  Refusal& refusal = refusals_[key];
  if (now >= refusal.retry) {
    try {
      wanted.programs = programs_for(place);
      attach_parts(wanted, prefers_clsact_);
      state.hook = wanted.id = ++last_id_;
      hooks_[key] = std::move(wanted);
      refusals_.erase(key);
      return state;
    } catch (const Error& error) {
      const NamespaceVisit visit(place.table->space());
      // If it has just gone, the news of that is on its way.
      if (!read_device(place.device.index)) return {.trouble = "its device has gone", .is_absent = !interface.number};
      refusal = {error.what(), now + kBetweenHookAttempts};
    }
  }
  state.trouble = refusal.why;
  return state;
}

// A new hook takes a leftover's place, which is instant, whereas a second program on a device waits some 10 ms. So the
// leftovers must have done their work by then.
void PortHooks::let_old_probes_land(const std::map<std::string, DevicePlace>& places) const {
  for (const auto& [name, place] : places) {
    if (!place.table) continue;
    const NamespaceVisit visit(place.table->space());
    if (has_leftovers(place.device.index)) return std::this_thread::sleep_for(kLeftoverGrace);
  }
}

std::map<std::string, DeviceState> PortHooks::update(const SwitchConfig& config,
                                                     const std::map<std::string, DevicePlace>& places, Time now) {
  if (ring_ != nullptr && last_id_ == kNoHook && refusals_.empty()) let_old_probes_land(places);
  prefers_clsact_ = is_brief_ && places.size() > kFewDevices;
  std::erase_if(hooks_, [](const auto& entry) { return entry.second.table->find(entry.second.device) == nullptr; });

  std::map<std::string, DeviceState> states;
  std::set<Key> wanted;
  for (const auto& [name, bridge] : config.bridges) {
    for (const InterfaceConfig& interface : bridge.interfaces) {
      const auto found = places.find(interface.name);
      if (found == places.end()) continue;
      const DevicePlace& place = found->second;
      states[interface.name] = place.table ? hook_device(interface, place, config.offloads, now)
                                           : DeviceState{.trouble = place.trouble, .is_absent = place.is_absent};
      if (place.table) wanted.emplace(place.table->space().id(), place.device.index);
    }
  }
  for (auto& [key, hook] : hooks_) {
    if (!wanted.contains(key) && !hook.retired_since) hook.retired_since = now;
  }
  std::erase_if(refusals_, [&](const auto& entry) { return !wanted.contains(entry.first); });
  // Their sockets would keep a namespace alive.
  std::erase_if(programs_, [&](const auto& entry) {
    const auto has_some = [&](const auto& by_device) {
      const auto next = by_device.lower_bound({entry.first, 0});
      return next != by_device.end() && next->first.first == entry.first;
    };
    return !has_some(hooks_) && !has_some(refusals_);
  });
  return states;
}

std::vector<OpenHook> PortHooks::open_hooks() const {
  std::vector<OpenHook> open;
  open.reserve(hooks_.size());
  for (const auto& [key, hook] : hooks_)
    open.push_back(
        {hook.id, hook.device, hook.programs, hook.role == Role::kInternal, hook.role == Role::kUserspacePort});
  return open;
}

bool PortHooks::is_sound(const Hook& hook) {
  const NamespaceVisit visit(hook.table->space());
  if (hook.is_moved && hook.programs->xdp() != nullptr) {
    // It does no harm while probes are out, and the kernel sends no news of a free place on a device that is down.
    attach_xdp(hook.device, *hook.programs->xdp());
  }
  return std::ranges::all_of(parts_of(hook), [&](const auto& part) {
    return standing_of(hook.device, part.first, hook.method, *part.second) == Standing::kFirst;
  });
}

bool PortHooks::needs_mending() const {
  return !std::ranges::all_of(hooks_, [](const auto& entry) { return is_sound(entry.second); });
}

void PortHooks::mend() {
  for (auto entry = hooks_.begin(); entry != hooks_.end();) {
    Hook& hook = entry->second;
    try {
      if (!is_sound(hook)) {
        detach_parts(hook);
        attach_parts(hook, prefers_clsact_);
      }
      ++entry;
    } catch (const Error&) {
      entry = hooks_.erase(entry);
    }
  }
}

bool PortHooks::is_held_by_switch(const Hook& hook, Time now) {
  if (now < hook.retired_since.value_or(now) + kShortestRetirement) return true;
  const NetworkDevice* device = hook.table->find(hook.device);
  if (device == nullptr) return false;
  if (hook.role == Role::kKernelPort) return device->is_in_kernel_datapath;
  if (hook.role == Role::kUserspacePort) {
    const NamespaceVisit visit(hook.table->space());
    Netlink diagnostics(NETLINK_SOCK_DIAG);
    if (const auto sockets = list_switch_sockets(diagnostics)) return sockets->contains(hook.device);
  }
  // The switch deletes an internal port's device, unless it is we who keep a guest's namespace alive.
  if (hook.is_moved && !all_namespaces().contains(hook.table->space().id())) return false;
  return hook.role == Role::kInternal || now < hook.retired_since.value_or(now) + kBlindRetirement;
}

bool PortHooks::has_chores(Time now) const {
  const auto is_due = [&](const auto& entry) { return ring_ != nullptr && now >= entry.second.retry; };
  const auto has_left = [&](const auto& entry) { return !is_held_by_switch(entry.second, now); };
  return std::ranges::any_of(refusals_, is_due) || std::ranges::any_of(hooks_, has_left);
}

void PortHooks::tidy(Time now) {
  const Time deadline = std::chrono::steady_clock::now() + std::chrono::milliseconds(100);
  std::erase_if(hooks_, [&](const auto& entry) {
    if (std::chrono::steady_clock::now() > deadline || is_held_by_switch(entry.second, now)) return false;
    detach_parts(entry.second);
    return true;
  });
}

void PortHooks::clear_leftovers_once() {
  for (auto& [key, hook] : hooks_) {
    if (std::exchange(hook.is_swept, true)) continue;
    const NamespaceVisit visit(hook.table->space());
    clear_leftovers(hook.device);
  }
}

void PortHooks::remove_all() {
  for (auto& [key, hook] : hooks_) {
    const NamespaceVisit visit(hook.table->space());
    detach_parts(hook);
    clear_leftovers(hook.device);
  }
  hooks_.clear();
}

// There they are leftovers, as our claim to them holds only in the namespace that they have left.
void unhook_emigrants(const std::vector<ForeignDevice>& devices) {
  for (const ForeignDevice& one : devices) {
    try {
      const NetworkNamespace space(one.namespace_path);
      const NamespaceVisit visit(space);
      clear_leftovers(one.device.index);
    } catch (const Error&) {
      continue;  // the namespace has just ended
    }
  }
}

}  // namespace flowproof::host
