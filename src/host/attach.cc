#include "host/attach.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fmt/core.h>
#include <linux/if_link.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>

#include <array>
#include <cstdlib>
#include <system_error>

#include "host/clsact.h"
#include "host/devices.h"

namespace flowproof::host {
namespace {

// From Linux 6.6, whose headers we cannot count on.
constexpr uint32_t kTcxIngress = 46;
constexpr uint32_t kTcxEgress = 47;
constexpr uint32_t kTcxBefore = 1 << 3;
constexpr uint32_t kTcxById = 1 << 5;
constexpr size_t kLongestTcxChain = 64;

struct TcxChange {
  uint32_t device, program, type, flags, replaced_program, relative_id;
};
struct TcxQuery {
  uint32_t device, type, query_flags, attach_flags;
  uint64_t ids;
  uint32_t count, padding;
  std::array<uint64_t, 4> outputs;  // the kernel writes here whatever size we give
};

uint32_t tcx_type(Side side) { return side == Side::kIngress ? kTcxIngress : kTcxEgress; }

template <class Attributes>
int call_bpf(int command, Attributes& attributes) {
  return syscall(SYS_bpf, command, &attributes, sizeof attributes) == 0 ? 0 : errno;
}

int query_tcx(int device, Side side, std::vector<uint32_t>& ids) {
  ids.resize(kLongestTcxChain);
  TcxQuery query{.device = static_cast<uint32_t>(device),
                 .type = tcx_type(side),
                 .ids = reinterpret_cast<uintptr_t>(ids.data()),
                 .count = kLongestTcxChain};
  const int failure = call_bpf(BPF_PROG_QUERY, query);
  ids.resize(failure == 0 ? query.count : 0);
  return failure;
}

int change_tcx(int command, int device, Side side, int program, TcxChange change = {}) {
  change.device = device;
  change.program = program;
  change.type = tcx_type(side);
  return call_bpf(command, change);
}

bpf_prog_info program_info(int descriptor) {
  bpf_prog_info info;
  std::memset(&info, 0, sizeof info);
  uint32_t size = sizeof info;
  bpf_obj_get_info_by_fd(descriptor, &info, &size);
  return info;
}

ChainEntry entry_of_program(uint32_t id) {
  const Descriptor program(bpf_prog_get_fd_by_id(id));
  return {.id = id, .name = program ? program_info(program.get()).name : ""};
}

std::vector<ChainEntry> chain_of(int device, Side side, AttachMethod method) {
  if (method == AttachMethod::kClsact) return list_filters(device, side);
  std::vector<uint32_t> ids;
  query_tcx(device, side, ids);
  std::vector<ChainEntry> chain;
  for (const uint32_t id : ids) chain.push_back(entry_of_program(id));
  return chain;
}

// An abstract address goes with its socket, however the process ends.
int use_claim_address(int (*call)(int, const sockaddr*, socklen_t), int socket, uint32_t program) {
  sockaddr_un address{.sun_family = AF_UNIX};
  const size_t length = fmt::format("flowproof/program/{}", program).copy(address.sun_path + 1, 64);
  return call(socket, reinterpret_cast<const sockaddr*>(&address), offsetof(sockaddr_un, sun_path) + 1 + length);
}

// In doubt it is claimed.
bool is_claimed(uint32_t program) {
  const Descriptor caller(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  return use_claim_address(connect, caller.get(), program) == 0 || errno != ECONNREFUSED;
}

enum class Rank : uint8_t { kPortHook, kLeave, kEnter, kForeign };

Rank rank_of(const std::string& name) {
  if (name == "flowproof_leave") return Rank::kLeave;
  if (name == "flowproof_enter") return Rank::kEnter;
  return name.starts_with("flowproof_") ? Rank::kPortHook : Rank::kForeign;
}

bool is_foreign(const ChainEntry& entry) {
  return entry.name.empty() ? !is_claimed(entry.id) : rank_of(entry.name) == Rank::kForeign;
}

bool is_leftover(const ChainEntry& entry) { return rank_of(entry.name) == Rank::kPortHook && !is_claimed(entry.id); }

int add_to_tcx(int device, Side side, const Program& program, const std::vector<ChainEntry>& chain,
               const ChainEntry* replaced) {
  if (replaced != nullptr) {
    const Descriptor old(bpf_prog_get_fd_by_id(replaced->id));
    return change_tcx(BPF_PROG_ATTACH, device, side, program.descriptor,
                      {.flags = BPF_F_REPLACE, .replaced_program = static_cast<uint32_t>(old.get())});
  }
  const auto next = std::ranges::find_if(
      chain, [&](const ChainEntry& entry) { return rank_of(entry.name) >= rank_of(program.name); });
  return change_tcx(
      BPF_PROG_ATTACH, device, side, program.descriptor,
      next == chain.end() ? TcxChange{} : TcxChange{.flags = kTcxBefore | kTcxById, .relative_id = next->id});
}

void remove_xdp(const NetworkDevice& device) {
  bpf_xdp_detach(device.index, device.has_generic_xdp ? XDP_FLAGS_SKB_MODE : XDP_FLAGS_DRV_MODE, nullptr);
}

template <class Visit>
void each_leftover(int device, const Visit& visit) {
  for (const AttachMethod method : {AttachMethod::kTcx, AttachMethod::kClsact}) {
    for (const Side side : {Side::kIngress, Side::kEgress}) {
      for (const ChainEntry& entry : chain_of(device, side, method)) {
        if (is_leftover(entry)) visit(side, method, entry);
      }
    }
  }
}

}  // namespace

bool can_use_tcx() {
  static const bool kAnswer = [] {
    constexpr int kLoopback = 1;
    const char* forced = std::getenv("FLOWPROOF_ATTACH");
    std::vector<uint32_t> ids;
    return (forced == nullptr || std::string_view(forced) != "clsact") &&
           query_tcx(kLoopback, Side::kIngress, ids) != EINVAL;
  }();
  return kAnswer;
}

Program::Program(int loaded) : descriptor(loaded) {
  const bpf_prog_info info = program_info(loaded);
  id = info.id;
  name = info.name;
}

ProgramClaim::ProgramClaim(const Program& program) : socket_(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0)) {
  use_claim_address(bind, socket_.get(), program.id);
  shutdown(socket_.get(), SHUT_RD);
}

void attach(int device, Side side, AttachMethod method, const Program& program) {
  const std::vector<ChainEntry> chain = chain_of(device, side, method);
  if (std::ranges::find(chain, program.id, &ChainEntry::id) != chain.end()) return;
  const auto old = std::ranges::find_if(
      chain, [&](const ChainEntry& entry) { return entry.name == program.name && !is_claimed(entry.id); });
  const ChainEntry* replaced = old == chain.end() ? nullptr : &*old;
  const int failure = method == AttachMethod::kTcx
                          ? add_to_tcx(device, side, program, chain, replaced)
                          : add_filter(device, side, rank_of(program.name) == Rank::kEnter ? 2 : 1, program, replaced);
  if (failure != 0) throw std::system_error(failure, std::generic_category());
}

void detach(int device, Side side, AttachMethod method, const Program& program) {
  if (method == AttachMethod::kTcx) {
    change_tcx(BPF_PROG_DETACH, device, side, program.descriptor);
    return;
  }
  for (const ChainEntry& filter : list_filters(device, side)) {
    if (filter.id == program.id) remove_filter(device, side, filter);
  }
}

Standing standing_of(int device, Side side, AttachMethod method, const Program& program) {
  std::vector<uint32_t> ids;
  if (method == AttachMethod::kTcx) query_tcx(device, side, ids);
  if (!ids.empty() && ids[0] == program.id) return Standing::kFirst;
  const std::vector<ChainEntry> chain = chain_of(device, side, method);
  const auto place = std::ranges::find(chain, program.id, &ChainEntry::id);
  if (place == chain.end()) return Standing::kMissing;
  // All of tcx runs before any filter.
  const bool is_behind_tcx = method == AttachMethod::kClsact && can_use_tcx() && has_foreign_tcx_program(device, side);
  return is_behind_tcx || std::any_of(chain.begin(), place, is_foreign) ? Standing::kOvertaken : Standing::kFirst;
}

bool has_foreign_tcx_program(int device, Side side) {
  return std::ranges::any_of(chain_of(device, side, AttachMethod::kTcx), is_foreign);
}

void attach_xdp(int device, const Program& program) {
  const std::optional<NetworkDevice> now = read_device(device);
  if (!now || (now->xdp_program != 0 && !is_leftover(entry_of_program(now->xdp_program)))) return;
  bpf_xdp_attach(device, program.descriptor, now->xdp_program == 0 ? XDP_FLAGS_UPDATE_IF_NOEXIST : 0, nullptr);
}

void detach_xdp(int device, const Program& program) {
  if (const std::optional<NetworkDevice> now = read_device(device); now && now->xdp_program == program.id)
    remove_xdp(*now);
}

bool has_leftovers(int device) {
  bool has_any = false;
  each_leftover(device, [&](Side /*side*/, AttachMethod /*method*/, const ChainEntry& /*entry*/) { has_any = true; });
  return has_any;
}

void clear_leftovers(int device) {
  each_leftover(device, [&](Side side, AttachMethod method, const ChainEntry& entry) {
    if (method == AttachMethod::kClsact) {
      remove_filter(device, side, entry);
    } else if (const Descriptor program(bpf_prog_get_fd_by_id(entry.id)); program) {
      change_tcx(BPF_PROG_DETACH, device, side, program.get());
    }
  });
  const std::optional<NetworkDevice> now = read_device(device);
  if (now && now->xdp_program != 0 && is_leftover(entry_of_program(now->xdp_program))) remove_xdp(*now);
}

}  // namespace flowproof::host
