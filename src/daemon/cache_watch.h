// Gives a monitor the news of the datapath caches several times a second, for a small share of the switch's time.
#pragma once

#include <thread>

#include "io/task_queue.h"

namespace flowproof {

// Works on a thread of its own for as long as it lives.
class CacheWatch {
 public:
  CacheWatch(std::function<std::string()> control_socket, TaskQueue& tasks);

 private:
  void run(const std::stop_token& stop);

  std::function<std::string()> control_socket_;
  TaskQueue& tasks_;
  std::jthread thread_;
};

}  // namespace flowproof
