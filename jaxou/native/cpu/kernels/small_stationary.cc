#include "cpu/kernels/small_stationary.h"

#include "core/equations/by_doubling.h"
#include "core/stationary/state.h"
#include "cpu/groups.h"

namespace jaxou {
namespace {

// As one function, in which the compiler can keep a tiny matrix in registers.
template <class T, int N>
[[gnu::flatten]] void solve_unrolled(Team& team, const Call& call, Index first) {
  Stationary<T, N, LyapunovByDoubling<T, N>>(team, call, Request(call))(first);
}

}  // namespace

template <class T>
bool small_stationary(const Call& call, const Pool& pool) {
  const Request request(call);
  if (!starts_with_doubling(request.method) || request.always_refines()) return false;
  return with_fixed_size<kUnrolledUpTo<T>>(call.operands[0].rows, [&](auto size) {
    constexpr int N = decltype(size)::value;
    for_each_dense_group(pool, call.last().size, kLanes<Packed<T>>, N, [&](Team& team) {
      return [&](Index first) { solve_unrolled<Packed<T>, N>(team, call, first); };
    });
  });
}

template bool small_stationary<JAXOU_ENTRY>(const Call&, const Pool&);

}  // namespace jaxou
