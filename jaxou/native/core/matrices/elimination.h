// Gauss-Jordan elimination, for the inverse and the determinant that doubling needs.
#pragma once

#include "core/matrices/pivoting.h"
#include "core/matrices/products.h"
#include "core/matrices/scaling.h"

namespace jaxou {

// A single thread eliminates a few columns at a time in a panel, and one product applies that to
// the others. A team takes all columns at once.
template <class T, int N>
class Elimination {
  using M = Matrix<T, N>;
  using R = Real<T>;

 public:
  // Invert m in place. The inverse of a singular matrix is not finite.
  JAXOU_APART explicit Elimination(M& m)
      : m_(m),
        sources_(m.team(), m.rows()),
        pivots_(m.team(), m.rows()),
        factors_(m.team(), m.rows()) {
    if constexpr (N == 0 && Team::kSize == 1) {
      in_panels();
    } else {
      eliminate(m, 0, m.rows());
    }
    undo_pivoting(m, sources_);
  }

  // About |det m|^(1/N), which is the geometric mean of the moduli of its eigenvalues.
  R mean_modulus() const {
    constexpr int kDropped = kDigits<T> - 8;
    R logs{}, least = splat<T>(1);
    for (int k = 0; k < m_.rows(); ++k) {
      logs += leading_bits(pivots_[k], kDropped);
      least = min(pivots_[k], least);
    }
    return least > 0 ? from_leading_bits(logs / splat<T>(m_.rows()), kDropped) : R{};
  }

 private:
  void in_panels() {
    const int size = m_.rows();
    const int width = kLanes<T> > 1 ? (size <= 8 ? size : 4) : min(size, size <= 256 ? 16 : 64);
    if (width == size) return eliminate(m_, 0, size);
    M panel(m_.team(), size, width), pivot_rows(m_.team(), width, size);
    for (int first = 0; first < size; first += width) {
      const int count = min(width, size - first);
      fill(panel, [&](int i, int j) { return j < count ? exchange(m_(i, first + j), T{}) : T{}; });
      eliminate(panel, first, count);
      fill(pivot_rows,
           [&](int i, int j) { return i < count ? exchange(m_(first + i, j), T{}) : T{}; });
      for (int i = 0; i < count; ++i) pivot_rows(i, first + i) = from_parts<T>(splat<T>(1));
      multiply(panel, pivot_rows, m_, {true});
    }
  }

  // The pivots are in the rows from `first` on. With a panel, the matrix's rows are exchanged too.
  JAXOU_INLINE void eliminate(M& m, int first, int count) {
    const Team& team = m.team();
    const int size = m.rows();
    JAXOU_IN_REGISTERS
    for (int column = 0; column < count; ++column) {
      const int k = first + column;
      const R source = pivot_row(m, k, column);
      for_each_source(source, k, size, [&](int i, Mask<T> here) {
        swap_rows(m, k, i, here);
        if (&m != &m_) swap_rows(m_, k, i, here);
      });

      const T pivot = m(k, column), inverse = reciprocal(pivot);
      for_each(team, size, [&](int i) {
        factors_[i] = -exchange(m(i, column), from_parts<T>(splat<T>(i == k)));
        if (i == k) sources_[k] = source, pivots_[k] = magnitude(pivot);
      });
      for_each(team, m.columns(), [&](int j) { m(k, j) = m(k, j) * inverse; });
      add_multiples_of_row(m, k, 0, [&](int i) { return factors_[i]; });
    }
  }

  // An exchange costs a pass over the matrix, so a pivot stays unless another is much larger.
  static R pivot_row(const M& m, int k, int column) {
    const int size = m.rows();
    R best = magnitude(m(k, column)) * 4, source = splat<T>(k), row = source;
    const auto is_better = [&](int i) { return magnitude(m(i, column)) > best; };
    if (m.team().finds_none(k + 1, size, is_better)) return source;
    JAXOU_IN_REGISTERS
    for (int i = k + 1; i < size; ++i) {
      row += 1;
      source = is_better(i) ? row : source;
      best = max(magnitude(m(i, column)), best);
    }
    return source;
  }

  M& m_;
  Vector<R, N> sources_, pivots_;
  Vector<T, N> factors_;
};

}  // namespace jaxou
