// The stationary state at the sizes that have copies of their own. They are compiled apart, since
// they need the highest level of optimisation.
#pragma once

#include "cpu/kernel.h"

namespace jaxou {

// Tells whether there is a copy for this call. That may leave items unsettled.
template <class T>
bool small_stationary(const Call& call, const Pool& pool);

}  // namespace jaxou
