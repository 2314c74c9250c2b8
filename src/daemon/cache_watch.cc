#include "daemon/cache_watch.h"

#include <condition_variable>

#include "daemon/cache_news.h"
#include "service/monitor.h"

namespace flowproof {
namespace {

constexpr Duration kShortestRest = std::chrono::milliseconds(100);
constexpr int kRestPerLook = 7;
constexpr Duration kRestAfterTrouble = std::chrono::seconds(2);

void post_news(TaskQueue& tasks, std::vector<CacheNews::Item> items) {
  if (items.empty()) return;
  const size_t bytes = items.size() * sizeof(CacheNews::Item);
  tasks.post(
      [items = std::move(items)](Monitor& monitor) {
        for (const CacheNews::Item& item : items) monitor.note_cache_entry(item.bridge, item.entry, item.has_changed);
      },
      bytes, TaskQueue::Turn::kBeforeStep);
}

}  // namespace

CacheWatch::CacheWatch(std::function<std::string()> control_socket, TaskQueue& tasks)
    : control_socket_(std::move(control_socket)),
      tasks_(tasks),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void CacheWatch::run(const std::stop_token& stop) {
  std::mutex mutex;
  std::condition_variable_any never;
  CacheNews news;
  while (!stop.stop_requested()) {
    Duration rest = kRestAfterTrouble;
    try {
      if (const std::string socket = control_socket_(); !socket.empty()) {
        CacheNews::Look look = news.look(socket);
        rest = std::max(kRestPerLook * look.cost, kShortestRest);
        post_news(tasks_, std::move(look.items));
      }
    } catch (const std::exception&) {
      // The switch is restarting, most likely. The rounds do without hints.
      news = {};
    }
    std::unique_lock lock(mutex);
    never.wait_for(lock, stop, rest, [] { return false; });
  }
}

}  // namespace flowproof
