// Matrix products on the CPU: in strips of tiles for lanes, and by BLAS for a single item.
#pragma once

#include <algorithm>
#include <cstdint>

#include "core/matrices/products.h"
#include "cpu/lapack.h"
#include "cpu/threads.h"

namespace jaxou {
namespace detail {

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

}  // namespace detail

template <bool kAdjoint, class T, int N>
void product_in_memory(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c, Product how) {
  if constexpr (kLanes<T> == 1) {
    detail::bands(kAdjoint, a, b, c, how);
  } else {
    constexpr int kHeight = kComplex<T> ? 2 : 4;
    constexpr int kWidth = kRegisters == 32 ? 4 : kComplex<T> ? 2 : 3;
    detail::strips<kAdjoint, kHeight, kWidth>(a, b, c, 0, how);
  }
}

}  // namespace jaxou
