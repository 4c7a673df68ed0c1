// A batch of matrix equations, as kernels/solve.cc solves it for its callers and for other kernels.
#pragma once

#include <functional>

#include "cpu/kernel.h"

namespace jaxou {

// One thread's solver for a batch, which takes `lanes` items from the first that it is given.
struct Attempt {
  int lanes;
  std::function<void(Index)> solve;
};

// By the first method that the options ask for, for entries of the type T. `gains` is null, or
// takes that of each item's `Outcome`.
template <class T>
Attempt first_attempt(Team& team, const Call& call, const Buffer* gains);

// Give the items that are left unsettled there to the other methods.
template <class T>
void try_again(const Call& call, const Pool& pool);

}  // namespace jaxou
