// The passes over the entries of a matrix.
#pragma once

#include "core/complex.h"
#include "core/loops.h"
#include "core/matrices/storage.h"

namespace jaxou {

// m(i, j) = entry(i, j), which may read m(i, j) but no other entry of m.
template <class T, int N, class Entry>
JAXOU_INLINE void fill(Matrix<T, N>& m, Entry entry) {
  for_each_entry(m, [&](int i, int j) { m(i, j) = entry(i, j); });
}

template <class T, int N>
JAXOU_APART void clear(Matrix<T, N>& m) {
  fill(m, [](int /*i*/, int /*j*/) { return T{}; });
}

template <class T, int N>
JAXOU_APART void copy(const Matrix<T, N>& from, Matrix<T, N>& to) {
  fill(to, [&](int i, int j) { return from(i, j); });
}

template <class T, int N>
JAXOU_INLINE Matrix<T, N> copy_of(const Matrix<T, N>& m) {
  Matrix<T, N> result = like(m);
  copy(m, result);
  return result;
}

template <class T, int N>
JAXOU_APART Matrix<T, N> adjoint(const Matrix<T, N>& m) {
  Matrix<T, N> result(m.team(), m.columns(), m.rows());
  fill(result, [&](int i, int j) { return conj(m(j, i)); });
  return result;
}

template <class T, int N>
void add_to_diagonal(Matrix<T, N>& m, Real<T> shift) {
  for_each(m.team(), m.rows(), [&](int i) { m(i, i) = m(i, i) + from_parts<T>(shift); });
}

// Fold `step(so_far, i, j)` over the entries, in several partial results. Those belong to the
// threads of a team. In a single thread they hide the latency of a step, or fill the lanes.
template <class T, int N, class Step, class Merge>
JAXOU_INLINE Real<T> reduce(const Matrix<T, N>& m, Real<T> start, Step step, Merge merge) {
  Real<T> result = start;
  if constexpr (Team::kSize > 1) {
    for_own_entries(m, [&](int i, int j) { result = step(result, i, j); });
    return m.team().combine(result, merge);
  } else {
    constexpr int kWays = N > 0 ? N : kLanes<T> > 1 ? 4 : 16;
    Array<Real<T>, kWays> parts;
    for (int k = 0; k < kWays; ++k) parts[k] = start;
    const int whole = m.columns() - m.columns() % kWays;
    for (int i = 0; i < m.rows(); ++i) {
      for (int j = 0; j < whole; j += kWays) {
        for (int k = 0; k < kWays; ++k) parts[k] = step(parts[k], i, j + k);
      }
      for (int j = whole; j < m.columns(); ++j) result = step(result, i, j);
    }
    for (int k = 1; k < kWays; ++k) parts[0] = merge(parts[0], parts[k]);
    return N > 0 ? parts[0] : merge(parts[0], result);
  }
}

template <class T, int N, class Step>
Real<T> sum(const Matrix<T, N>& m, Step step) {
  return reduce(m, Real<T>{}, step, Sum{});
}

// The largest of the numbers `entry(i, j)` that are not NaN.
template <class T, int N, class Entry>
Real<T> maximum(const Matrix<T, N>& m, Entry entry, Real<T> start = Real<T>{}) {
  const auto step = [&](Real<T> top, int i, int j) { return max(entry(i, j), top); };
  return reduce(m, start, step, Maximum{});
}

template <class T, int N>
JAXOU_APART Real<T> largest(const Matrix<T, N>& m) {
  return maximum(m, [&](int i, int j) { return magnitude(m(i, j)); });
}

template <class T, int N>
JAXOU_APART Real<T> square_norm(const Matrix<T, N>& m) {
  return sum(m, [&](Real<T> total, int i, int j) { return add_dot(total, m(i, j), m(i, j)); });
}

// Every norm here is that of Frobenius.
template <class T, int N>
Real<T> norm(const Matrix<T, N>& m) {
  return sqrt(square_norm(m));
}

template <class T, int N>
JAXOU_APART Mask<T> is_finite(const Matrix<T, N>& m) {
  return sum(m, [&](Real<T> total, int i, int j) { return add_dot(total, m(i, j), T{}); }) == 0;
}

// The sign s with mᴴ = s m, or 0 if there is none.
template <class T, int N>
Real<T> symmetry_of(const Matrix<T, N>& m) {
  Real<T> even{}, odd{};
  for_own_entries<Part::kLower>(m, [&](int i, int j) {
    even = max(magnitude(m(i, j) - conj(m(j, i))), even);
    odd = max(magnitude(m(i, j) + conj(m(j, i))), odd);
  });
  even = m.team().combine(even, Maximum{});
  odd = m.team().combine(odd, Maximum{});
  return even == 0 ? splat<T>(1) : odd == 0 ? splat<T>(-1) : Real<T>{};
}

// The nearest matrix with mᴴ = sign · m. Lanes whose sign is 0 stay as they are.
template <class T, int N>
JAXOU_APART void symmetrize(Matrix<T, N>& m, Real<T> sign) {
  if (!any(sign != 0)) return;
  for_each_entry<Part::kLower>(m, [&](int i, int j) {
    const T mean = (m(i, j) + conj(m(j, i)) * sign) * splat<T>(0.5);
    m(j, i) = select(sign != 0, conj(mean) * sign, m(j, i));
    m(i, j) = select(sign != 0, mean, m(i, j));
  });
}

// As `symmetrize`, from the lower triangle alone.
template <class T, int N>
JAXOU_APART void mirror(Matrix<T, N>& m, Real<T> sign) {
  const Mask<T> general = sign == 0;
  if (!any(!general)) return;
  const bool mixed = any(general);
  const Real<T> keep_real = sign < 0 ? Real<T>{} : splat<T>(1);
  const Real<T> keep_imag = sign > 0 ? Real<T>{} : splat<T>(1);
  for_each(m.team(), m.rows(), [&](int i) {
    m(i, i) = from_parts<T>(real(m(i, i)) * keep_real, imag(m(i, i)) * keep_imag);
  });
  for_each_entry<Part::kAbove>(m, [&](int i, int j) {
    const T image = conj(m(j, i)) * sign;
    m(i, j) = mixed ? select(general, m(i, j), image) : image;
  });
}

}  // namespace jaxou
