#include "daemon/cache_watch.h"

#include "base/error.h"
#include "base/text.h"
#include "io/exchange.h"
#include "service/monitor.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kShortestRest = 100ms;
constexpr int kRestPerLook = 7;
constexpr Duration kRestAfterTrouble = 2s;
constexpr size_t kMostEntries = 20'000;
constexpr size_t kMostNews = 2048;
// A quarter of what one port's queue holds.
constexpr double kMostWaitingPackets = 64;
// Well within the ten seconds after which an idle entry goes by itself.
constexpr double kInUseSeconds = 5;

struct Totals {
  uint64_t packets = 0;
  uint64_t entries = 0;
};

// From `dpctl/show`, by datapath.
std::map<std::string, Totals> parse_totals(std::string_view text) {
  std::map<std::string, Totals> all;
  Totals* totals = nullptr;
  for (const std::string_view line : split_lines(text)) {
    const std::vector<std::string_view> words = split(line, " \t:");
    if (words.empty()) continue;
    if (line[0] != ' ' && line[0] != '\t') totals = &all[std::string(words[0])];
    if (totals == nullptr) continue;
    if (words[0] == "flows" && words.size() == 2) totals->entries = parse_number(words[1]).value_or(0);
    if (words[0] == "lookups" && words.size() >= 5)
      totals->packets = parse_number(words[2]).value_or(0) + parse_number(words[4]).value_or(0);
  }
  return all;
}

bool is_in_use(std::string_view counters) {
  const size_t used = counters.find("used:");
  if (used == std::string_view::npos) return false;
  const std::string_view seconds = counters.substr(used + 5);
  const std::optional<uint64_t> whole = parse_number(seconds.substr(0, seconds.find('.')));
  return whole && static_cast<double>(*whole) < kInUseSeconds;
}

}  // namespace

CacheWatch::CacheWatch(std::function<std::string()> control_socket, TaskQueue& tasks)
    : control_socket_(std::move(control_socket)),
      tasks_(tasks),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void CacheWatch::run(const std::stop_token& stop) {
  std::mutex mutex;
  std::condition_variable_any never;
  while (!stop.stop_requested()) {
    Duration rest = kRestAfterTrouble;
    try {
      if (const std::string socket = control_socket_(); !socket.empty()) {
        rest = std::max(kRestPerLook * look(socket), kShortestRest);
      }
    } catch (const std::exception&) {
      // The switch is restarting, most likely. The rounds do without hints.
      datapaths_.clear();
    }
    std::unique_lock lock(mutex);
    never.wait_for(lock, stop, rest, [] { return false; });
  }
}

Duration CacheWatch::look(const std::string& socket) {
  Duration cost{};
  for (const auto& [name, totals] : parse_totals(call_control(socket, "dpctl/show", {}))) {
    Datapath& datapath = datapaths_[name];
    const Time now = clock_now();
    const bool knows_rate = datapath.counted != Time() && totals.packets >= datapath.packets;
    const double rate = static_cast<double>(totals.packets - datapath.packets) / to_seconds(now - datapath.counted);
    datapath.packets = totals.packets;
    datapath.counted = now;
    const double waiting = rate * to_seconds(datapath.per_entry) * static_cast<double>(totals.entries);
    const bool stalls = !name.starts_with("system@");
    if (totals.entries > kMostEntries || (stalls && (!knows_rate || waiting > kMostWaitingPackets))) continue;
    const std::string listing = call_control(socket, "dpctl/dump-flows", {name});
    // It rises slowly, since one long look is more likely the scheduler's doing than the switch's.
    constexpr uint64_t kEnoughToTime = 256;
    if (totals.entries >= kEnoughToTime)
      datapath.per_entry = std::min<Duration>(datapath.per_entry * 9 / 8, (clock_now() - now) / totals.entries);
    cost += datapath.per_entry * static_cast<Duration::rep>(totals.entries);
    tell(socket, name, compare(datapath, listing));
  }
  return cost;
}

CacheWatch::News CacheWatch::compare(Datapath& datapath, std::string_view listing) {
  News news;
  ++datapath.looks;
  std::string key;
  for (const std::string_view line : split_lines(listing)) {
    const size_t counters = line.find(", packets:");
    const size_t actions = line.find(" actions:", counters);
    if (actions == std::string_view::npos) continue;
    key = line.substr(0, counters);
    const Entry fresh{std::hash<std::string_view>()(line.substr(actions)),
                      is_in_use(line.substr(counters, actions - counters)), datapath.looks};
    const auto [entry, is_new] = datapath.entries.try_emplace(key);
    if (std::exchange(entry->second, fresh).actions != fresh.actions) news.emplace_back(key, !is_new);
  }
  std::erase_if(datapath.entries, [&](const auto& entry) {
    const bool is_gone = entry.second.seen_in != datapath.looks;
    if (is_gone && entry.second.is_in_use) news.emplace_back(entry.first, false);
    return is_gone;
  });
  std::ranges::partition(news, &News::value_type::second);
  news.resize(std::min(news.size(), kMostNews));
  return news;
}

void CacheWatch::tell(const std::string& socket, const std::string& datapath, const News& news) {
  struct Hint {
    std::string bridge;
    Match entry;
    bool has_changed = false;
  };
  if (news.empty()) return;
  const std::vector<Bridge> bridges = parse_bridges(call_control(socket, "dpif/show", {}));
  std::vector<Hint> hints;
  for (const auto& [key, has_changed] : news) {
    // Whatever the entry does, only its key matters here.
    for (DatapathFlow& flow : parse_datapath_flows(key + ", packets:0, actions:drop")) {
      for (const Bridge& bridge : bridges) {
        const auto port = bridge.ports.find(flow.in_port);
        if (flow.unreadable.empty() && bridge.datapath == datapath && port != bridge.ports.end())
          hints.push_back({bridge.name, Match(flow.match).set(field::kInPort, port->second), has_changed});
      }
    }
  }
  const size_t bytes = hints.size() * sizeof(Hint);
  tasks_.post(
      [hints = std::move(hints)](Monitor& monitor) {
        for (const Hint& hint : hints) monitor.note_cache_entry(hint.bridge, hint.entry, hint.has_changed);
      },
      bytes, TaskQueue::Turn::kBeforeStep);
}

}  // namespace flowproof
