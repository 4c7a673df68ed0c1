// Numbers that hold one item of a batch in each SIMD lane, or a single item.
//
// One template then serves both. No operation lets a lane see another, except `any`, which may only
// decide whether work is skipped. The compilers are forbidden to fuse products with sums on their
// own, so the rounding is the same in every copy of a loop.
//
// "machine.h" is that of cpu/ or of cuda/. It has `any`, `lane`, `fma`, `sqrt`, `abs` and `Team`.
#pragma once

#include "core/types.h"
#include "machine.h"

namespace jaxou {

// The same real number in every lane.
template <class T>
Real<T> splat(double value) {
  return static_cast<Float<T>>(value) - Real<T>{};
}

template <class T>
Real<T> infinity() {
  return splat<T>(bit_cast<double>(0x7FF0ULL << 48U));
}

template <class T>
Real<T> not_a_number() {
  return splat<T>(bit_cast<double>(0x7FF8ULL << 48U));
}

template <class T>
Mask<T> everywhere(bool value) {
  return splat<T>(value) > 0;
}

// If either is NaN, these two give the second.
template <class R>
R max(R a, R b) {
  return a > b ? a : b;
}
template <class R>
R min(R a, R b) {
  return a < b ? a : b;
}

// The ways to merge two partial results.
struct Sum {
  template <class R>
  R operator()(R a, R b) const {
    return a + b;
  }
};
struct Maximum {
  template <class R>
  R operator()(R a, R b) const {
    return max(a, b);
  }
};
struct Minimum {
  template <class R>
  R operator()(R a, R b) const {
    return min(a, b);
  }
};

template <class T>
T select(Mask<T> mask, T a, T b) {
  if constexpr (kComplex<T>) {
    return {mask ? a.re : b.re, mask ? a.im : b.im};
  } else {
    return mask ? a : b;
  }
}

template <class T>
void swap_where(Mask<T> here, T& x, T& y) {
  const T first = x;
  x = select(here, y, x);
  y = select(here, first, y);
}

// Put the new value in the place, and return the old one.
template <class T>
T exchange(T& place, T value) {
  const T old = place;
  place = value;
  return old;
}

}  // namespace jaxou
