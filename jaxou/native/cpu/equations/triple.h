// The residual of a discrete equation in three times the working precision.
// linalg/equations/compensated.py says why it needs that.
#pragma once

#include <vector>

#include "core/matrices/compensated.h"

namespace jaxou {

// A number as the sum of three.
template <class T>
struct Triple {
  void add(T x) {
    T lost{};
    add_exactly(high, lost, x);
    add_exactly(middle, low, lost);
  }

  void add_product(T a, T b) {
    const auto term = [&](Real<T> x, Real<T> y, T unit) {
      add(unit * (x * y));
      add_exactly(middle, low, unit * error_of_product(x, y));
    };
    term(real(a), real(b), from_parts<T>(1));
    if constexpr (kComplex<T>) {
      term(a.im, b.im, {-1, 0});
      term(a.re, b.im, {0, 1});
      term(a.im, b.re, {0, 1});
    }
  }

  T high{}, middle{}, low{};
};

// r = rhs − x + a x aᴴ.
template <class T>
void triple_residual(const Matrix<T>& a, const Matrix<T>& rhs, const WideMatrix<T>& x,
                     Matrix<T>& r) {
  const int n = a.rows();
  for (int i = 0; i < n; ++i) {
    std::vector<Triple<T>> half(n);  // a row of a x
    for (int k = 0; k < n; ++k) {
      for (int j = 0; j < n; ++j) {
        for (const T part : {x.high(k, j), x.low(k, j)}) half[j].add_product(a(i, k), part);
      }
    }
    for (int j = 0; j < n; ++j) {
      Triple<T> total;
      for (const T part : {rhs(i, j), -x.high(i, j), -x.low(i, j)}) total.add(part);
      for (int k = 0; k < n; ++k) {
        for (const T part : {half[k].high, half[k].middle, half[k].low}) {
          total.add_product(part, conj(a(j, k)));
        }
      }
      r(i, j) = (total.high + total.middle) + total.low;
    }
  }
}

}  // namespace jaxou
