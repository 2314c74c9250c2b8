#include "io/task_queue.h"

#include <atomic>
#include <future>
#include <utility>

#include "io/loop.h"

namespace flowproof {

bool TaskQueue::post(Task task, size_t bytes, Turn turn) {
  constexpr size_t kMaxBytes = 16 << 20;
  constexpr size_t kOverhead = 128;
  const std::scoped_lock lock(mutex_);
  if (closed_ || (bytes > 0 && bytes_ + bytes > kMaxBytes)) return false;
  bytes_ += bytes + kOverhead;
  tasks_.emplace_back(turn, std::move(task));
  if (wake_ && tasks_.size() == 1) wake_();
  return true;
}

void TaskQueue::run(const Task& task) {
  using namespace std::chrono_literals;
  struct Job {
    std::promise<void> done;
    // Not in the promise, which the monitor's thread may free last, in an order that ThreadSanitizer cannot see.
    std::exception_ptr failure;
    std::atomic<bool> claimed = false;  // by the monitor to do it, or by the caller to give it up
  };
  const auto job = std::make_shared<Job>();
  std::future<void> done = job->done.get_future();
  post(
      [job, &task](Monitor& monitor) {
        if (job->claimed.exchange(true)) return;
        try {
          task(monitor);
        } catch (...) {
          job->failure = std::current_exception();
        }
        job->done.set_value();
      },
      0);
  const Time deadline = clock_now() + 10s;
  while (done.wait_for(20ms) != std::future_status::ready) {
    if ((is_closed() || clock_now() > deadline) && !job->claimed.exchange(true))
      throw Unavailable("the monitor does not answer");
  }
  done.get();
  if (job->failure) std::rethrow_exception(std::exchange(job->failure, nullptr));
}

bool TaskQueue::is_closed() {
  const std::scoped_lock lock(mutex_);
  return closed_;
}

void TaskQueue::open(std::function<void()> wake) {
  const std::scoped_lock lock(mutex_);
  wake_ = std::move(wake);
}

void TaskQueue::close() {
  const std::scoped_lock lock(mutex_);
  wake_ = nullptr;
  closed_ = true;
}

std::vector<std::pair<TaskQueue::Turn, TaskQueue::Task>> TaskQueue::take() {
  const std::scoped_lock lock(mutex_);
  bytes_ = 0;
  return std::exchange(tasks_, {});
}

}  // namespace flowproof
