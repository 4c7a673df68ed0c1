// Complex arithmetic on lanes, and what real numbers do in its place.
#pragma once

#include "core/numbers.h"

namespace jaxou {

template <class R>
Complex<R> operator+(Complex<R> a, Complex<R> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class R>
Complex<R> operator-(Complex<R> a, Complex<R> b) {
  return {a.re - b.re, a.im - b.im};
}
template <class R>
Complex<R> operator-(Complex<R> a) {
  return {-a.re, -a.im};
}
template <class R>
Complex<R> operator*(Complex<R> a, R b) {
  return {a.re * b, a.im * b};
}
template <class R>
Complex<R> operator*(Complex<R> a, Complex<R> b) {
  return {fma(-a.im, b.im, a.re * b.re), fma(a.im, b.re, a.re * b.im)};
}
template <class R>
Complex<R> fma(Complex<R> a, Complex<R> b, Complex<R> c) {
  return {fma(-a.im, b.im, fma(a.re, b.re, c.re)), fma(a.im, b.re, fma(a.re, b.im, c.im))};
}

template <class T>
T from_parts(Real<T> re, [[maybe_unused]] Real<T> im = Real<T>{}) {
  if constexpr (kComplex<T>) {
    return {re, im};
  } else {
    return re;
  }
}

template <class T>
Real<T> real(T x) {
  if constexpr (kComplex<T>) {
    return x.re;
  } else {
    return x;
  }
}

template <class T>
Real<T> imag([[maybe_unused]] T x) {
  if constexpr (kComplex<T>) {
    return x.im;
  } else {
    return T{};
  }
}

template <class T>
T conj(T x) {
  return from_parts<T>(real(x), -imag(x));
}

// sum + Re(a conj(b)).
template <class T>
Real<T> add_dot(Real<T> sum, T a, T b) {
  if constexpr (kComplex<T>) sum = fma(a.im, b.im, sum);
  return fma(real(a), real(b), sum);
}

// |x| to within a factor √2, with no square that could overflow.
template <class T>
Real<T> magnitude(T x) {
  if constexpr (kComplex<T>) {
    return max(abs(x.re), abs(x.im));
  } else {
    return abs(x);
  }
}

template <class T>
T reciprocal(T x) {
  if constexpr (kComplex<T>) {
    const Real<T> unit = 1 / magnitude(x);
    x = x * unit;
    return conj(x) * (unit / add_dot(Real<T>{}, x, x));
  } else {
    return 1 / x;
  }
}

}  // namespace jaxou
