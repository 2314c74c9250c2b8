#include "daemon/cache_news.h"

#include <thread>

#include "base/error.h"
#include "base/text.h"
#include "inspect/datapath.h"
#include "io/exchange.h"

namespace flowproof {
namespace {

constexpr size_t kMostEntries = 20'000;
constexpr size_t kMostNews = 4096;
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

CacheNews::Look CacheNews::look(const std::string& control_socket) {
  Look look;
  for (const auto& [name, totals] : parse_totals(call_control(control_socket, "dpctl/show", {}))) {
    Datapath& datapath = datapaths_[name];
    const Time now = clock_now();
    const bool knows_rate = datapath.counted != Time() && totals.packets >= datapath.packets;
    const double rate = static_cast<double>(totals.packets - datapath.packets) / to_seconds(now - datapath.counted);
    datapath.packets = totals.packets;
    datapath.counted = now;
    const double waiting = rate * to_seconds(datapath.per_entry) * static_cast<double>(totals.entries);
    const bool stalls = !name.starts_with("system@");
    if (totals.entries > kMostEntries || (stalls && (!knows_rate || waiting > kMostWaitingPackets))) continue;
    const std::string listing = call_control(control_socket, "dpctl/dump-flows", {name});
    // It rises slowly, since one long look is more likely the scheduler's doing than the switch's.
    constexpr uint64_t kEnoughToTime = 256;
    if (totals.entries >= kEnoughToTime)
      datapath.per_entry = std::min<Duration>(datapath.per_entry * 9 / 8, (clock_now() - now) / totals.entries);
    look.cost += datapath.per_entry * static_cast<Duration::rep>(totals.entries);
    add_items(control_socket, name, compare(datapath, listing), look.items);
  }
  return look;
}

CacheNews::Keys CacheNews::compare(Datapath& datapath, std::string_view listing) {
  Keys news;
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
  std::ranges::partition(news, &Keys::value_type::second);
  news.resize(std::min(news.size(), kMostNews));
  return news;
}

void CacheNews::add_items(const std::string& control_socket, const std::string& datapath, const Keys& keys,
                          std::vector<Item>& items) {
  if (keys.empty()) return;
  const std::vector<Bridge> bridges = parse_bridges(call_control(control_socket, "dpif/show", {}));

  for (const auto& [key, has_changed] : keys) {
    // Whatever the entry does, only its key matters here.
    for (DatapathFlow& flow : parse_datapath_flows(key + ", packets:0, actions:drop")) {
      for (const Bridge& bridge : bridges) {
        const auto port = bridge.ports.find(flow.in_port);
        if (flow.unreadable.empty() && bridge.datapath == datapath && port != bridge.ports.end())
          items.push_back({bridge.name, Match(flow.match).set(field::kInPort, port->second), has_changed});
      }
    }
  }
}

std::map<std::string, std::vector<Match>> read_cache_entries(const std::string& control_socket) {
  constexpr Duration kTimeToCount = std::chrono::milliseconds(30);
  std::map<std::string, std::vector<Match>> entries;
  CacheNews news;
  try {
    for (const Duration pause : {Duration::zero(), kTimeToCount}) {
      std::this_thread::sleep_for(pause);
      for (CacheNews::Item& item : news.look(control_socket).items)
        entries[item.bridge].push_back(std::move(item.entry));
    }
  } catch (const Error&) {
    return {};
  }
  return entries;
}

}  // namespace flowproof
