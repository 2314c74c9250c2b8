// The running proxy: accepts switches, dials their controller, and joins each pair by a relay.
//
// If either side goes, the other is closed too, so each behaves as it would without us: a switch falls back on its
// fail mode, and a controller sees the switch leave.
#pragma once

#include "io/loop.h"
#include "io/monitor_thread.h"
#include "source/relay.h"

namespace flowproof {

struct ServiceOptions {
  struct Route {
    Address listen;
    Address controller;
  };
  std::vector<Route> routes;
  // Switches to dial, and to stand beside the controller of. Their connections are numbered from 1, in this order.
  std::vector<Address> targets;
  bool outlives_targets = false;  // a target that is lost after it was reached is only logged
  TlsFiles switch_tls;
  TlsFiles controller_tls;
  RelayOptions relay;
  MonitorOptions monitor;
  StampKey key = StampKey::random();
};

struct ServiceHooks {
  // These three are called on the monitor's thread.
  std::function<void(std::vector<Event>)> on_events;
  std::function<bool(Monitor&)> on_step;
  std::function<void(Monitor&)> on_stopping;
  // On the sockets' thread, so it must not take long. Without it, SIGHUP stops the service.
  std::function<void()> on_hangup;
  TaskQueue* tasks = nullptr;
  // On the monitor's thread, right around each step.
  std::function<void(Monitor&)> before_step, after_step;
};

// Runs until a signal, or until `on_step` says so. Throws Error if it cannot start, or loses one of the targets.
void run_service(const ServiceOptions& options, const ServiceHooks& hooks);

}  // namespace flowproof
