// Residuals in twice the working precision, from sums and products whose errors are kept.
#pragma once

#include "equation.h"
#include "scaling.h"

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

// A matrix as the sum of two.
template <class T>
struct WideMatrix {
  using M = Matrix<T>;

  explicit WideMatrix(const M& start) : high(like(start)), low(like(start)) {
    copy(start, high);
    fill(low, [](int /*i*/, int /*j*/) { return T{}; });
  }

  // Afterwards the high part is the sum, rounded.
  void add(const M& x, Real<T> factor) {
    fill(high, [&](int i, int j) {
      T total = high(i, j), rest = std::exchange(low(i, j), T{}), lost{};
      add_exactly(total, rest, x(i, j) * factor);
      add_exactly(total, lost, rest);
      low(i, j) = lost;
      return total;
    });
  }

  void subtract_product(const M& a, const M& b) {
    const int columns = b.columns();
    for (int i = 0; i < a.rows(); ++i) {
      T *high_row = &high(i, 0), *low_row = &low(i, 0);
      for (int k = 0; k < b.rows(); ++k) {
        const T factor = -a(i, k), *row = &b(k, 0);
        for (int j = 0; j < columns; ++j) add_product(high_row[j], low_row[j], factor, row[j]);
      }
    }
  }

  M high, low;
};

// r = rhs − L x, correct to about the square of the machine epsilon times its terms.
template <class T>
void wide_residual(const Equation<T>& equation, const Matrix<T>& rhs, const WideMatrix<T>& x,
                   Matrix<T>& r) {
  const Matrix<T> b = adjoint(equation.c());
  WideMatrix<T> total(rhs);
  if (equation.options.discrete) {
    fill(r, [](int /*i*/, int /*j*/) { return T{}; });
    WideMatrix<T> half(r);
    half.subtract_product(equation.a, x.high);
    total.add(x.high, splat<T>(-1));
    total.subtract_product(half.high, b);
    total.subtract_product(half.low, b);
  } else {
    total.subtract_product(equation.a, x.high);
    total.subtract_product(x.high, b);
  }
  fill(r, [&](int i, int j) { return total.high(i, j) + total.low(i, j); });
  equation.residual(r, x.low, Real<T>{}, r, total.high);
}

}  // namespace jaxou
