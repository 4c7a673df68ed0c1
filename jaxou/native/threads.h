// Sharing work with the threads of a pool.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>

namespace jaxou {

struct Pool {
  std::int64_t threads = 1;
  std::function<void(std::function<void()>)> schedule;
};

// Hands out each of the numbers below `count` once.
class Tasks {
 public:
  explicit Tasks(std::int64_t count) : count_(count) {}
  bool take(std::int64_t& task) {
    task = next_.fetch_add(1, std::memory_order_relaxed);
    return task < count_;
  }
  void cancel() { next_ = count_; }

 private:
  std::int64_t count_;
  std::atomic<std::int64_t> next_{0};
};

// Run `work` here and on the pool until the tasks are done, and throw what any thread has thrown.
//
// The caller may itself be one of the pool's threads, and all the others may be busy. So it takes
// tasks too, and waits only for the helpers that have started.
void share(const Pool& pool, std::int64_t count, const std::function<void(Tasks&)>& work);

// The same from within a task, with the threads for which the outer call has no task.
void share_with_idle_threads(std::int64_t count, const std::function<void(Tasks&)>& work);

}  // namespace jaxou
