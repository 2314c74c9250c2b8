#include "base/large_stack.h"

#include <pthread.h>

#include <future>
#include <system_error>

namespace flowproof {

void on_large_stack(const std::function<void()>& work) {
  using Task = std::packaged_task<void()>;
  constexpr size_t kBytes = size_t{256} << 20;
  Task task(work);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kBytes);
  const auto start = [](void* given) -> void* {
    (*static_cast<Task*>(given))();
    return nullptr;
  };
  pthread_t thread{};
  const int error = pthread_create(&thread, &attributes, start, &task);
  pthread_attr_destroy(&attributes);
  if (error != 0) throw std::system_error(error, std::generic_category(), "cannot start a thread");
  pthread_join(thread, nullptr);
  task.get_future().get();
}

}  // namespace flowproof
