#include "cpu/threads.h"

#include <atomic>
#include <cfenv>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <utility>

namespace jaxou {
namespace {

// The callers and the helpers of all calls, with the helpers that have yet to start.
std::atomic<std::int64_t> busy{0};

thread_local const Pool* current_pool = nullptr;

// What a helper may still touch after the caller has returned.
struct Team {
  std::mutex mutex;
  std::condition_variable all_left;
  std::int64_t queued = 0, working = 0;
  bool closed = false;
};

}  // namespace

void share(const Pool& pool, std::int64_t count, const std::function<void(Tasks&)>& work) {
  std::atomic<std::int64_t> next{0};
  const auto team = std::make_shared<Team>();
  std::exception_ptr failure;
  const auto run = [&](Tasks tasks) {
    const Pool* outer = std::exchange(current_pool, &pool);
    try {
      work(tasks);
    } catch (...) {
      next = count;
      const std::scoped_lock lock(team->mutex);
      failure = std::current_exception();
    }
    current_pool = outer;
  };

  // Whether tiny numbers are flushed to zero is a setting of each thread, and it changes bits.
  std::fenv_t arithmetic;
  if (pool.threads > 1 && count > 1) std::fegetenv(&arithmetic);
  const auto help = [&, team] {
    std::unique_lock lock(team->mutex);
    if (team->closed) return;
    --team->queued, ++team->working;
    lock.unlock();
    std::fenv_t own;
    std::fegetenv(&own);
    std::fesetenv(&arithmetic);
    run({[&](std::int64_t& task) {
      pool.check();
      return busy <= pool.threads && (task = next++) < count;
    }});
    std::fesetenv(&own);
    --busy;
    lock.lock();
    if (--team->working == 0) team->all_left.notify_one();
  };
  const auto recruit = [&] {
    while (busy < pool.threads) {
      std::unique_lock lock(team->mutex);
      if (team->queued >= count - next) return;
      ++team->queued, ++busy;
      lock.unlock();
      pool.schedule(help);
    }
  };

  const int newcomer = current_pool == nullptr ? 1 : 0;
  busy += newcomer;
  run({[&](std::int64_t& task) {
    pool.check();
    task = next++;
    recruit();
    return task < count;
  }});
  std::unique_lock lock(team->mutex);
  team->closed = true;
  busy -= newcomer + team->queued;
  team->all_left.wait(lock, [&] { return team->working == 0; });
  if (failure) std::rethrow_exception(failure);
}

void share_with_idle_threads(std::int64_t count, const std::function<void(Tasks&)>& work) {
  const Pool alone;
  share(current_pool != nullptr ? *current_pool : alone, count, work);
}

}  // namespace jaxou
