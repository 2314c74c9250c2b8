#include "host/probe_gate.h"

#include <fcntl.h>
#include <linux/if_packet.h>
#include <poll.h>
#include <sys/socket.h>

#include <charconv>

#include "base/text.h"

namespace flowproof::host {
namespace {

// Frames for one socket, to be sent with few system calls.
class FrameBatch {
 public:
  void add(int socket, int device, const Bytes& frame, uint64_t& drops) {
    if (socket != socket_ || count_ == kCapacity) send();
    socket_ = socket;
    addresses_[count_] = {.sll_family = AF_PACKET, .sll_ifindex = device};
    contents_[count_] = {const_cast<uint8_t*>(frame.data()), frame.size()};
    messages_[count_] = {{.msg_name = &addresses_[count_],
                          .msg_namelen = sizeof(sockaddr_ll),
                          .msg_iov = &contents_[count_],
                          .msg_iovlen = 1}};
    drops_[count_++] = &drops;
  }

  void send() {
    for (unsigned next = 0; next < count_;) {
      next += std::max(0, sendmmsg(socket_, &messages_[next], count_ - next, MSG_DONTWAIT));
      // The call stops at the first frame that fails.
      if (next < count_) ++*drops_[next++];
    }
    count_ = 0;
  }

 private:
  static constexpr unsigned kCapacity = 64;
  int socket_ = -1;
  unsigned count_ = 0;
  std::array<sockaddr_ll, kCapacity> addresses_;
  std::array<iovec, kCapacity> contents_;
  std::array<mmsghdr, kCapacity> messages_;
  std::array<uint64_t*, kCapacity> drops_;
};

// A frame passes a processor's backlog on its way into a device. The device's own count of drops will not do, as it
// rises with every frame of a protocol that the host does not know.
uint64_t count_backlog_drops(int counters) {
  std::string text;
  std::array<char, 4096> part;
  for (ssize_t size = 0; (size = pread(counters, part.data(), part.size(), static_cast<off_t>(text.size()))) > 0;)
    text.append(part.data(), size);
  uint64_t total = 0;
  for (const std::string_view line : split_lines(text)) {
    const std::string_view second_column = line.substr(std::min(line.size(), line.find(' ') + 1));
    uint64_t drops = 0;
    std::from_chars(second_column.data(), second_column.data() + second_column.size(), drops, 16);
    total += drops;
  }
  return total;
}

}  // namespace

ProbeGate::ProbeGate(const HookKey& key, CatchRing* ring, int news)
    : key_(key), ring_(ring), news_(news), backlog_counters_(::open("/proc/net/softnet_stat", O_RDONLY | O_CLOEXEC)) {
  backlog_drops_ = count_backlog_drops(backlog_counters_.get());
}

void ProbeGate::close() { open(Time::max()); }

void ProbeGate::open(Time not_before) {
  const std::scoped_lock lock(mutex_);
  opens_at_ = not_before;
}

bool ProbeGate::publish(std::vector<LocalBridge> bridges, const std::vector<OpenHook>& hooks) {
  std::set<HookId> listed;
  for (const LocalBridge& bridge : bridges) {
    for (const LocalPort& port : bridge.ports) listed.insert(port.hook);
  }
  const std::scoped_lock lock(mutex_);
  std::map<HookId, Entry> entries;
  by_device_.clear();
  for (const OpenHook& hook : hooks) {
    Entry& entry = entries[hook.id] = std::move(entries_[hook.id]);
    entry.hook = hook;
    entry.is_listed = listed.contains(hook.id);
    by_device_[{hook.programs->space(), hook.device}] = hook.id;
  }
  entries_ = std::move(entries);
  if (bridges == bridges_) return false;
  bridges_ = std::move(bridges);
  has_news_ = true;
  return true;
}

void ProbeGate::count_loss_everywhere() {
  const std::scoped_lock lock(mutex_);
  ++losses_everywhere_;
}

std::optional<std::vector<LocalBridge>> ProbeGate::take_bridges() {
  const std::scoped_lock lock(mutex_);
  return std::exchange(has_news_, false) ? std::optional(bridges_) : std::nullopt;
}

bool ProbeGate::is_passable() const {
  pollfd unread{.fd = news_, .events = POLLIN};
  return !has_news_ && std::chrono::steady_clock::now() >= opens_at_ && poll(&unread, 1, 0) == 0;
}

// The hook would let any other frame through to the guest.
bool ProbeGate::ends_in_key(ByteView frame) const {
  constexpr size_t kShortest = 14 + sizeof(uint64_t) + sizeof key_;
  return frame.size() >= kShortest && frame.size() <= kLongestHookedFrame &&
         std::ranges::equal(frame.last(key_.size()), key_);
}

void ProbeGate::inject(std::span<const Injection> injections) {
  constexpr size_t kFramesPerLook = 64;
  const std::scoped_lock lock(mutex_);
  FrameBatch batch;
  bool may_send = false;
  for (size_t i = 0; i < injections.size(); ++i) {
    if (i % kFramesPerLook == 0) {
      batch.send();
      may_send = is_passable();
    }
    const auto found = entries_.find(injections[i].hook);
    if (found == entries_.end()) continue;
    Entry& entry = found->second;
    if (may_send && entry.is_listed && ends_in_key(injections[i].frame)) {
      batch.add(entry.hook.programs->sender(entry.hook.is_internal), entry.hook.device, injections[i].frame,
                entry.drops);
      if (entry.is_unread) ++entry.drops;
    } else {
      ++entry.drops;
    }
  }
  batch.send();
}

std::vector<HookCatch> ProbeGate::take_catches() {
  std::vector<HookCatch> catches;
  if (ring_ == nullptr) return catches;
  std::vector<CatchRing::Report> reports = ring_->take();
  catches.reserve(reports.size());
  const std::scoped_lock lock(mutex_);
  for (CatchRing::Report& report : reports) {
    if (const auto found = by_device_.find(report.device); found != by_device_.end()) {
      catches.push_back({found->second, report.time, std::move(report.frame)});
    } else {
      ++losses_everywhere_;  // its device has gone since
    }
  }
  return catches;
}

void ProbeGate::look_at_switch_sockets() {
  std::map<const HookPrograms*, std::multimap<int, SwitchSocket>> by_namespace;
  for (auto& [id, entry] : entries_) {
    if (!entry.hook.has_switch_socket) continue;
    const auto [sockets, is_new] = by_namespace.try_emplace(entry.hook.programs.get());
    if (is_new) sockets->second = list_switch_sockets(entry.hook.programs->diagnostics()).value_or(sockets->second);
    uint64_t inodes = 0;
    uint32_t drops = 0;
    entry.has_backlog = false;
    for (auto [one, end] = sockets->second.equal_range(entry.hook.device); one != end; ++one) {
      inodes += one->second.inode;
      drops += one->second.drops;
      entry.has_backlog |= one->second.has_backlog;
    }
    // What was waiting in a socket that the switch has closed is lost too.
    if (inodes == entry.socket_inodes) {
      entry.drops += drops - entry.socket_drops;
    } else {
      entry.drops += uint64_t{drops} + (entry.socket_inodes != 0 ? 1 : 0);
    }
    // With no socket at all, it may be that the kernel lacks packet_diag.
    const bool is_unread = inodes == 0 && !sockets->second.empty();
    if (!std::exchange(entry.is_unread, is_unread) && is_unread) ++entry.drops;
    entry.socket_inodes = inodes;
    entry.socket_drops = drops;
  }
}

std::vector<PortLoad> ProbeGate::loads() {
  if (ring_ == nullptr) return {};
  const uint64_t overflows = ring_->overflows();
  const uint64_t backlog_drops = count_backlog_drops(backlog_counters_.get());
  const std::scoped_lock lock(mutex_);
  // The sum can also fall, when a processor is switched off.
  if (const uint64_t before = std::exchange(backlog_drops_, backlog_drops); backlog_drops > before)
    losses_everywhere_ += backlog_drops - before;
  look_at_switch_sockets();
  std::vector<PortLoad> loads;
  loads.reserve(entries_.size());
  for (const auto& [id, entry] : entries_)
    loads.push_back(
        {id, entry.drops + overflows + losses_everywhere_, entry.has_backlog, entry.socket_drops + backlog_drops});
  return loads;
}

}  // namespace flowproof::host
