// The stationary state of a process, at any size and by any method.

#include "core/stationary/state.h"
#include "cpu/equations/lyapunov.h"
#include "cpu/groups.h"
#include "cpu/kernels/small_stationary.h"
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
  if (small_stationary<JAXOU_ENTRY>(call, pool)) {
    for_unsettled(call, pool, any_size);
  } else {
    any_size(call);
  }
}

const Offer offer("stationary", kLetter<JAXOU_ENTRY>, stationary);

}  // namespace
}  // namespace jaxou
