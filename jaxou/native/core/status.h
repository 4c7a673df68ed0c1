// How an item fails. Each lane keeps its status as a float.
#pragma once

#include "core/numbers.h"

namespace jaxou {

// The numbers of base/status.py, but for the first.
enum class Status : signed char {
  kUnsettled = -3,  // a more thorough kernel has to take the item, so no caller ever sees this
  kInfinite = -2,
  kOk = 0,
  kNotFinite = 1,
  kUnstable = 2,
  kSingular = 3,
  kNotSymmetric = 4,
  kNotPositive = 5,
  kNotConverged = 6,
  kIllConditioned = 7,
  kOverflow = 8,
  kMixedParity = 11,
};

template <class T>
Real<T> code(Status status) {
  return splat<T>(static_cast<int>(status));
}

template <class T>
Real<T> failure(Mask<T> failed, Status status) {
  return failed ? code<T>(status) : Real<T>{};
}

template <class R, class... More>
R first_failure(R status, More... otherwise) {
  ((status = status != 0 ? status : otherwise), ...);
  return status;
}

}  // namespace jaxou
