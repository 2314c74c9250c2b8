// Joins a monitor to this machine's bridges and the hooks on their ports.
#pragma once

#include "host/local_switches.h"
#include "io/service.h"

namespace flowproof {

class LocalMachine {
 public:
  // Hooks the ports. Throws Error. `tasks` must be the queue of the monitor that it is to serve.
  LocalMachine(const host::LocalOptions& options, const StampKey& key, TaskQueue& tasks);
  LocalMachine(const LocalMachine&) = delete;
  LocalMachine& operator=(const LocalMachine&) = delete;
  // The hooks stay if a probe may still be inside a switch.
  ~LocalMachine();

  // Fills in the hooks that run around each step.
  void serve(ServiceHooks& hooks);
  std::string control_socket() const { return switches_.control_socket(); }

 private:
  void before_step(Monitor& monitor);
  void after_step(Monitor& monitor);

  host::LocalSwitches switches_;
  bool is_drained_ = true;
};

}  // namespace flowproof
