#include "host/hook.h"

#include <bpf/libbpf.h>
#include <fcntl.h>
#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>

#include <cstring>
#include <future>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/text.h"
#include "io/log.h"

namespace flowproof::tagger {
namespace {

constexpr uint32_t kHandle = 0x4650;

[[noreturn]] void fail(const Device& device, int code) {
  throw Error(fmt::format("device {}{}{}: {}", printable(device.network_namespace),
                          device.network_namespace.empty() ? "" : "/", printable(device.name),
                          std::generic_category().message(code)));
}

// Calls work(index) in the device's namespace; on a thread of its own, as a thread stays where it has gone.
template <class Work>
auto beside(const Device& device, const Work& work) {
  const auto there = [&] {
    if (!device.network_namespace.empty()) {
      const Descriptor file(open(("/run/netns/" + device.network_namespace).c_str(), O_RDONLY | O_CLOEXEC));
      if (!file || setns(file.get(), CLONE_NEWNET) != 0) fail(device, errno);
    }
    const unsigned index = if_nametoindex(device.name.c_str());
    if (index == 0) fail(device, ENODEV);
    return work(static_cast<int>(index));
  };
  return std::async(std::launch::async, there).get();
}

// libbpf refuses options whose padding is not zero, which an initialiser does not promise.
struct Attachment {
  Attachment(int index, Hook::Side side, unsigned order) {
    std::memset(&hook, 0, sizeof hook);
    std::memset(&filter, 0, sizeof filter);
    hook.sz = sizeof hook;
    hook.ifindex = index;
    hook.attach_point = side == Hook::Side::kIngress ? BPF_TC_INGRESS : BPF_TC_EGRESS;
    filter.sz = sizeof filter;
    filter.handle = kHandle;
    filter.priority = order;
  }
  bpf_tc_hook hook;
  bpf_tc_opts filter;
};

}  // namespace

Hook::Hook(Device device, Side side, unsigned order, int program)
    : device_(std::move(device)), side_(side), order_(order) {
  beside(device_, [&](int index) {
    Attachment at(index, side_, order_);
    at.filter.prog_fd = program;
    at.filter.flags = BPF_TC_F_REPLACE;
    int result = bpf_tc_hook_create(&at.hook);
    if (result == 0 || result == -EEXIST) result = bpf_tc_attach(&at.hook, &at.filter);
    if (result != 0) fail(device_, -result);
  });
}

// The empty queueing discipline stays, as others may have put filters on it since.
Hook::~Hook() {
  try {
    beside(device_, [&](int index) {
      const Attachment at(index, side_, order_);
      bpf_tc_detach(&at.hook, &at.filter);
    });
  } catch (const std::exception& error) {
    log_warning(error.what());
  }
}

unsigned mtu_of(const Device& device) {
  return beside(device, [&](int /*index*/) {
    const Descriptor any(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    ifreq request{};
    device.name.copy(request.ifr_name, IFNAMSIZ - 1);
    if (ioctl(any.get(), SIOCGIFMTU, &request) != 0) fail(device, errno);
    return static_cast<unsigned>(request.ifr_mtu);
  });
}

}  // namespace flowproof::tagger
