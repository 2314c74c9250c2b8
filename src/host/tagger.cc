#include "host/tagger.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <openssl/sha.h>

#include <algorithm>
#include <list>
#include <thread>
#include <utility>

#include "base/embedded.h"
#include "base/error.h"
#include "host/hook.h"
#include "host/program_format.h"
#include "io/datagrams.h"
#include "io/loop.h"
#include "network/stamp.h"

namespace flowproof {
std::span<const EmbeddedFile> tagger_programs();
}  // namespace flowproof

namespace flowproof::tagger {
namespace {

using namespace std::chrono_literals;

// A packet that has not left a switch after this long was dropped there.
constexpr Duration kLongestStay = 200ms;
constexpr Duration kLease = 1s;
constexpr size_t kReportsPerDatagram = 10;

using Object = std::unique_ptr<bpf_object, void (*)(bpf_object*)>;

// The programs read the same clock as clock_now().
uint64_t nanoseconds(Time time) { return std::chrono::nanoseconds(time.time_since_epoch()).count(); }

uint64_t key_from(const std::string& secret) {
  if (secret.empty()) return load_be(StampKey::random().secret, 0, 6);
  std::array<uint8_t, SHA256_DIGEST_LENGTH> digest{};
  SHA256(reinterpret_cast<const uint8_t*>(secret.data()), secret.size(), digest.data());
  return load_be(digest, 0, 6);
}

// Room is left for two VLAN tags or labels that rules may add.
uint32_t longest_frame(const std::vector<TaggedPort>& ports) {
  constexpr unsigned kEthernetHeader = 14;
  constexpr unsigned kRoom = 8;
  const bool has_links = std::ranges::count(ports, false, &TaggedPort::is_edge) != 0;
  unsigned mtu = UINT16_MAX;
  for (const TaggedPort& port : ports) {
    // A userspace datapath sends through the device, so the packet must fit before we can take its trailer off.
    if (!port.is_edge || !has_links || port.peer) mtu = std::min(mtu, mtu_of(port.device));
  }
  return mtu + kEthernetHeader - kRoom;
}

}  // namespace

class Tagger::State {
 public:
  explicit State(const TaggerOptions& options) : sender_(options.collector) {
    libbpf_set_print(nullptr);
    flowproof_port settings{.key = key_from(options.secret),
                            .interval_ns = nanoseconds(Time(options.interval)),
                            .longest_frame = longest_frame(options.ports),
                            .filter_bits = static_cast<__u8>(options.filter_bits),
                            .hop_limit = options.hop_limit};
    for (const TaggedPort& port : options.ports) {
      settings.datapath_id = port.datapath_id;
      settings.number = port.number;
      settings.is_edge = static_cast<__u8>(port.is_edge);
      bpf_object* object = load(settings);
      const auto program = [&](const char* name) {
        return bpf_program__fd(bpf_object__find_program_by_name(object, name));
      };
      hooks_.emplace_back(port.device, host::Side::kEgress, program("flowproof_leave"));
      hooks_.emplace_back(port.peer.value_or(port.device), port.peer ? host::Side::kEgress : host::Side::kIngress,
                          program("flowproof_enter"));
    }
    const auto on_report = [](void* self, void* report, size_t /*size*/) {
      static_cast<State*>(self)->add(*static_cast<const flowproof_report*>(report));
      return 0;
    };
    ring_.reset(ring_buffer__new(map("reports"), on_report, this, nullptr));
    if (!ring_) throw Error("cannot read the tagging programs' reports");
    lease_until(clock_now() + kLease);
    thread_ = std::jthread([this](const std::stop_token& stop) { run(stop); });
  }

 private:
  int map(const char* name) const { return bpf_object__find_map_fd_by_name(objects_.front().get(), name); }

  // Each port has its own copy of the programs, with its settings as constants. All share the first one's maps.
  bpf_object* load(const flowproof_port& settings) {
    const std::string_view code = tagger_programs()[0].content;
    Object object(bpf_object__open_mem(code.data(), code.size(), nullptr), bpf_object__close);
    if (!object) throw Error("cannot open the tagging programs");
    for (bpf_map* one = nullptr; (one = bpf_object__next_map(object.get(), one)) != nullptr;) {
      if (bpf_map__is_internal(one)) {
        bpf_map__set_initial_value(one, &settings, sizeof settings);
      } else if (!objects_.empty()) {
        bpf_map__reuse_fd(one, map(bpf_map__name(one)));
      }
    }
    if (const int result = bpf_object__load(object.get()); result != 0) {
      throw Error(fmt::format("the kernel refuses the tagging programs ({}); they need root and Linux 5.8",
                              std::generic_category().message(-result)));
    }
    return objects_.emplace_back(std::move(object)).get();
  }

  void lease_until(Time time) const {
    const uint32_t only = 0;
    const uint64_t until = nanoseconds(time);
    bpf_map_update_elem(map("lease"), &only, &until, BPF_ANY);
  }

  void add(const flowproof_report& report) {
    append(datagram_, {reinterpret_cast<const uint8_t*>(&report), sizeof report});
    if (datagram_.size() == kReportsPerDatagram * sizeof report) flush();
  }
  void flush() {
    if (!datagram_.empty()) sender_.send(std::exchange(datagram_, {}));
  }

  void report_drops() {
    const int waiting = map("waiting");
    const uint64_t overdue = nanoseconds(clock_now() - kLongestStay);
    constexpr size_t kMostVisits = 1 << 16;  // a key that is deleted under us starts the walk afresh
    std::vector<flowproof_visit> visits;
    for (flowproof_visit next{};
         visits.size() < kMostVisits &&
         bpf_map_get_next_key(waiting, visits.empty() ? nullptr : &visits.back(), &next) == 0;) {
      visits.push_back(next);
    }
    for (const flowproof_visit& visit : visits) {
      flowproof_waiting entry{};
      if (bpf_map_lookup_elem(waiting, &visit, &entry) != 0 || entry.since_ns > overdue ||
          bpf_map_delete_elem(waiting, &visit) != 0) {
        continue;
      }
      entry.report.end = FLOWPROOF_END_DROP;
      add(entry.report);
    }
  }

  void run(const std::stop_token& stop) {
    constexpr std::chrono::milliseconds kSweep(50);
    for (Time next_sweep; !stop.stop_requested(); flush()) {
      ring_buffer__poll(ring_.get(), kSweep.count());
      if (clock_now() < next_sweep) continue;
      next_sweep = clock_now() + kSweep;
      lease_until(clock_now() + kLease);
      report_drops();
    }
    // Packets that are under way must still lose their trailers.
    lease_until(Time());
    std::this_thread::sleep_for(kLongestStay);
  }

  DatagramSender sender_;
  Bytes datagram_;
  std::vector<Object> objects_;
  std::list<Hook> hooks_;
  std::unique_ptr<ring_buffer, void (*)(ring_buffer*)> ring_{nullptr, ring_buffer__free};
  std::jthread thread_;
};

Tagger::Tagger(const TaggerOptions& options) : state_(std::make_unique<State>(options)) {}
Tagger::~Tagger() = default;

}  // namespace flowproof::tagger
