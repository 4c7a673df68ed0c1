// The dense kernels at the smallest sizes. The same code serves all sizes, but there its loops cost
// more than its arithmetic unless the compiler knows their length.
#pragma once

#include "cpu/kernel.h"

namespace jaxou {

// Only the common case gets such copies, to keep the build short.
template <class T>
inline constexpr int kUnrolledUpTo = kSame<T, double> && kHasFma ? 4 : 0;

// Takes the group of items from the first that it is given, and leaves the hard ones unsettled.
// `gains` is null, or takes that of each equation's `Outcome`.
using SmallKernel = void (*)(Team& team, const Call& call, const Buffer* gains, Index first);

// The kernel for a call with entries of the type T, or null if there is none.
template <class T>
SmallKernel small_solve(const Call& call);
template <class T>
SmallKernel small_stationary(const Call& call);

}  // namespace jaxou
