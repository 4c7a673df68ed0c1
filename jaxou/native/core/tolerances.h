// The limits of linalg/options.py and linalg/equations/accuracy.py.
#pragma once

#include "core/types.h"

namespace jaxou {

// The machine epsilon to the powers 2/3, 1/2 and 1/4.
template <class T>
inline constexpr double kRoundOff = kDouble<T> ? 3.666852862501036e-11 : 2.4221817809573368e-05;
template <class T>
inline constexpr double kHalfTheDigits = kDouble<T> ? 0x1p-26 : 0.00034526698300124393;
template <class T>
inline constexpr double kForwardTolerance = kDouble<T> ? 0x1p-13 : 0.018581361171917516;

template <class T>
struct Accuracy {
  static constexpr double kPromised = kDouble<T> ? 1e-9 : 1e-2;
  static constexpr double kTrusted = kPromised / 4;
  static constexpr double kSettled = kPromised / 100;
  static constexpr double kSuspect = kDouble<T> ? 1e-6 : 5e-3;
  static constexpr double kRounded = kDouble<T> ? 1e-4 : 1e-2;
  static constexpr double kIllConditioned = 1.0 / 128, kSingular = 1.0 / 12;
  static constexpr double kRefineAbove = 8 * kEpsilon<T>, kRefuseAbove = 45 * kEpsilon<T>;
  static constexpr double kTiniest = kSmallest<T> / kEpsilon<T>;
};

}  // namespace jaxou
