#include "host/run_folder.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "base/text.h"

namespace flowproof::host {
namespace {

int new_unix_socket() { return socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0); }

// Returns 0 or an errno value.
int connect_to_path(const Descriptor& socket, const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  // A path that is too long for an address is reached through a descriptor.
  const Descriptor file(open(path.c_str(), O_PATH | O_CLOEXEC));
  if (!file) return errno;
  const std::string name = path.size() < sizeof address.sun_path ? path : fmt::format("/proc/self/fd/{}", file.get());
  name.copy(address.sun_path, sizeof address.sun_path - 1);
  return connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0 ? 0 : errno;
}

// A process that refuses us, or is too busy for us, is taken to be running.
SwitchProcess listener_at(const std::string& path) {
  const Descriptor socket(new_unix_socket());
  const int failure = connect_to_path(socket, path);
  if (failure != 0) return {.is_running = failure == EACCES || failure == EAGAIN};
  ucred peer{};
  socklen_t size = sizeof peer;
  getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size);
  return {.is_running = true, .id = peer.pid, .control_socket = path};
}

std::vector<std::string> control_socket_candidates(const std::string& folder) {
  std::vector<std::string> paths;
  if (long id = 0; std::ifstream(folder + "/ovs-vswitchd.pid") >> id)
    paths.push_back(fmt::format("{}/ovs-vswitchd.{}.ctl", folder, id));
  std::error_code error;
  for (std::filesystem::directory_iterator entry(folder, error), end; !error && entry != end; entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (name.starts_with("ovs-vswitchd") && name.ends_with(".ctl")) paths.push_back(entry->path());
  }
  return paths;
}

}  // namespace

std::string find_run_folder() {
  const char* given = std::getenv("OVS_RUNDIR");
  return given != nullptr && *given != '\0' ? given : "/var/run/openvswitch";
}

SwitchProcess find_switch_process(const std::string& folder, const std::vector<std::string>& bridges,
                                  const SwitchProcess& last) {
  bool is_running = false;
  for (const std::string& path : control_socket_candidates(folder)) {
    SwitchProcess process = listener_at(path);
    if (!process.control_socket.empty()) return process;
    is_running |= process.is_running;
  }
  // The switch takes each knock on a bridge's socket for an OpenFlow connection, so there are as few as can be.
  const bool is_last_alive = last.id != 0 && (kill(last.id, 0) == 0 || errno == EPERM);
  if (is_last_alive && (is_running || last.control_socket.empty())) return last;
  for (const std::string& bridge : bridges) {
    const SwitchProcess process = listener_at(fmt::format("{}/{}.mgmt", folder, bridge));
    if (process.is_running) return {.is_running = true, .id = process.id};
  }
  return {.is_running = is_running};
}

DatabaseConnection::DatabaseConnection(const std::string& folder)
    : path_(folder + "/db.sock"), socket_(new_unix_socket()) {
  const int failure = connect_to_path(socket_, path_);
  if (failure != 0) {
    fail(std::generic_category().message(failure) +
         (failure == EACCES ? ". Run as root, or in the group that owns this socket"
                            : ". Start Open vSwitch, or set OVS_RUNDIR to the folder that holds its sockets"));
  }
  exchange();
}

void DatabaseConnection::fail(const std::string& why) const {
  throw Error(fmt::format("cannot read Open vSwitch's database at {}: {}", printable(path_), why));
}

void DatabaseConnection::exchange() {
  // A peer that never pauses must not keep us from everything else.
  constexpr int kMostReads = 64;
  std::array<char, 65536> buffer;
  for (int reads = 0; reads < kMostReads; ++reads) {
    const std::string output = session_.take_output();
    // What we send is so little that only a peer that has stopped reading can fill the socket.
    if (!output.empty() &&
        send(socket_.get(), output.data(), output.size(), MSG_NOSIGNAL) != static_cast<ssize_t>(output.size())) {
      fail("it takes no requests");
    }
    if (reads == kMostReads - 1) return;
    const ssize_t size = recv(socket_.get(), buffer.data(), buffer.size(), 0);
    if (size < 0 && errno == EAGAIN) return;
    if (size <= 0) fail("the connection was closed");
    if (!session_.receive({buffer.data(), static_cast<size_t>(size)})) fail("its answer makes no sense");
  }
}

}  // namespace flowproof::host
