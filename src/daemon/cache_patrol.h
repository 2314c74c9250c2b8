// Checks the datapath caches behind some control sockets, again and again, against a running monitor's rules.
#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "base/time.h"
#include "io/task_queue.h"

namespace flowproof {
struct CacheAccess;
}  // namespace flowproof

namespace flowproof {

// How long a cache may take to follow a change: Open vSwitch goes through it at least twice a second.
constexpr Duration kCacheCatchUp = std::chrono::milliseconds(1200);

// Works on a thread of its own for as long as it lives.
class CachePatrol {
 public:
  CachePatrol(std::vector<std::string> sockets, Duration interval, TaskQueue& tasks);

 private:
  void check_all(const std::stop_token& stop);
  CacheAccess access_to(const std::string& socket, const std::stop_token& stop);
  void rest(const std::stop_token& stop, Duration how_long);

  std::vector<std::string> sockets_;
  TaskQueue& tasks_;
  std::string trouble_;
  std::mutex mutex_;
  std::condition_variable_any never_;
  std::jthread thread_;
};

}  // namespace flowproof
