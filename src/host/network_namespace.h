#pragma once

#include <sys/types.h>

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "base/descriptor.h"

namespace flowproof::host {

constexpr const char* kOwnNamespace = "/proc/thread-self/ns/net";

// A network namespace, which lives at least as long as this does.
class NetworkNamespace {
 public:
  // Throws Error.
  explicit NetworkNamespace(const std::string& path);

  uint64_t id() const { return id_; }
  int descriptor() const { return file_.get(); }

 private:
  Descriptor file_;
  uint64_t id_ = 0;
};

// Keeps the calling thread in a namespace. To visit the one that it is in needs no privilege.
class NamespaceVisit {
 public:
  // Throws Error.
  explicit NamespaceVisit(const NetworkNamespace& target);
  NamespaceVisit(const NamespaceVisit&) = delete;
  NamespaceVisit& operator=(const NamespaceVisit&) = delete;
  ~NamespaceVisit();

 private:
  std::optional<NetworkNamespace> origin_;
};

// 0 if there is none at `path`, or we may not look.
uint64_t namespace_id(const std::string& path);
// A path to each namespace that has a name or a process, by id.
std::map<uint64_t, std::string> all_namespaces();
// Null if the process is hidden from us. It needs no privilege.
std::optional<bool> shares_our_namespace(pid_t process);

}  // namespace flowproof::host
