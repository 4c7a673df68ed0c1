// Matrix products: in registers for lanes, and by BLAS for a single item.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "lapack.h"
#include "matrix.h"
#include "threads.h"

namespace jaxou {

struct Product {
  bool add = false;    // to what the result holds
  bool lower = false;  // whether entries above the diagonal may be left out
};

namespace detail {

// I × J entries of the result, held in registers. Each is summed in the same order in any tile.
template <bool kAdjoint, int I, int J, class T, int N>
[[gnu::always_inline]] inline void tile(const Matrix<T, N>& a, const Matrix<T, N>& b,
                                        Matrix<T, N>& c, int row, int column, bool add) {
  const auto right = [&](int k, int j) {
    return kAdjoint ? conj(b(column + j, k)) : b(k, column + j);
  };
  std::array<std::array<T, J>, I> sums;
#pragma GCC unroll 8
  for (int i = 0; i < I; ++i) {
#pragma GCC unroll 8
    for (int j = 0; j < J; ++j) sums[i][j] = a(row + i, 0) * right(0, j);
  }
  for (int k = 1; k < a.columns(); ++k) {
#pragma GCC unroll 8
    for (int i = 0; i < I; ++i) {
#pragma GCC unroll 8
      for (int j = 0; j < J; ++j) sums[i][j] = fma(a(row + i, k), right(k, j), sums[i][j]);
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < I; ++i) {
    T* out = &c(row + i, column);
#pragma GCC unroll 8
    for (int j = 0; j < J; ++j) out[j] = add ? out[j] + sums[i][j] : sums[i][j];
  }
}

// I rows from `column` to `end`, in tiles of width J and then narrower ones.
template <bool kAdjoint, int I, int J, class T, int N>
[[gnu::always_inline]] inline void strip(const Matrix<T, N>& a, const Matrix<T, N>& b,
                                         Matrix<T, N>& c, int row, int column, int end, bool add) {
  for (; column + J <= end; column += J) tile<kAdjoint, I, J>(a, b, c, row, column, add);
  if constexpr (J > 1) strip<kAdjoint, I, J - 1>(a, b, c, row, column, end, add);
}

template <bool kAdjoint, int I, int J, class T, int N>
void strips(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c, int row, Product how) {
  for (; row + I <= c.rows(); row += I) {
    strip<kAdjoint, I, J>(a, b, c, row, 0, how.lower ? row + I : c.columns(), how.add);
  }
  if constexpr (I > 1) strips<kAdjoint, I / 2, J>(a, b, c, row, how);
}

// The bands depend on the size alone, so the bits do not depend on the number of threads.
template <class T>
void bands(bool adjoint, const Matrix<T>& a, const Matrix<T>& b, Matrix<T>& c, Product how) {
  const int height = how.lower ? std::clamp(c.rows() / 32 * 8, 16, 256) : 256;
  const int count = (c.rows() + height - 1) / height;
  const auto band = [&](std::int64_t number) {
    const int row = height * static_cast<int>(number), end = std::min(row + height, c.rows());
    lapack::gemm(adjoint, end - row, how.lower ? end : c.columns(), a.columns(), &a(row, 0),
                 a.stride(), &b(0, 0), b.stride(), how.add, &c(row, 0), c.stride());
  };
  if (c.rows() <= 256) {
    for (int number = 0; number < count; ++number) band(number);
  } else {
    share_with_idle_threads(count, [&](Tasks& tasks) {
      for (std::int64_t task = 0; tasks.take(task);) band(count - 1 - task);
    });
  }
}

template <bool kAdjoint, class T, int N>
void product(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c, Product how) {
  if constexpr (kLanes<T> == 1) {
    bands(kAdjoint, a, b, c, how);
  } else if constexpr (N > 0) {
#pragma GCC unroll 8
    for (int i = 0; i < N; ++i) {
      tile<kAdjoint, 1, N>(a, b, c, i, 0, how.add);
    }
  } else {
    constexpr int kHeight = kComplex<T> ? 2 : 4;
    constexpr int kWidth = kRegisters == 32 ? 4 : kComplex<T> ? 2 : 3;
    strips<kAdjoint, kHeight, kWidth>(a, b, c, 0, how);
  }
}

}  // namespace detail

// c = a b.
template <class T, int N>
void multiply(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c, Product how = {}) {
  detail::product<false>(a, b, c, how);
}

// c = a bᴴ.
template <class T, int N>
void multiply_adjoint(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c,
                      Product how = {}) {
  detail::product<true>(a, b, c, how);
}

// c = a x bᴴ, which may overwrite x. Where the result is known to have a symmetry (see
// `symmetry_of`), one triangle is enough.
template <class T, int N>
void sandwich(const Matrix<T, N>& a, const Matrix<T, N>& x, const Matrix<T, N>& b, Matrix<T, N>& c,
              Matrix<T, N>& scratch, Real<T> symmetry = Real<T>{}, bool add = false) {
  multiply(a, x, scratch);
  multiply_adjoint(scratch, b, c, {add, !any(symmetry == 0)});
  mirror(c, symmetry);
}

}  // namespace jaxou
