// Work that other threads have for the monitor, which only its own thread may touch.
#pragma once

#include <functional>
#include <mutex>
#include <vector>

namespace flowproof {

class Monitor;

class TaskQueue {
 public:
  using Task = std::function<void(Monitor&)>;
  // Caught packets must be seen before the monitor gives up on them. All else must see the controller's changes first.
  enum class Turn : uint8_t { kBeforeStep, kAfterStep };

  // Returns false, and drops the task, if too many bytes are waiting already.
  bool post(Task task, size_t bytes, Turn turn = Turn::kAfterStep);
  // Waits for the task, and passes on what it throws. Throws Unavailable if the monitor does not get to it.
  void run(const Task& task);

  // For the monitor's thread.
  void open(std::function<void()> wake);
  void close();
  std::vector<std::pair<Turn, Task>> take();

 private:
  bool is_closed();

  std::mutex mutex_;
  std::function<void()> wake_;
  std::vector<std::pair<Turn, Task>> tasks_;
  size_t bytes_ = 0;
  bool closed_ = false;
};

class Unavailable : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace flowproof
