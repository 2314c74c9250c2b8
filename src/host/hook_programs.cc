#include "host/hook_programs.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <linux/capability.h>
#include <linux/if_packet.h>
#include <linux/netlink.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <random>
#include <utility>

#include "base/embedded.h"
#include "base/error.h"
#include "host/port_hook_format.h"

namespace flowproof {
std::span<const EmbeddedFile> port_hook_programs();
}  // namespace flowproof

namespace flowproof::host {
namespace {

static_assert(FLOWPROOF_LONGEST_HOOKED_FRAME == kLongestHookedFrame && FLOWPROOF_WAKES_US == kWakesUs);

// Room for some 12,000 reports.
constexpr uint32_t kRingBytes = 8 << 20;

std::string missing_capabilities() {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, 2> sets{};
  syscall(SYS_capget, &header, sets.data());
  const auto has = [&](int one) { return (sets[CAP_TO_INDEX(one)].effective & (1U << (one % 32))) != 0; };
  std::string missing;
  if (!has(CAP_BPF) && !has(CAP_SYS_ADMIN)) missing += ", CAP_BPF";
  if (!has(CAP_NET_ADMIN)) missing += ", CAP_NET_ADMIN";
  if (!has(CAP_NET_RAW)) missing += ", CAP_NET_RAW";
  return missing.empty() ? "" : missing.substr(2);
}

int checked_descriptor(int descriptor, std::string_view step) {
  if (descriptor < 0) throw Error(explain_refusal(step, errno));
  return descriptor;
}

int new_map(bpf_map_type type, const char* name, uint32_t key_size, uint32_t value_size, uint32_t entries) {
  libbpf_set_print(nullptr);
  return checked_descriptor(bpf_map_create(type, name, key_size, value_size, entries, nullptr), "a BPF map");
}

// With no protocol, it receives nothing.
int new_sender() { return checked_descriptor(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0), "a packet socket"); }

CatchRing::Report report_from(const flowproof_catch& caught) {
  constexpr size_t kAddresses = 12;
  const ByteView frame(caught.frame, std::clamp<size_t>(caught.length, kAddresses, sizeof caught.frame));
  CatchRing::Report report{{caught.space, static_cast<int>(caught.device)},
                           Time(std::chrono::nanoseconds(caught.time_ns))};
  report.frame.reserve(frame.size() + 4);
  append(report.frame, frame.first(kAddresses));
  if (caught.vlan_type != 0) {
    append(report.frame, bytes_of_plain(caught.vlan_type));
    append(report.frame, bytes_of_plain(caught.vlan_tci));
  }
  append(report.frame, frame.subspan(kAddresses));
  return report;
}

void relay_wakeups(const std::stop_token& stop, int ring, const std::function<void()>& wake) {
  const Descriptor waiter(epoll_create1(EPOLL_CLOEXEC));
  const Descriptor ending(eventfd(0, EFD_CLOEXEC));
  // The ring stays readable until another thread empties it, so only its edges count.
  epoll_event event{.events = EPOLLIN | EPOLLET};
  if (epoll_ctl(waiter.get(), EPOLL_CTL_ADD, ring, &event) != 0 ||
      epoll_ctl(waiter.get(), EPOLL_CTL_ADD, ending.get(), &event) != 0) {
    return;
  }
  const std::stop_callback on_stop(stop, [&] { eventfd_write(ending.get(), 1); });
  while (!stop.stop_requested()) {
    if (epoll_wait(waiter.get(), &event, 1, -1) == 1 && !stop.stop_requested()) wake();
  }
}

}  // namespace

std::string explain_refusal(std::string_view step, int code) {
  const std::string missing = code == EPERM || code == EACCES ? missing_capabilities() : "";
  if (!missing.empty()) return fmt::format("flowproof lacks the privileges. Run it as root, or give it {}", missing);
  return fmt::format("the kernel refuses {} ({}). Hooks need Linux 5.8, the bpf system call and packet sockets", step,
                     std::generic_category().message(code));
}

CatchRing::CatchRing(std::function<void()> wake)
    : ring_(new_map(BPF_MAP_TYPE_RINGBUF, "flowproof_ring", 0, 0, kRingBytes)),
      overflows_(new_map(BPF_MAP_TYPE_ARRAY, "flowproof_lost", sizeof(uint32_t), sizeof(uint64_t), 1)),
      reader_(nullptr, ring_buffer__free) {
  const auto on_report = [](void* self, void* caught, size_t /*size*/) {
    static_cast<CatchRing*>(self)->taken_.push_back(report_from(*static_cast<const flowproof_catch*>(caught)));
    return 0;
  };
  reader_.reset(ring_buffer__new(ring_.get(), on_report, this, nullptr));
  if (!reader_) throw Error(explain_refusal("to share a BPF ring", errno));
  waker_ = std::jthread(relay_wakeups, ring_.get(), std::move(wake));
}

std::vector<CatchRing::Report> CatchRing::take() {
  ring_buffer__consume(reader_.get());
  return std::exchange(taken_, {});
}

uint64_t CatchRing::overflows() const {
  const uint32_t only = 0;
  uint64_t count = 0;
  bpf_map_lookup_elem(overflows_.get(), &only, &count);
  return count;
}

HookPrograms::HookPrograms(const HookKey& key, const CatchRing& ring, uint32_t space, bool wants_xdp)
    : space_(space),
      marked_sender_(new_sender()),
      plain_sender_(new_sender()),
      diagnostics_(NETLINK_SOCK_DIAG),
      object_(nullptr, bpf_object__close) {
  const uint32_t mark = std::random_device()() | 1;
  // Past the queue, a frame is also past the packet sockets of a guest, and a full tap fails the call.
  const int yes = 1;
  if (setsockopt(marked_sender_.get(), SOL_SOCKET, SO_MARK, &mark, sizeof mark) != 0 ||
      setsockopt(plain_sender_.get(), SOL_PACKET, PACKET_QDISC_BYPASS, &yes, sizeof yes) != 0) {
    throw Error(explain_refusal("a packet socket's options", errno));
  }
  int failure = load(key, ring, mark, wants_xdp);
  if (failure != 0 && wants_xdp) failure = load(key, ring, mark, false);  // its helpers came with Linux 5.18
  if (failure != 0) throw Error(explain_refusal("the hooks' BPF programs", failure));
  for (const char* name : {"flowproof_port", "flowproof_drop", "flowproof_inner", "flowproof_xdp"}) {
    const int loaded = bpf_program__fd(bpf_object__find_program_by_name(object_.get(), name));
    if (loaded >= 0) claims_.emplace_back(programs_.emplace_back(loaded));
  }
}

int HookPrograms::load(const HookKey& key, const CatchRing& ring, uint32_t mark, bool with_xdp) {
  const std::string_view code = port_hook_programs()[0].content;
  object_.reset(bpf_object__open_mem(code.data(), code.size(), nullptr));
  if (!object_) return errno;
  flowproof_hook_settings settings{.mark = mark, .space = space_};
  std::memcpy(settings.key, key.data(), sizeof settings.key);
  for (bpf_map* map = nullptr; (map = bpf_object__next_map(object_.get(), map)) != nullptr;) {
    const bool is_ring = bpf_map__type(map) == BPF_MAP_TYPE_RINGBUF;
    const int result = bpf_map__is_internal(map)
                           ? bpf_map__set_initial_value(map, &settings, sizeof settings)
                           : bpf_map__reuse_fd(map, is_ring ? ring.ring_map() : ring.overflow_map());
    if (result != 0) return -result;
  }
  bpf_program__set_autoload(bpf_object__find_program_by_name(object_.get(), "flowproof_xdp"), with_xdp);
  return -bpf_object__load(object_.get());
}

}  // namespace flowproof::host
