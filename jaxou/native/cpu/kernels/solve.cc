// The dense solver: the method and the layout for a batch. linalg/equations/primitive.py is the
// other side.

#include <algorithm>
#include <vector>

#include "core/equations/by_doubling.h"
#include "cpu/equations/batch.h"
#include "cpu/equations/kronecker.h"
#include "cpu/equations/schur.h"
#include "cpu/groups.h"
#include "cpu/kernels/small.h"
#include "cpu/selection.h"

namespace jaxou {
namespace {

template <class T, class Chosen>
Outcome<T> solve_by(Equation<T> equation, Matrix<T>& x) {
  Chosen method(equation);
  return Solver<T, 0, Kind::kAny, Method<T>>(equation, method, x).solve();
}

template <class T>
Attempt attempt(Team& team, const Call& call, const Buffer* gains,
                Outcome<T> (*solve)(Equation<T>, Matrix<T>&)) {
  return {kLanes<T>, [=, &team, &call](Index first) {
            const Outcome<T> outcome = solve_items<T, 0, Kind::kAny>(team, call, first, solve);
            if (gains != nullptr) store_each<Float<T>>(team, outcome.gain, first, *gains);
          }};
}

int size_of(const Call& call) { return std::max(call.operands[1].rows, call.operands[1].columns); }

template <class T>
void run(const Call& call, const Pool& pool, Outcome<T> (*solve)(Equation<T>, Matrix<T>&)) {
  for_each_dense_group(pool, call.last().size, kLanes<T>, size_of(call),
                       [&](Team& team) { return attempt<T>(team, call, nullptr, solve).solve; });
}

// Doubling by name asks Schur's method only for the cause, so what that solves stays a failure.
template <class T>
void find_the_cause(const Call& call, const Pool& pool) {
  const Index count = call.last().size, entries = call.results[0].size / count;
  const Float<T>* const residuals = &call.last().at<Float<T>>(0);
  const std::vector<Float<T>> of_doubling(residuals, residuals + count);
  run<T>(call, pool, solve_by<T, Schur<T>>);
  for (Index item = 0; item < count; ++item) {
    if (call.last(1).at<Status>(item) != Status::kOk) continue;
    call.last(1).at<Status>(item) = Status::kNotConverged;
    call.last().at<Float<T>>(item) = of_doubling[item];
    std::fill_n(&call.results[0].at<T>(item * entries), entries, from_parts<T>(not_a_number<T>()));
  }
}

template <class T>
void solve(const Call& call, const Pool& pool) {
  const bool in_lanes =
      starts_with_doubling(options_of_solve(call).method) && size_of(call) <= kLanesUpTo;
  for_each_dense_group(pool, call.last().size, in_lanes ? kLanes<Packed<T>> : 1, size_of(call),
                       [&](Team& team) { return first_attempt<T>(team, call, nullptr).solve; });
  try_again<T>(call, pool);
}

const Offer offer("solve", kLetter<JAXOU_ENTRY>, solve<JAXOU_ENTRY>);

}  // namespace

template <class T>
Attempt first_attempt(Team& team, const Call& call, const Buffer* gains) {
  using Lanes = Packed<T>;
  const MethodName method = options_of_solve(call).method;
  if (method == MethodName::kKronecker)
    return attempt<T>(team, call, gains, solve_by<T, Kronecker<T>>);
  if (method == MethodName::kSchur) return attempt<T>(team, call, gains, solve_by<T, Schur<T>>);
  if (size_of(call) > kLanesUpTo) return attempt<T>(team, call, gains, solve_by_doubling<T, 0>);
  if (const SmallKernel small = small_solve<T>(call)) {
    return {kLanes<Lanes>, [=, &team, &call](Index first) { small(team, call, gains, first); }};
  }
  return attempt<Lanes>(team, call, gains, solve_by_doubling<Lanes, 0>);
}

template <class T>
void try_again(const Call& call, const Pool& pool) {
  if (small_solve<T>(call) != nullptr) {
    for_unsettled(call, pool, [&](const Call& part) {
      run<Packed<T>>(part, pool, solve_by_doubling<Packed<T>, 0>);
    });
  }
  for_unsettled(call, pool, [&](const Call& part) {
    if (options_of_solve(call).method == MethodName::kDoubling)
      return find_the_cause<T>(part, pool);
    run<T>(part, pool, solve_by<T, Schur<T>>);
  });
}

template Attempt first_attempt<JAXOU_ENTRY>(Team&, const Call&, const Buffer*);
template void try_again<JAXOU_ENTRY>(const Call&, const Pool&);

}  // namespace jaxou
