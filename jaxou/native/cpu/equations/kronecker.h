// The matrix equation of one item as a linear system. See linalg/equations/kronecker.py.
#pragma once

#include <vector>

#include "cpu/equations/method.h"
#include "cpu/lapack.h"

namespace jaxou {

// L on the matrices with xᵀ = sign · x, or on all matrices if the sign is 0.
template <class T>
class LinearSystem {
 public:
  LinearSystem(const Equation<T>& equation, int sign)
      : equation_(equation),
        sign_(sign),
        transposed_(equation.q.team(), index(equation.q.rows(), 0), index(equation.q.rows(), 0)),
        sizes_(transposed_.rows()),
        vector_(transposed_.rows()) {}

  // False if the system is singular.
  bool factor() {
    const Matrix<T>&a = equation_.a, &c = equation_.c();
    clear(transposed_);
    for_each_unknown([&](int i, int j, int row) {
      // Each equation is scaled by its terms before they cancel.
      Real<T> size = kSmallest<T>;
      const auto add = [&](int k, int l, T term) {
        size = max(magnitude(term), size);
        if (k == l && sign_ < 0) return;
        const bool mirrored = sign_ != 0 && l > k;
        T& entry = transposed_(mirrored ? index(l, k) : index(k, l), row);
        entry = mirrored && sign_ < 0 ? entry - term : entry + term;
      };
      if (equation_.options.discrete) {
        add(i, j, from_parts<T>(1));
        for (int k = 0; k < a.rows(); ++k) {
          for (int l = 0; l < c.rows(); ++l) add(k, l, -a(i, k) * conj(c(j, l)));
        }
      } else {
        for (int k = 0; k < a.rows(); ++k) add(k, j, a(i, k));
        for (int l = 0; l < c.rows(); ++l) add(i, l, conj(c(j, l)));
      }
      sizes_[row] = 1 / size;
    });
    fill(transposed_, [&](int column, int row) { return transposed_(column, row) * sizes_[row]; });
    return lapack::getrf(transposed_, swaps_);
  }

  // Add the part of the solution that has this system's symmetry.
  void add_solution(const Matrix<T>& rhs, Matrix<T>& x) {
    const Real<T> sign = sign_, half = 0.5;
    for_each_unknown([&](int i, int j, int row) {
      vector_[row] = (sign_ == 0 ? rhs(i, j) : (rhs(i, j) + rhs(j, i) * sign) * half) * sizes_[row];
    });
    lapack::getrs(transposed_, swaps_, vector_.data());
    for_each_unknown([&](int i, int j, int row) {
      x(i, j) = x(i, j) + vector_[row];
      if (sign_ != 0 && i != j) x(j, i) = x(j, i) + vector_[row] * sign;
    });
  }

 private:
  int index(int i, int j) const {
    return (sign_ == 0 ? i * equation_.q.columns() : i * (i + sign_) / 2) + j;
  }

  template <class Action>
  void for_each_unknown(Action action) const {
    for (int i = 0; i < equation_.q.rows(); ++i) {
      for (int j = 0; index(i, j) < index(i + 1, 0); ++j) action(i, j, index(i, j));
    }
  }

  const Equation<T>& equation_;
  int sign_;
  Matrix<T> transposed_;
  std::vector<Real<T>> sizes_;
  std::vector<T> vector_;
  std::vector<int> swaps_;
};

template <class T>
class Kronecker final : public Method<T> {
  using R = Real<T>;
  using Method<T>::equation_;

 public:
  explicit Kronecker(const Equation<T>& equation) : Method<T>(equation) {
    const bool split = equation.options.lyapunov && !kComplex<T>;
    systems_.emplace_back(equation, split ? 1 : 0);
    if (split && equation.a.rows() > 1) systems_.emplace_back(equation, -1);
  }

  R prepare() override {
    bool sound = true;
    for (auto& system : systems_) sound = sound && system.factor();
    if (sound && equation_.options.stable) {
      // Lyapunov's theorem: a is stable exactly when a positive source has a positive solution.
      Matrix<T> response = like(equation_.q);
      solve(equation_.probe(), 1, false, response);
      sound = lapack::potrf(response);
    }
    return failure<T>(!sound, equation_.singular());
  }

  R solve(const Matrix<T>& rhs, R sign, bool /*thorough*/, Matrix<T>& x) override {
    clear(x);
    for (auto& system : systems_) system.add_solution(rhs, x);
    symmetrize(x, sign);
    return 0;
  }

  R gain() override { return this->gain_from_probe(); }

 private:
  std::vector<LinearSystem<T>> systems_;
};

}  // namespace jaxou
