// Choose the method and the layout for a batch, and share its items among the threads.
//
// The build compiles this file once for each type of entry, JAXOU_ENTRY.

#include "batch.h"

#include <algorithm>
#include <cstdint>
#include <optional>
#include <type_traits>
#include <utility>
#include <vector>

#include "doubling.h"
#include "kronecker.h"
#include "lapack.h"
#include "schur.h"
#include "selection.h"
#include "solver.h"

namespace jaxou {
namespace {

// Beyond this size the matrices of all lanes leave the cache, and BLAS on one item is faster.
constexpr int kLanesUpTo = 32;

// The same code serves all sizes, but on the smallest its loops cost more than its arithmetic
// unless the compiler knows their length. Only the common case gets such copies, to keep the build
// short.
template <class T>
constexpr int kUnrolledUpTo = std::is_same_v<T, double> && kHasFma ? 4 : 0;

// `Solver::solve` as one function, in which the compiler can keep a tiny matrix in registers.
template <class T, int N>
[[gnu::flatten]] void solve_unrolled(Solver<T, N>& solver, std::int64_t first) {
  solver.solve(first);
}

template <class T, int N, class Kind>
void run(const Batch& batch, const Pool& pool) {
  // A task takes some 50 µs, which is worth waking a thread for.
  const std::int64_t size = std::max(batch.rows, batch.columns) + 2;
  const std::int64_t work = kLanes<T> > 1 ? 10'000 : 2'000;
  const std::int64_t items = kLanes<T> * std::max<std::int64_t>(work / size / size / size, 1);
  std::optional<lapack::SingleThreaded> blas;
  if (kLanes<T> == 1) blas.emplace();

  share(pool, (batch.count + items - 1) / items, [&](Tasks& tasks) {
    Solver<T, N> solver(batch);
    solver.template use<Kind>();
    for (std::int64_t task = 0; tasks.take(task);) {
      const std::int64_t end = std::min((task + 1) * items, batch.count);
      for (std::int64_t first = task * items; first < end; first += kLanes<T>) {
        if constexpr (N > 0) {
          solve_unrolled(solver, first);
        } else {
          solver.solve(first);
        }
      }
    }
  });
}

// Solve the items that have failed once more, some megabytes of them at a time.
template <class T, class Kind>
void run_again(const Batch& batch, const Pool& pool, bool only_the_cause = false) {
  if (std::count(batch.status, batch.status + batch.count, Status::kOk) == batch.count) return;
  const std::int64_t size = std::max(batch.rows, batch.columns);
  const auto most = static_cast<std::size_t>(std::max(250'000 / size / size, 4 * pool.threads) + 1);
  for (std::int64_t next = 0; next < batch.count;) {
    std::vector<std::int64_t> items;
    for (; next < batch.count && items.size() < most; ++next) {
      const Status status = batch.status[next];
      if (status == Status::kOk || status == Status::kNotFinite) continue;
      if (!only_the_cause || status == Status::kUnstable) items.push_back(next);
    }
    if (items.empty()) return;
    Selection<Item<T>> selection(batch, std::move(items));
    run<T, 0, Kind>(selection.batch(), pool);
    selection.put_back(only_the_cause);
  }
}

template <class T, int N>
void run_in_lanes(const Batch& batch, const Pool& pool) {
  if constexpr (N < 2) {
    run<T, 0, Doubling<T>>(batch, pool);
  } else if (batch.rows == N && batch.columns == N) {
    run<T, N, Doubling<T, N>>(batch, pool);
    run_again<T, Doubling<T>>(batch, pool);
  } else {
    run_in_lanes<T, N - 1>(batch, pool);
  }
}

}  // namespace

template <class T>
void solve_batch(const Batch& batch, const Pool& pool) {
  const MethodName method = batch.options.method;
  if (method == MethodName::kKronecker) {
    run<T, 0, Kronecker<T>>(batch, pool);
  } else if (method == MethodName::kSchur) {
    run<T, 0, Schur<T>>(batch, pool);
  } else {
    if (std::max(batch.rows, batch.columns) > kLanesUpTo) {
      run<T, 0, Doubling<T>>(batch, pool);
    } else {
      run_in_lanes<typename Traits<T>::Lanes, kUnrolledUpTo<T>>(batch, pool);
    }
    // Doubling by name asks only for the cause: it cannot tell unstable from too stiff.
    run_again<T, Schur<T>>(batch, pool, method == MethodName::kDoubling);
  }
}

template void solve_batch<JAXOU_ENTRY>(const Batch&, const Pool&);

}  // namespace jaxou
