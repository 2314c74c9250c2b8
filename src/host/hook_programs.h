// The port hooks' programs, and the ring on which they report.
#pragma once

#include <functional>
#include <list>
#include <memory>
#include <optional>
#include <thread>

#include "host/attach.h"
#include "host/netlink.h"
#include "network/local_bridge.h"

struct bpf_object;
struct ring_buffer;

namespace flowproof::host {

// What is to be said when the kernel refuses `step` with an errno value.
std::string explain_refusal(std::string_view step, int code);

// A device, among those of all namespaces.
struct DeviceKey {
  uint32_t space = 0;  // HookPrograms::space()
  int index = 0;
  auto operator<=>(const DeviceKey&) const = default;
};

class CatchRing {
 public:
  struct Report {
    DeviceKey device;
    Time time;
    Bytes frame;
  };

  // A thread of its own calls `wake` when an urgent probe is in the ring. Throws Error.
  explicit CatchRing(std::function<void()> wake);

  // For one thread at a time.
  std::vector<Report> take();
  // How many reports have not fitted.
  uint64_t overflows() const;

  int ring_map() const { return ring_.get(); }
  int overflow_map() const { return overflows_.get(); }

 private:
  Descriptor ring_;
  Descriptor overflows_;
  std::vector<Report> taken_;
  std::unique_ptr<ring_buffer, void (*)(ring_buffer*)> reader_;
  std::jthread waker_;
};

// All that the hooks of one network namespace share. It must be made there.
class HookPrograms {
 public:
  // Throws Error.
  HookPrograms(const HookKey& key, const CatchRing& ring, uint32_t space, bool wants_xdp);

  uint32_t space() const { return space_; }
  const Program& port() const { return programs_[0]; }
  const Program& drop() const { return programs_[1]; }
  const Program& inner() const { return programs_[2]; }
  // Null if it was not wanted, or the kernel is too old for it.
  const Program* xdp() const { return programs_.size() > 3 ? &programs_[3] : nullptr; }

  // A packet socket whose frames the switch receives on the port that they are sent to.
  int sender(bool is_internal) const { return is_internal ? plain_sender_.get() : marked_sender_.get(); }
  // For the thread that calls loads().
  Netlink& diagnostics() { return diagnostics_; }

 private:
  int load(const HookKey& key, const CatchRing& ring, uint32_t mark, bool with_xdp);

  uint32_t space_;
  Descriptor marked_sender_;
  Descriptor plain_sender_;
  Netlink diagnostics_;
  std::unique_ptr<bpf_object, void (*)(bpf_object*)> object_;
  std::vector<Program> programs_;
  std::list<ProgramClaim> claims_;
};

}  // namespace flowproof::host
