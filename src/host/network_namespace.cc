#include "host/network_namespace.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/stat.h>

#include <filesystem>

#include "base/error.h"
#include "base/text.h"

namespace flowproof::host {

NetworkNamespace::NetworkNamespace(const std::string& path) : file_(open(path.c_str(), O_RDONLY | O_CLOEXEC)) {
  struct stat status{};
  if (!file_ || fstat(file_.get(), &status) != 0)
    throw Error(fmt::format("{}: {}", printable(path), std::generic_category().message(errno)));
  id_ = status.st_ino;
}

NamespaceVisit::NamespaceVisit(const NetworkNamespace& target) {
  if (namespace_id(kOwnNamespace) == target.id()) return;
  origin_.emplace(kOwnNamespace);
  // The way back is tried first, so that the thread cannot be stranded.
  if (setns(origin_->descriptor(), CLONE_NEWNET) != 0 || setns(target.descriptor(), CLONE_NEWNET) != 0)
    throw Error("cannot enter the network namespace: " + std::generic_category().message(errno));
}

NamespaceVisit::~NamespaceVisit() {
  if (origin_) setns(origin_->descriptor(), CLONE_NEWNET);
}

uint64_t namespace_id(const std::string& path) {
  struct stat status{};
  return stat(path.c_str(), &status) == 0 ? status.st_ino : 0;
}

std::map<uint64_t, std::string> all_namespaces() {
  std::map<uint64_t, std::string> paths;
  for (const std::string_view folder : {"/run/netns", "/run/docker/netns", "/proc"}) {
    std::error_code error;
    for (std::filesystem::directory_iterator entry(folder, error), end; !error && entry != end;
         entry.increment(error)) {
      if (folder == "/proc" && !parse_number(entry->path().filename().string())) continue;
      const std::string path = folder == "/proc" ? entry->path() / "ns/net" : entry->path();
      if (const uint64_t id = namespace_id(path)) paths.emplace(id, path);
    }
  }
  return paths;
}

// Each namespace has its own files under net/, which anyone may look at.
std::optional<bool> shares_our_namespace(pid_t process) {
  const uint64_t theirs = namespace_id(fmt::format("/proc/{}/net/dev", process));
  const uint64_t ours = namespace_id("/proc/thread-self/net/dev");
  if (theirs == 0 || ours == 0) return std::nullopt;
  return theirs == ours;
}

}  // namespace flowproof::host
