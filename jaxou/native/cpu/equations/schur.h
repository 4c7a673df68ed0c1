// The Bartels-Stewart method for one item: make both sides triangular, then substitute.
#pragma once

#include <cmath>

#include "cpu/equations/method.h"
#include "cpu/lapack.h"

namespace jaxou {

// matrix = Wᴴ L W, with W unitary and L lower triangular.
template <class T>
struct SchurForm {
  using R = Real<T>;
  using C = Complex<R>;

  SchurForm(Team& team, int n)
      : l(team, n, n), w(like(l)), l_adjoint(like(l)), w_adjoint(like(l)) {}

  // The real form is much cheaper than the complex one, which then takes a rotation for each pair.
  bool decompose(const Matrix<T>& matrix) {
    Matrix<T> blocks = copy_of(matrix), basis = like(matrix);
    if (!lapack::gees(blocks, basis)) return false;
    fill(l, [&](int i, int j) { return C{real(blocks(i, j)), imag(blocks(i, j))}; });
    fill(w, [&](int i, int j) { return C{real(basis(i, j)), imag(basis(i, j))}; });
    for (int k = 0; k + 1 < l.rows(); ++k) {
      if (magnitude(blocks(k, k + 1)) > 0) split_pair(k);
    }
    fill(l_adjoint, [&](int i, int j) { return conj(l(j, i)); });
    fill(w_adjoint, [&](int i, int j) { return conj(w(j, i)); });
    return true;
  }

  // The block is [[d, c], [b, d]] with b c < 0, so [[cos, i sin], [i sin, cos]] makes it triangular
  // when tan² = |c/b|.
  void split_pair(int k) {
    const R d = l(k, k).re, c = l(k, k + 1).re, b = l(k + 1, k).re;
    const R cosine = std::sqrt(abs(b) / abs(b - c)), sine = std::sqrt(abs(c) / abs(b - c));
    const auto rotate = [&](C& x, C& y, C turn) {
      const C first = x * cosine + y * turn;
      y = y * cosine + x * turn;
      x = first;
    };
    for (int j = 0; j < l.rows(); ++j) rotate(w(k, j), w(k + 1, j), {0, sine});
    for (int j = 0; j < k; ++j) rotate(l(k, j), l(k + 1, j), {0, sine});
    for (int i = k + 2; i < l.rows(); ++i) rotate(l(i, k), l(i, k + 1), {0, -sine});
    // Written out, since round-off in a rotation would swamp a weak damping d.
    const R frequency = (b - c) * cosine * sine;
    l(k, k) = {d, frequency};
    l(k, k + 1) = {};
    l(k + 1, k) = {b + c, 0};
    l(k + 1, k + 1) = {d, -frequency};
  }

  Matrix<C> l, w, l_adjoint, w_adjoint;
};

template <class T>
class Schur final : public Method<T> {
  using R = Real<T>;
  using C = Complex<R>;
  using Method<T>::equation_;

 public:
  explicit Schur(const Equation<T>& equation)
      : Method<T>(equation),
        left_(equation.a.team(), equation.a.rows()),
        right_(equation.a.team(), equation.other_side.rows()),
        divisors_(equation.a.team(), equation.q.rows(), equation.q.columns()),
        y_(like(divisors_)),
        scratch_(like(divisors_)) {}

  R prepare() override {
    const Options& options = equation_.options;
    if (!left_.decompose(equation_.a) || !(options.lyapunov || right_.decompose(equation_.c()))) {
      return failure<T>(true, Status::kNotConverged);
    }
    bool failed = false;
    fill(divisors_, [&](int i, int j) {
      const C first = left_.l(i, i), second = conj(right().l(j, j));
      const C eigenvalue = options.discrete ? C{1, 0} - first * second : first + second;
      failed |= magnitude(eigenvalue) == 0 || (options.stable && eigenvalue.re <= 0);
      return reciprocal(eigenvalue);
    });
    return failure<T>(failed, equation_.singular());
  }

  R solve(const Matrix<T>& rhs, R sign, bool /*thorough*/, Matrix<T>& x) override {
    fill(y_, [&](int i, int j) { return C{real(rhs(i, j)), imag(rhs(i, j))}; });
    sandwich(left_.w, y_, right().w, y_, scratch_);
    for (int i = 0; i < y_.rows(); ++i) substitute(i);
    sandwich(left_.w_adjoint, y_, right().w_adjoint, y_, scratch_);
    fill(x, [&](int i, int j) { return from_parts<T>(y_(i, j).re, y_(i, j).im); });
    symmetrize(x, sign);
    return 0;
  }

  R gain() override { return max(largest(divisors_), this->gain_from_probe()); }

 private:
  const SchurForm<T>& right() const { return equation_.options.lyapunov ? left_ : right_; }

  // Row i of L y + y Mᴴ = f, or of y − L y Mᴴ = f, in place of that of f.
  void substitute(int i) {
    const int size = y_.columns();
    C* row = &y_(i, 0);
    C* known = &scratch_(0, 0);  // what the rows above add to L y
    lapack::gemm(false, 1, size, i, &left_.l(i, 0), left_.l.stride(), &y_(0, 0), y_.stride(), false,
                 known, scratch_.stride());
    for (int j = 0; j < size; ++j) {
      const C* upper = &right().l_adjoint(j, 0);
      C factor{};
      if (equation_.options.discrete) {
        row[j] = fma(known[j], upper[j], row[j]) * divisors_(i, j);
        factor = fma(left_.l(i, i), row[j], known[j]);
      } else {
        row[j] = (row[j] - known[j]) * divisors_(i, j);
        factor = -row[j];
      }
      for (int k = j + 1; k < size; ++k) row[k] = fma(factor, upper[k], row[k]);
    }
  }

  SchurForm<T> left_, right_;
  Matrix<C> divisors_, y_, scratch_;
};

}  // namespace jaxou
