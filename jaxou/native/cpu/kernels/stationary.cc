// The stationary state of a process, at any size and by any method.

#include "core/stationary/state.h"
#include "cpu/equations/lyapunov.h"
#include "cpu/groups.h"
#include "cpu/kernels/small.h"
#include "cpu/selection.h"

namespace jaxou {
namespace {

template <class T>
struct AnyProcess : Stationary<T, 0, Lyapunov<T>> {
  AnyProcess(Team& team, const Call& call)
      : Stationary<T, 0, Lyapunov<T>>(team, call, Request(call)) {}
};

void stationary(const Call& call, const Pool& pool) {
  const auto any_size = [&](const Call& part) { run_dense<AnyProcess, JAXOU_ENTRY>(part, pool); };
  const SmallKernel small = small_stationary<JAXOU_ENTRY>(call);
  if (small == nullptr) return any_size(call);
  for_each_dense_group(
      pool, call.last().size, kLanes<Packed<JAXOU_ENTRY>>, call.operands[0].rows,
      [&](Team& team) { return [&](Index first) { small(team, call, nullptr, first); }; });
  for_unsettled(call, pool, any_size);
}

const Offer offer("stationary", kLetter<JAXOU_ENTRY>, stationary);

}  // namespace
}  // namespace jaxou
