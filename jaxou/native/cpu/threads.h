// Sharing work with the threads of a pool.
#pragma once

#include <cstdint>
#include <functional>

namespace jaxou {

struct Pool {
  std::int64_t threads = 1;
  std::function<void(std::function<void()>)> schedule;
  std::function<void()> check = [] {};  // before each task; it throws to end the call
};

// Hands out each of the numbers below a count once. A thread stops at the first refusal.
struct Tasks {
  std::function<bool(std::int64_t&)> take;
};

// Run `work` here and on the pool until the tasks are done, and throw what any thread has thrown.
//
// The caller may itself be one of the pool's threads, and all the others may be busy. So it takes
// tasks too, and waits only for the helpers that have started.
//
// Calls may run at once, as in a sweep. Together they use as many threads as the pool has: a helper
// leaves when a new caller needs its core, and a caller asks for helpers whenever a core is free.
void share(const Pool& pool, std::int64_t count, const std::function<void(Tasks&)>& work);

// The same from within a task, on the pool of the outer call.
void share_with_idle_threads(std::int64_t count, const std::function<void(Tasks&)>& work);

}  // namespace jaxou
