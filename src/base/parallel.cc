#include "base/parallel.h"

#include <pthread.h>
#include <sched.h>

#include <algorithm>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#include "base/heap.h"

namespace flowproof {
namespace {

struct Job {
  const std::function<void(size_t)>& work;
  size_t count;
  size_t next = 0;
  size_t running = 0;
  std::exception_ptr failure;
  size_t failed_index = 0;
};

// Starting a thread takes as long as some of our jobs, so threads are kept. A caller that waits for its job helps with
// others meanwhile, which lets jobs nest.
class Pool {
 public:
  Pool() = default;
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;
  ~Pool() {
    std::unique_lock lock(mutex_);
    closing_ = true;
    lock.unlock();
    changed_.notify_all();
  }

  void run(Job& job, unsigned threads) {
    std::unique_lock lock(mutex_);
    while (workers_.size() + 1 < std::min<size_t>(threads, job.count)) {
      add_worker();
    }
    open_.push_back(&job);
    changed_.notify_all();
    work_until(lock, [&] { return job.next == job.count && job.running == 0; });
  }

 private:
  // Linux starts a thread on its parent's processor, and takes milliseconds to notice that another is idle.
  void add_worker() {
    cpu_set_t allowed;
    const bool known = sched_getaffinity(0, sizeof allowed, &allowed) == 0;
    workers_.emplace_back([this, allowed, known] {
      follow_heap_preference();
      std::unique_lock lock(mutex_);
      if (known) sched_setaffinity(0, sizeof allowed, &allowed);
      work_until(lock, [&] { return closing_; });
    });
    if (!known || CPU_COUNT(&allowed) < 2) return;
    CPU_CLR(sched_getcpu(), &allowed);
    pthread_setaffinity_np(workers_.back().native_handle(), sizeof allowed, &allowed);
  }

  template <class Done>
  void work_until(std::unique_lock<std::mutex>& lock, const Done& done) {
    while (!done()) {
      if (open_.empty()) {
        changed_.wait(lock);
      } else {
        take_one(*open_.back(), lock);
      }
    }
  }

  void take_one(Job& job, std::unique_lock<std::mutex>& lock) {
    const size_t index = job.next++;
    ++job.running;
    if (job.next == job.count) std::erase(open_, &job);
    lock.unlock();
    std::exception_ptr failure;
    try {
      job.work(index);
    } catch (...) {
      failure = std::current_exception();
    }
    lock.lock();
    if (failure && (!job.failure || index < job.failed_index)) {
      job.failure = failure;
      job.failed_index = index;
      job.next = job.count;
      std::erase(open_, &job);
    }
    if (--job.running == 0 && job.next == job.count) changed_.notify_all();
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<Job*> open_;
  bool closing_ = false;
  std::vector<std::jthread> workers_;
};

}  // namespace

void parallel_for(size_t count, unsigned threads, const std::function<void(size_t)>& work) {
  if (threads <= 1 || count <= 1) {
    for (size_t index = 0; index < count; ++index) work(index);
    return;
  }
  static Pool pool;
  Job job{.work = work, .count = count};
  pool.run(job, threads);
  if (job.failure) std::rethrow_exception(job.failure);
}

void parallel_ranges(size_t count, size_t grain, unsigned threads, const std::function<void(size_t, size_t)>& work) {
  parallel_for((count + grain - 1) / grain, threads,
               [&](size_t index) { work(index * grain, std::min(count, (index + 1) * grain)); });
}

}  // namespace flowproof
