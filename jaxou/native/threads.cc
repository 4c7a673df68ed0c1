#include "threads.h"

#include <algorithm>
#include <cfenv>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <utility>

namespace jaxou {
namespace {

thread_local const Pool* idle_threads = nullptr;

// What a helper may still touch after the caller has returned.
struct Team {
  std::mutex mutex;
  std::condition_variable all_left;
  int working = 0;
  bool closed = false;
};

}  // namespace

void share(const Pool& pool, std::int64_t count, const std::function<void(Tasks&)>& work) {
  Tasks tasks(count);
  const Pool spare{count > 0 ? pool.threads / count : 1, pool.schedule};
  const auto team = std::make_shared<Team>();
  std::exception_ptr failure;
  const auto guarded = [&](auto action) {
    const Pool* outer = std::exchange(idle_threads, &spare);
    try {
      action();
    } catch (...) {
      tasks.cancel();
      const std::scoped_lock lock(team->mutex);
      failure = std::current_exception();
    }
    idle_threads = outer;
  };

  // Whether tiny numbers are flushed to zero is a setting of each thread, and it changes bits.
  std::fenv_t arithmetic;
  const std::int64_t helpers = std::min(pool.threads, count) - 1;
  if (helpers > 0) std::fegetenv(&arithmetic);
  const auto help = [&, team] {
    std::unique_lock lock(team->mutex);
    if (team->closed) return;
    ++team->working;
    lock.unlock();
    std::fenv_t own;
    std::fegetenv(&own);
    std::fesetenv(&arithmetic);
    guarded([&] { work(tasks); });
    std::fesetenv(&own);
    lock.lock();
    if (--team->working == 0) team->all_left.notify_one();
  };

  guarded([&] {
    for (std::int64_t k = 0; k < helpers; ++k) pool.schedule(help);
    work(tasks);
  });
  std::unique_lock lock(team->mutex);
  team->closed = true;
  team->all_left.wait(lock, [&] { return team->working == 0; });
  if (failure) std::rethrow_exception(failure);
}

void share_with_idle_threads(std::int64_t count, const std::function<void(Tasks&)>& work) {
  if (count > 1 && idle_threads != nullptr && idle_threads->threads > 1) {
    share(*idle_threads, count, work);
  } else {
    Tasks tasks(count);
    work(tasks);
  }
}

}  // namespace jaxou
