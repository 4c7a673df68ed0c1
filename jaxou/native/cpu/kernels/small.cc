#define JAXOU_FIXED_SIZES

// GCC would warn of copies of a loop that never run, and of unset entries that a mask discards.
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Waggressive-loop-optimizations"
#endif

#include "cpu/kernels/small.h"

#include <type_traits>

#include "core/equations/by_doubling.h"
#include "core/stationary/state.h"
#include "cpu/transfer.h"

namespace jaxou {
namespace {

// Each of these two is one function, in which the compiler can keep a tiny matrix in registers.
template <class T, int N, Kind kKind>
[[gnu::flatten]] void solve(Team& team, const Call& call, const Buffer* gains, Index first) {
  const Outcome<T> outcome = solve_items<T, N, kKind>(team, call, first, ByDoubling{});
  if (gains != nullptr) store_each<Float<T>>(team, outcome.gain, first, *gains);
}

// Where the quantity is not known, all of them call one copy of the solver, which builds sooner.
template <class T, int N>
struct OneCopy : LyapunovByDoubling<T, N> {
  using M = Matrix<T, N>;
  using LyapunovByDoubling<T, N>::LyapunovByDoubling;

  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method)
  [[gnu::flatten, gnu::noinline]] Outcome<T> solve(M& a, M& q, Mask<T> wanted, M& x) {
    return LyapunovByDoubling<T, N>::solve(a, q, wanted, x);
  }
};

template <class T, int N, Quantity kQuantity>
[[gnu::flatten]] void stationary(Team& team, const Call& call, const Buffer* /*gains*/,
                                 Index first) {
  using Lyapunov =
      std::conditional_t<kQuantity == Quantity::kAny, OneCopy<T, N>, LyapunovByDoubling<T, N>>;
  Stationary<T, N, Lyapunov> state(team, call, Request(call));
  state.template find<kQuantity>(first, call.last(1), call.last());
}

// What `choose` gives for the size as a constant.
template <int N, class Choose>
SmallKernel with_fixed_size([[maybe_unused]] int size, [[maybe_unused]] Choose choose) {
  if constexpr (N < 2) {
    return nullptr;
  } else {
    return size == N ? choose(std::integral_constant<int, N>{})
                     : with_fixed_size<N - 1>(size, choose);
  }
}

}  // namespace

template <class T>
SmallKernel small_solve(const Call& call) {
  const Options options = options_of_solve(call);
  const Buffer& q = call.operands[1];
  if (!starts_with_doubling(options.method) || q.rows != q.columns) return nullptr;
  return with_fixed_size<kUnrolledUpTo<T>>(q.rows, [&](auto size) -> SmallKernel {
    constexpr int N = decltype(size)::value;
    if (options.discrete) return solve<Packed<T>, N, Kind::kDiscrete>;
    if (options.lyapunov) return solve<Packed<T>, N, Kind::kLyapunov>;
    return solve<Packed<T>, N, Kind::kSylvester>;
  });
}

template <class T>
SmallKernel small_stationary(const Call& call) {
  const Request request(call);
  if (!starts_with_doubling(request.method) || request.always_refines()) return nullptr;
  return with_fixed_size<kUnrolledUpTo<T>>(call.operands[0].rows, [&](auto size) -> SmallKernel {
    constexpr int N = decltype(size)::value;
    if (request.quantity == Quantity::kEntropy) return stationary<Packed<T>, N, Quantity::kEntropy>;
    return stationary<Packed<T>, N, Quantity::kAny>;
  });
}

template SmallKernel small_solve<JAXOU_ENTRY>(const Call&);
template SmallKernel small_stationary<JAXOU_ENTRY>(const Call&);

}  // namespace jaxou
