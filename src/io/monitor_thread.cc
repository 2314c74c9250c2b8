#include "io/monitor_thread.h"

#include "base/error.h"
#include "base/heap.h"
#include "io/log.h"
#include "io/loop.h"

namespace flowproof {

MonitorThread::MonitorThread(MonitorOptions options, const StampKey& key, Hooks hooks)
    : monitor_(std::move(options), key), hooks_(std::move(hooks)), thread_([this] {
        try {
          run();
        } catch (const std::exception& error) {
          failure_ = std::string("the monitor failed: ") + error.what();
        }
        if (hooks_.tasks != nullptr) hooks_.tasks->close();
        hooks_.on_stopped(failure_);
      }) {}

MonitorThread::~MonitorThread() {
  {
    const std::scoped_lock lock(mutex_);
    abandoned_ = true;
  }
  changed_.notify_one();
  thread_.join();
}

size_t MonitorThread::deliver(std::vector<Notice>& notices) {
  std::unique_lock lock(mutex_);
  for (Notice& notice : notices) {
    backlog_ += sizeof notice + notice.message.size();
    inbox_.push_back(std::move(notice));
  }
  const size_t backlog = backlog_;
  lock.unlock();
  if (!notices.empty()) changed_.notify_one();
  notices.clear();
  return backlog;
}

void MonitorThread::ask_to_stop() {
  {
    const std::scoped_lock lock(mutex_);
    asked_to_stop_ = true;
  }
  changed_.notify_one();
}

void MonitorThread::wake_for_tasks() {
  {
    const std::scoped_lock lock(mutex_);
    has_tasks_ = true;
  }
  changed_.notify_one();
}

void MonitorThread::pass_on() {
  for (const std::string& note : monitor_.take_notes()) log_info(note);
  if (std::vector<Order> orders = monitor_.take_orders(); !orders.empty()) hooks_.on_orders(std::move(orders));
  if (std::vector<Event> events = monitor_.take_events(); !events.empty()) hooks_.on_events(std::move(events));
}

void MonitorThread::run() {
  constexpr Duration kTimeToCleanUp = std::chrono::seconds(4);
  constexpr Duration kShortestStepInCrowd = std::chrono::milliseconds(2);
  constexpr Duration kLongestThought = std::chrono::milliseconds(20);
  constexpr Duration kBetweenLooksAtHeap = std::chrono::milliseconds(100);
  TaskQueue none;
  TaskQueue& tasks = hooks_.tasks != nullptr ? *hooks_.tasks : none;
  tasks.open([this] { wake_for_tasks(); });
  Time next = clock_now();
  Time next_look_at_heap = next;
  std::optional<Time> stop_by;
  while (!monitor_.has_stopped() && (!stop_by || clock_now() < *stop_by)) {
    std::unique_lock lock(mutex_);
    changed_.wait_until(lock, next,
                        [&] { return !inbox_.empty() || has_tasks_ || abandoned_ || (asked_to_stop_ && !stop_by); });
    if (abandoned_) return;
    has_tasks_ = false;
    lock.unlock();
    // Taken first, so that no task is newer than the notices.
    const auto taken = tasks.take();
    const auto run_tasks = [&](TaskQueue::Turn turn) {
      for (const auto& [when, task] : taken) {
        if (when == turn) task(monitor_);
      }
    };
    lock.lock();
    const Time now = clock_now();
    std::vector<Notice> notices = std::exchange(inbox_, {});
    backlog_ = 0;
    bool stops = asked_to_stop_;
    lock.unlock();
    if (now >= next_look_at_heap) {
      use_huge_pages_if_large();
      next_look_at_heap = now + kBetweenLooksAtHeap;
    }

    try {
      monitor_.network().now = now;
      if (hooks_.before_step) hooks_.before_step(monitor_);
      run_tasks(TaskQueue::Turn::kBeforeStep);
      next = monitor_.step(std::move(notices), now);
      if (hooks_.after_step) hooks_.after_step(monitor_);
      run_tasks(TaskQueue::Turn::kAfterStep);
      if (std::ranges::count(taken, TaskQueue::Turn::kAfterStep, [](const auto& task) { return task.first; }) != 0)
        next = now;
      if (!stop_by && hooks_.on_step) stops |= !hooks_.on_step(monitor_);
      next = std::min(next, monitor_.network().take_next_tick());
    } catch (const Error& error) {
      // We cannot go on, but can still leave in good order.
      failure_ = error.what();
      stops = true;
    }
    if (stops && !stop_by) {
      tasks.close();
      hooks_.on_stopping(monitor_);
      monitor_.stop();
      stop_by = now + kTimeToCleanUp;
      next = now;
    }
    pass_on();
    // Under load the steps grow long, and one slice for each would starve the search.
    const Time thinks_until = clock_now() + std::min((clock_now() - now) / 2, kLongestThought);
    bool has_more = monitor_.think();
    while (has_more && clock_now() < thinks_until) has_more = monitor_.think();
    if (has_more) {
      next = now;
    } else if (monitor_.network().is_crowded()) {
      std::this_thread::sleep_until(now + kShortestStepInCrowd);
    }
  }
}

}  // namespace flowproof
