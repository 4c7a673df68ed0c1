// Cholesky's factorisation of a covariance that may be singular. linalg/cholesky.py describes it.
#pragma once

#include "core/matrices/pivoting.h"
#include "core/matrices/scaling.h"
#include "core/status.h"
#include "core/tolerances.h"

namespace jaxou {

template <class T, int N = 0>
class Cholesky {
  using M = Matrix<T, N>;

 public:
  // An exchange costs a pass over the matrix, so a pivot stays unless another is `patience` times
  // as large.
  Cholesky(Team& team, int size, double patience)
      : scaled(team, size, size),
        units(team, size),
        per_unit(team, size),
        pivots(team, size),
        m_(team, size, size),
        weights_(team, size),
        sources_(team, size),
        origins_(team, size),
        patience_(patience) {}

  // Returns the status of c as a covariance.
  JAXOU_APART T factor(const M& c) {
    const T status = enter_units(c);
    copy(scaled, m_);
    least = infinity<T>();
    definite = everywhere<T>(true);
    Mask<T> negative{};
    for_each(m_.team(), m_.rows(), [&](int k) { origins_[k] = splat<T>(k); });
    const int size = m_.rows();
    JAXOU_IN_REGISTERS
    for (int k = 0; k < size; ++k) {
      choose_pivot(k);
      negative = eliminate(k) || negative;
    }
    return first_failure(status, failure<T>(negative, Status::kNotPositive));
  }

  // For `scaled`: W with WᵀW a generalised inverse, the transposed root, and rows that span the
  // null space.
  JAXOU_INLINE void inverse_root(M& w) const {
    rows(w, true, [&](int k) { return weights_[k]; });
  }
  void root(M& r) const {
    rows(r, false, [&](int k) { return weights_[k]; });
  }
  void null_space(M& z) const {
    rows(z, true, [&](int k) { return pivots[k] == 0 ? splat<T>(1) : T{}; });
  }

  // Whether an inverse would lose too many digits.
  Mask<T> is_ill_conditioned() const {
    return least < splat<T>(kEpsilon<T> / kForwardTolerance<T>);
  }

  M scaled;  // the symmetric part of c in its own units, with a diagonal below 4
  Vector<T, N> units, per_unit;  // powers of two
  Vector<T, N> pivots;           // 0 for a direction with no variance
  T least{};                     // about the smallest eigenvalue of `scaled` that is not 0
  Mask<T> definite{};

 private:
  JAXOU_INLINE T enter_units(const M& c) {
    const Team& team = c.team();
    for_each(team, c.rows(), [&](int i) {
      const T half = half_exponent(abs(c(i, i)));
      units[i] = power_of_two(half);
      per_unit[i] = power_of_two(-half);
    });
    T broken{}, skewed{}, stray{};
    const auto scale = [&](int i, int j) { return c(i, j) * per_unit[i] * per_unit[j]; };
    for_each_entry<Part::kLower>(c, [&](int i, int j) {
      const T below = scale(i, j), above = c(j, i) * per_unit[i] * per_unit[j];
      scaled(i, j) = scaled(j, i) = (below + above) * splat<T>(0.5);
      broken = fma(c(i, j), T{}, fma(c(j, i), T{}, broken));
      // Without a variance to give it a scale, a row must vanish exactly.
      stray = min(c(i, i), c(j, j)) > 0 ? stray : max(abs(c(i, j)) + abs(c(j, i)), stray);
      if (!any(below != above)) return;
      const T limit = abs(scale(i, i)) * splat<T>(kRoundOff<T> * kRoundOff<T>) * abs(scale(j, j));
      skewed = max((below - above) * (below - above) - limit, skewed);
    });
    broken = team.combine(broken, Sum{});
    skewed = team.combine(skewed, Maximum{});
    stray = team.combine(stray, Maximum{});
    return first_failure(failure<T>(broken != 0, Status::kNotFinite),
                         failure<T>(skewed > 0, Status::kNotSymmetric),
                         failure<T>(stray > 0, Status::kNotPositive));
  }

  // Of equal pivots the first variable wins, so that a key gives the same sample on every back end.
  JAXOU_INLINE void choose_pivot(int k) {
    const Team& team = m_.team();
    const int size = m_.rows();
    T best = m_(k, k) * splat<T>(patience_), source = splat<T>(k), row = source;
    T origin = origins_[k];
    if (!team.finds_none(k + 1, size, [&](int i) { return m_(i, i) >= best; })) {
      JAXOU_IN_REGISTERS
      for (int i = k + 1; i < size; ++i) {
        row += 1;
        const Mask<T> better = m_(i, i) > best || (m_(i, i) == best && origins_[i] < origin);
        source = better ? row : source;
        origin = better ? origins_[i] : origin;
        best = max(m_(i, i), best);
      }
    }
    once(team, [&] { sources_[k] = source; });
    for_each_source(source, k, size, [&](int i, Mask<T> here) {
      once(team, [&] { swap_where(here, origins_[k], origins_[i]); });
      swap_rows(m_, k, i, here);
      swap_columns(m_, k, i, here);
    });
  }

  // Below the diagonal, m collects the combination z of variables that each row stands for. The
  // pivot over ‖z‖² is then the variance in that direction. Tells where that is negative.
  JAXOU_INLINE Mask<T> eliminate(int k) {
    const int size = m_.rows();
    const T* const pivot_row = &m_(k, 0);
    T length = splat<T>(1);
    JAXOU_IN_REGISTERS
    for (int j = 0; j < k; ++j) length = fma(pivot_row[j], pivot_row[j], length);
    const T pivot = pivot_row[k], limit = length * splat<T>(16 * size * kEpsilon<T>);
    const Mask<T> regular = pivot > limit;
    Mask<T> negative = !(pivot > -limit);
    if (any(!regular)) {
      JAXOU_IN_REGISTERS
      for (int i = k + 1; i < size; ++i) {
        negative = negative || (!regular && abs(pivot_row[i]) > 16 * limit);
      }
    }
    const T inverse = regular ? 1 / pivot : T{};
    once(m_.team(), [&] { pivots[k] = regular ? pivot : T{}, weights_[k] = sqrt(inverse); });
    least = regular ? min(pivot / length, least) : least;
    definite = definite && regular;
    const auto factor = [&](int i) { return -pivot_row[i] * inverse; };
    add_multiples_of_row(m_, k, k + 1, factor);
    for_each(m_.team(), size, [&](int i) {
      if (i > k) m_(i, k) = factor(i);
    });
    return negative;
  }

  // The rows of one triangle of m, weighted, with the variables back in their places.
  template <class Weight>
  JAXOU_APART void rows(M& out, bool lower, Weight weight) const {
    for_each_entry<Part::kLower>(
        out, [&](int k, int j) { out(k, j) = lower ? m_(k, j) * weight(k) : T{}; });
    for_each_entry<Part::kAbove>(
        out, [&](int k, int j) { out(k, j) = lower ? T{} : m_(k, j) * weight(k); });
    for_each(out.team(), out.rows(),
             [&](int k) { out(k, k) = lower ? weight(k) : m_(k, k) * weight(k); });
    undo_pivoting(out, sources_);
  }

  M m_;
  Vector<T, N> weights_, sources_, origins_;
  double patience_;
};

}  // namespace jaxou
