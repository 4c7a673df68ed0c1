// Twice the working precision, from sums and products whose errors are kept.
#pragma once

#include "core/matrices/matrix.h"

namespace jaxou {

// Add x to high + low. What rounding takes from the high part goes to the low one.
template <class T>
void add_exactly(T& high, T& low, T x) {
  const T total = high + x, taken = total - high;
  low = low + ((high - (total - taken)) + (x - taken));
  high = total;
}

// What rounding takes from a b.
template <class R>
R error_of_product(R a, R b) {
  if constexpr (kHasFma) {
    return fma(a, b, -(a * b));
  } else {  // halves of the digits multiply exactly
    const auto head = [](R x) {
      const R spread = x * splat<R>((1 << (kDigits<R> + 2) / 2) + 1);
      return spread - (spread - x);
    };
    const R a1 = head(a), a2 = a - a1, b1 = head(b), b2 = b - b1;
    return (((a1 * b1 - a * b) + a1 * b2) + a2 * b1) + a2 * b2;
  }
}

template <class R>
void add_product(R& high, R& low, R a, R b) {
  add_exactly(high, low, a * b);
  low += error_of_product(a, b);
}

template <class R>
void add_product(Complex<R>& high, Complex<R>& low, Complex<R> a, Complex<R> b) {
  add_product(high.re, low.re, a.re, b.re);
  add_product(high.re, low.re, -a.im, b.im);
  add_product(high.im, low.im, a.re, b.im);
  add_product(high.im, low.im, a.im, b.re);
}

// Add a multiple of x to high + low. Afterwards the high part is the sum, rounded.
template <class T>
void add_wide(Matrix<T>& high, Matrix<T>& low, const Matrix<T>& x, Real<T> factor) {
  fill(high, [&](int i, int j) {
    T total = high(i, j), rest = low(i, j), lost{};
    add_exactly(total, rest, x(i, j) * factor);
    add_exactly(total, lost, rest);
    low(i, j) = lost;
    return total;
  });
}

// A matrix as the sum of two.
template <class T>
struct WideMatrix {
  using M = Matrix<T>;

  // A matrix of zeros.
  WideMatrix(Team& team, int rows, int columns)
      : high(team, rows, columns), low(team, rows, columns) {
    clear(high);
    clear(low);
  }

  explicit WideMatrix(const M& start) : high(copy_of(start)), low(like(start)) { clear(low); }

  void add(const M& x, Real<T> factor) { add_wide(high, low, x, factor); }

  JAXOU_APART void subtract_product(const M& a, const M& b) {
    const Team& team = a.team();
    const int columns = b.columns();
    team.sync();
    for_every<Team::kRows>(team.row(), 0, a.rows(), [&](int i) {
      T *high_row = &high(i, 0), *low_row = &low(i, 0);
      for (int k = 0; k < b.rows(); ++k) {
        const T factor = -a(i, k), *row = &b(k, 0);
        for_every<Team::kColumns>(team.column(), 0, columns, [&](int j) {
          add_product(high_row[j], low_row[j], factor, row[j]);
        });
      }
    });
    team.sync();
  }

  M high, low;
};

}  // namespace jaxou
