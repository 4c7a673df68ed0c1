// The operations on rows and columns that Gauss's and Cholesky's eliminations share.
#pragma once

#include "core/matrices/matrix.h"

namespace jaxou {

// Call `swap(index, lanes)` for each later index from which some lane takes its pivot k.
template <class R, class Swap>
JAXOU_INLINE void for_each_source(R source, int k, int size, Swap swap) {
  if (!any(source != splat<R>(k))) return;
  JAXOU_IN_REGISTERS
  for (int i = k + 1; i < size; ++i) {
    if (const Mask<R> here = source == splat<R>(i); any(here)) swap(i, here);
  }
}

template <class T, int N>
void swap_rows(Matrix<T, N>& m, int k, int i, Mask<T> here) {
  for_each(m.team(), m.columns(), [&](int j) { swap_where(here, m(k, j), m(i, j)); });
}

template <class T, int N>
void swap_columns(Matrix<T, N>& m, int k, int j, Mask<T> here) {
  for_each(m.team(), m.rows(), [&](int i) { swap_where(here, m(i, k), m(i, j)); });
}

// Put the columns back in their places, after pivot k has come from the index `sources[k]`.
template <class T, int N>
JAXOU_APART void undo_pivoting(Matrix<T, N>& m, const Vector<Real<T>, N>& sources) {
  const int size = m.rows();
  JAXOU_IN_REGISTERS
  for (int k = size - 2; k >= 0; --k) {
    for_each_source(sources[k], k, size, [&](int j, Mask<T> here) { swap_columns(m, k, j, here); });
  }
}

// Add `factor(i)` times row k to each other row i from `first` on. Those must not hold the factors.
template <class T, int N, class Factor>
JAXOU_INLINE void add_multiples_of_row(Matrix<T, N>& m, int k, int first, Factor factor) {
  const Team& team = m.team();
  const int columns = m.columns();
  team.sync();
  const T* __restrict pivot_row = &m(k, 0);
  for_every<Team::kRows>(team.row(), Team::kSize == 1 ? first : 0, m.rows(), [&](int i) {
    if (i == k || i < first) return;
    T* __restrict other = &m(i, 0);
    const T times = factor(i);
    for_every<Team::kColumns>(team.column(), 0, columns,
                              [&](int j) { other[j] = fma(times, pivot_row[j], other[j]); });
  });
  team.sync();
}

}  // namespace jaxou
