// Matrix products, from tiles that are summed in registers.
#pragma once

#include "core/matrices/matrix.h"

namespace jaxou {

struct Product {
  bool add = false;    // to what the result holds
  bool lower = false;  // whether entries above the diagonal may be left out
};

// I × J entries of a b or of a bᴴ, each summed in the same order in any tile. The tiles of a team's
// threads interleave, and may hang over the edge of c.
template <bool kAdjoint, int I, int J, class T, int N>
JAXOU_INLINE void tile(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c, int row,
                       int column, bool add) {
  constexpr bool kAlone = Team::kSize == 1;
  const auto left = [&](int i, int k) {
    return a(kAlone ? row + i : min(row + i * Team::kRows, c.rows() - 1), k);
  };
  const auto right = [&](int k, int j) {
    const int place = kAlone ? column + j : min(column + j * Team::kColumns, c.columns() - 1);
    return kAdjoint ? conj(b(place, k)) : b(k, place);
  };
  const int depth = a.columns();
  Array<Array<T, J>, I> sums;
  JAXOU_UNROLL
  for (int i = 0; i < I; ++i) {
    JAXOU_UNROLL
    for (int j = 0; j < J; ++j) sums[i][j] = left(i, 0) * right(0, j);
  }
  JAXOU_UNROLL_DEPTH
  for (int k = 1; k < depth; ++k) {
    JAXOU_UNROLL
    for (int i = 0; i < I; ++i) {
      JAXOU_UNROLL
      for (int j = 0; j < J; ++j) sums[i][j] = fma(left(i, k), right(k, j), sums[i][j]);
    }
  }
  JAXOU_UNROLL
  for (int i = 0; i < I; ++i) {
    if (!kAlone && row + i * Team::kRows >= c.rows()) break;
    T* const out = &c(row + i * Team::kRows, 0);
    JAXOU_UNROLL
    for (int j = 0; j < J; ++j) {
      const int place = column + j * Team::kColumns;
      if (kAlone || place < c.columns()) out[place] = add ? out[place] + sums[i][j] : sums[i][j];
    }
  }
}

// The machine's products.h defines this, for matrices that are not in registers.
template <bool kAdjoint, class T, int N>
JAXOU_APART void product_in_memory(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c,
                                   Product how);

template <bool kAdjoint, class T, int N>
JAXOU_INLINE void product(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c,
                          Product how) {
  if constexpr (N > 0 && Team::kSize == 1) {
    JAXOU_UNROLL
    for (int i = 0; i < N; ++i) tile<kAdjoint, 1, N>(a, b, c, i, 0, how.add);
  } else {
    product_in_memory<kAdjoint>(a, b, c, how);
  }
}

// c = a b.
template <class T, int N>
JAXOU_INLINE void multiply(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c,
                           Product how = {}) {
  product<false>(a, b, c, how);
}

// c = a bᴴ.
template <class T, int N>
JAXOU_INLINE void multiply_adjoint(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c,
                                   Product how = {}) {
  product<true>(a, b, c, how);
}

// c = a x bᴴ, which may overwrite x. Where the result is known to have a symmetry (see
// `symmetry_of`), one triangle is enough.
template <class T, int N>
JAXOU_APART void sandwich(const Matrix<T, N>& a, const Matrix<T, N>& x, const Matrix<T, N>& b,
                          Matrix<T, N>& c, Matrix<T, N>& scratch, Real<T> symmetry = Real<T>{},
                          bool add = false) {
  multiply(a, x, scratch);
  multiply_adjoint(scratch, b, c, {add, !any(symmetry == 0)});
  mirror(c, symmetry);
}

}  // namespace jaxou
