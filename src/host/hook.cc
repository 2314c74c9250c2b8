#include "host/hook.h"

#include <net/if.h>
#include <sys/ioctl.h>

#include <system_error>

#include "base/error.h"
#include "base/text.h"
#include "host/network_namespace.h"
#include "io/log.h"

namespace flowproof::tagger {
namespace {

// Calls work(index) in the device's namespace.
template <class Work>
auto beside(const Device& device, const Work& work) {
  const bool is_ours = device.network_namespace.empty();
  try {
    const host::NetworkNamespace space(is_ours ? host::kOwnNamespace : "/run/netns/" + device.network_namespace);
    const host::NamespaceVisit visit(space);
    const unsigned index = if_nametoindex(device.name.c_str());
    if (index == 0) throw std::system_error(ENODEV, std::generic_category());
    return work(static_cast<int>(index));
  } catch (const std::runtime_error& error) {
    throw Error(fmt::format("device {}{}{}: {}", printable(device.network_namespace), is_ours ? "" : "/",
                            printable(device.name), error.what()));
  }
}

}  // namespace

Hook::Hook(Device device, host::Side side, int program)
    : device_(std::move(device)),
      side_(side),
      method_(host::can_use_tcx() ? host::AttachMethod::kTcx : host::AttachMethod::kClsact),
      program_(program) {
  beside(device_, [&](int index) { host::attach(index, side_, method_, program_); });
}

Hook::~Hook() {
  try {
    beside(device_, [&](int index) { host::detach(index, side_, method_, program_); });
  } catch (const std::exception& error) {
    log_warning(error.what());
  }
}

unsigned mtu_of(const Device& device) {
  return beside(device, [&](int /*index*/) {
    const Descriptor any(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    ifreq request{};
    device.name.copy(request.ifr_name, IFNAMSIZ - 1);
    if (ioctl(any.get(), SIOCGIFMTU, &request) != 0) throw std::system_error(errno, std::generic_category());
    return static_cast<unsigned>(request.ifr_mtu);
  });
}

}  // namespace flowproof::tagger
