// Sharing a batch among the threads, in groups of as many items as there are lanes.
#pragma once

#include <algorithm>
#include <cstdint>

#include "cpu/kernel.h"
#include "cpu/products.h"
#include "cpu/threads.h"
#include "cpu/transfer.h"

namespace jaxou {

// Beyond this size the matrices of all lanes leave the cache, and BLAS on one item is faster.
inline constexpr int kLanesUpTo = 32;

// Each thread calls `make(team)` once, and what that returns for the first item of each of its
// groups. A task of `groups` groups should take some 50 µs, which is worth waking a thread for.
template <class Make>
void for_each_group(const Pool& pool, std::int64_t count, int lanes, std::int64_t groups,
                    Make make) {
  const std::int64_t items = lanes * std::max<std::int64_t>(groups, 1);
  share(pool, (count + items - 1) / items, [&](Tasks& tasks) {
    Team team;
    auto work = make(team);  // NOLINT(misc-const-correctness): most kinds of work keep state
    for (std::int64_t task = 0; tasks.take(task);) {
      const std::int64_t end = std::min((task + 1) * items, count);
      for (std::int64_t first = task * items; first < end; first += lanes) work(first);
    }
  });
}

// The same for work of order N³, which calls BLAS if a group is one item.
template <class Make>
void for_each_dense_group(const Pool& pool, std::int64_t count, int lanes, int size, Make make) {
  const std::int64_t work = lanes > 1 ? 10'000 : 2'000, side = size + 2;
  for_each_group(pool, count, lanes, work / side / side / side, make);
}

// A kernel on the square matrices of its first operand, whose last result has one number per item.
// Each `Worker` needs a name of its own: GCC merges the copies, even from unnamed namespaces.
template <template <class> class Worker, class Entry>
void run_dense(const Call& call, const Pool& pool) {
  using Lanes = Packed<Entry>;
  const int size = call.operands[0].columns;
  const Index count = call.last().size;
  if (size > kLanesUpTo) {
    for_each_dense_group(pool, count, 1, size,
                         [&](Team& team) { return Worker<Entry>(team, call); });
  } else {
    for_each_dense_group(pool, count, kLanes<Lanes>, size,
                         [&](Team& team) { return Worker<Lanes>(team, call); });
  }
}

}  // namespace jaxou
