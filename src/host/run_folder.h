// Finds Open vSwitch by the sockets in its run folder, as its own tools do.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "base/descriptor.h"
#include "host/ovsdb_session.h"

namespace flowproof::host {

// OVS_RUNDIR, or else /var/run/openvswitch.
std::string find_run_folder();

struct SwitchProcess {
  bool is_running = false;
  pid_t id = 0;                // 0 if we cannot tell
  std::string control_socket;  // empty if there is none that we may use
  bool operator==(const SwitchProcess&) const = default;
};

// Never waits. `bridges` are tried if there is no control socket, unless `last` still holds.
SwitchProcess find_switch_process(const std::string& folder, const std::vector<std::string>& bridges,
                                  const SwitchProcess& last);

// One connection to the database in the run folder. It never waits.
class DatabaseConnection {
 public:
  // Throws Error.
  explicit DatabaseConnection(const std::string& folder);

  int descriptor() const { return socket_.get(); }
  // Reads what has come, and answers it. Throws Error when the connection is of no more use.
  void exchange();
  OvsdbSession& session() { return session_; }

 private:
  [[noreturn]] void fail(const std::string& why) const;

  std::string path_;
  Descriptor socket_;
  OvsdbSession session_;
};

}  // namespace flowproof::host
