// Looks at this machine's datapath caches several times a second, and has a probe sent through each entry that is new,
// has changed, or has gone while in use. So a wrong entry is found long before its rule's turn, and even if only real
// traffic uses it. It judges nothing itself.
//
// The userspace datapath forwards nothing while it lists its cache. So it is not asked while the packets that would
// arrive meanwhile might not fit in its queues, and never for more than a small share of its time.
#pragma once

#include <condition_variable>
#include <thread>
#include <unordered_map>

#include "base/time.h"
#include "inspect/datapath.h"
#include "io/task_queue.h"

namespace flowproof {

// Works on a thread of its own for as long as it lives.
class CacheWatch {
 public:
  CacheWatch(std::function<std::string()> control_socket, TaskQueue& tasks);

 private:
  struct Entry {
    size_t actions = 0;  // a hash
    bool is_in_use = false;
    uint64_t seen_in = 0;
  };
  struct Datapath {
    uint64_t packets = 0;
    Time counted;
    Duration per_entry = std::chrono::microseconds(10);
    uint64_t looks = 0;
    std::unordered_map<std::string, Entry> entries;  // by key
  };
  // Keys, each with whether its entry was known before.
  using News = std::vector<std::pair<std::string, bool>>;

  void run(const std::stop_token& stop);
  // Returns about how much of the switch's time it has taken.
  Duration look(const std::string& socket);
  static News compare(Datapath& datapath, std::string_view listing);
  void tell(const std::string& socket, const std::string& datapath, const News& news);

  std::function<std::string()> control_socket_;
  TaskQueue& tasks_;
  std::map<std::string, Datapath> datapaths_;
  std::jthread thread_;
};

}  // namespace flowproof
