// Runs the monitor on a thread of its own, so that its searches never hold up the relays.
#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "io/task_queue.h"
#include "service/monitor.h"

namespace flowproof {

class MonitorThread {
 public:
  // All are called on the monitor's thread.
  struct Hooks {
    std::function<void(std::vector<Order>)> on_orders;
    std::function<void(std::vector<Event>)> on_events;
    // After each step. It may act on the monitor, and returns false to have it stop.
    std::function<bool(Monitor&)> on_step;
    std::function<void(Monitor&)> on_stopping;
    // With what went wrong, if it was not asked to stop.
    std::function<void(const std::string& failure)> on_stopped;
    TaskQueue* tasks = nullptr;
    // Right around each step, for what cannot wait for a search or an audit. Either may be null.
    std::function<void(Monitor&)> before_step, after_step;
  };

  MonitorThread(MonitorOptions options, const StampKey& key, Hooks hooks);
  MonitorThread(const MonitorThread&) = delete;
  MonitorThread& operator=(const MonitorThread&) = delete;
  ~MonitorThread();

  // Empties `notices`. Returns the bytes that are now waiting for the monitor.
  size_t deliver(std::vector<Notice>& notices);
  // It takes our rules off the switches first.
  void ask_to_stop();

 private:
  void run();
  void pass_on();
  void wake_for_tasks();

  Monitor monitor_;
  Hooks hooks_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<Notice> inbox_;
  size_t backlog_ = 0;
  bool asked_to_stop_ = false;
  bool abandoned_ = false;
  bool has_tasks_ = false;
  std::string failure_;
  std::thread thread_;
};

}  // namespace flowproof
