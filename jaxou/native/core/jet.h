// Numbers that carry their derivatives in two directions. Nested, they carry higher ones.
#pragma once

#include "core/numbers.h"

namespace jaxou {

// Derivatives that the compiler knows, and that therefore cost no product.
struct Zero {};
struct One {};

template <class T, class First = T, class Second = T>
struct Jet {
  T value;
  First first;
  Second second;
};
template <class T, class First, class Second>
Jet(T, First, Second) -> Jet<T, First, Second>;

template <class T>
inline constexpr bool kZero = kSame<T, Zero>;
template <class T>
inline constexpr bool kJet = false;
template <class... Parts>
inline constexpr bool kJet<Jet<Parts...>> = true;
template <bool kHolds>
struct Only {};
template <>
struct Only<true> {
  using Then = void;
};
template <class... T>
using IfJet = typename Only<((kJet<T> || kZero<T>) || ...)>::Then;

// x with its slopes, and all derivatives up to the order: 3^order numbers in a row.
template <int kOrder, class R>
auto variable(R x, [[maybe_unused]] R first = R{}, [[maybe_unused]] R second = R{}) {
  if constexpr (kOrder == 0) {
    return x;
  } else {
    return Jet{variable<kOrder - 1>(x, first, second), variable<kOrder - 1>(first),
               variable<kOrder - 1>(second)};
  }
}

template <class T>
JAXOU_INLINE auto as_jet(const T& x) {
  if constexpr (kJet<T>) {
    return x;
  } else {
    return Jet{x, Zero{}, Zero{}};
  }
}

template <class T>
JAXOU_INLINE auto value_of(const T& x) {
  if constexpr (kJet<T>) {
    return value_of(x.value);
  } else {
    return x;
  }
}

// NOLINTBEGIN(misc-const-correctness): GCC keeps a const jet in memory, not in registers.
template <class A, class B, class = IfJet<A, B>>
JAXOU_INLINE auto operator+(const A& a, const B& b) {
  if constexpr (kZero<A>) {
    return b;
  } else if constexpr (kZero<B>) {
    return a;
  } else {
    auto x = as_jet(a);
    auto y = as_jet(b);
    return Jet{x.value + y.value, x.first + y.first, x.second + y.second};
  }
}

// a b + c, for any mixture of jets and plain numbers.
template <class A, class B, class C>
JAXOU_INLINE auto mad(const A& a, const B& b, const C& c) {
  if constexpr (kZero<A> || kZero<B>) {
    return c;
  } else if constexpr (kSame<A, One>) {
    return b + c;
  } else if constexpr (kJet<A> || kJet<B> || kJet<C>) {
    auto x = as_jet(a);
    auto y = as_jet(b);
    auto z = as_jet(c);
    return Jet{mad(x.value, y.value, z.value),
               mad(x.value, y.first, mad(x.first, y.value, z.first)),
               mad(x.value, y.second, mad(x.second, y.value, z.second))};
  } else if constexpr (kZero<C>) {
    return a * b;
  } else {
    return fma(a, b, c);
  }
}

template <class A, class B, class = IfJet<A, B>>
JAXOU_INLINE auto operator*(const A& a, const B& b) {
  return mad(a, b, Zero{});
}

template <class A, class = IfJet<A>>
JAXOU_INLINE A operator-(const A& a) {
  if constexpr (kZero<A>) {
    return a;
  } else {
    return {-a.value, -a.first, -a.second};
  }
}

template <class T>
JAXOU_INLINE T inverse(const T& x) {
  if constexpr (kJet<T>) {
    auto y = inverse(x.value);
    return {y, -(x.first * y * y), -(x.second * y * y)};
  } else {
    return 1 / x;
  }
}
// NOLINTEND(misc-const-correctness)

}  // namespace jaxou
