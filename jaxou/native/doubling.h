// Smith's doubling iteration. linalg/portable/doubling.py explains it.
#pragma once

#include <cmath>
#include <utility>

#include "elimination.h"
#include "equation.h"
#include "scaling.h"

namespace jaxou {

template <class T, int N = 0>
class Doubling final : public Method<T, N> {
  using M = Matrix<T, N>;
  using R = Real<T>;
  using Method<T, N>::equation_;

  // What belongs to a, or to c.
  struct Side {
    explicit Side(const M& m)
        : resolvent(like(m)), power(like(m)), next(like(m)), elimination(m.rows()) {}
    M resolvent, power, next;
    Elimination<T, N> elimination;
  };

 public:
  explicit Doubling(const Equation<T, N>& equation)
      : Method<T, N>(equation),
        left_(equation.a),
        right_(equation.other_side),
        scratch_(like(equation.q)),
        size_(std::min(equation.q.rows(), equation.q.columns())),
        // What is left after a step is of order tail², which a norm of Frobenius overestimates.
        negligible_(std::sqrt(kEpsilon<T> * size_)) {}

  R prepare() override {
    steps_ = 20;  // more would only delay the other lanes, for an item that is refined anyway
    if (!equation_.options.discrete) transform(splat<T>(Limits<T>::infinity()));
    return R{};
  }

  void take_care() override {
    steps_ = kDigits<T> + 4;  // beyond that, an eigenvalue is within round-off of the unit circle
    if (equation_.options.discrete) return;
    R modulus{};
    for_each_side([&](const M& matrix, Side& side) {
      copy(matrix, side.next);
      side.elimination.invert(side.next);
      modulus = max(side.elimination.mean_modulus(), modulus);
    });
    transform(modulus);
  }

  R solve(const M& rhs, R sign, Mask<T> thorough, M& x) override {
    const R size = splat<T>(size_), negligible = splat<T>(negligible_);
    const R enough = thorough ? R{} : negligible, huge = splat<T>(Limits<T>::max());
    // On a tiny matrix, copying one triangle to the other costs more than computing it.
    const R known = N > 0 ? R{} : sign;
    start(rhs, known, x);

    R tail = tail_of_powers(), peak = size, terms = splat<T>(1), weight = terms;
    Mask<T> running = everywhere<T>(true);
    for (int step = 1;; ++step) {
      sandwich(left_.power, x, right().power, x, scratch_, known, true);
      terms = running ? fma(weight, tail, terms) : terms;
      peak = max(tail, peak);
      running = tail > enough && tail < (step < steps_ ? huge : negligible);
      if (!any(running)) break;
      for_each_side([&](const M& /*matrix*/, Side& side) {
        // A finished lane then adds zeros, so it does not depend on its neighbours.
        multiply(side.power, side.power, side.next);
        if (N > 0 || any(!running)) {
          fill(side.power, [&](int i, int j) { return select(running, side.next(i, j), T{}); });
        } else {
          std::swap(side.power, side.next);
        }
      });
      tail = running ? tail_of_powers() : tail;
      weight += weight;
    }
    if (N > 0) mirror(x, sign);
    // The sum of ‖Eʲ‖‖Fʲ‖ over all j, from j = 2ᵏ. In between, the powers may swell again.
    gain_ = terms * peak / (equation_.options.discrete ? size : abs(shift_) * (size / 2));
    const Status diverged = equation_.options.stable ? Status::kUnstable : Status::kNotConverged;
    return first_failure(failure<T>(!(tail < huge), diverged),
                         failure<T>(tail > negligible, equation_.singular()));
  }

  R gain() override { return gain_; }

 private:
  Side& right() { return equation_.options.lyapunov ? left_ : right_; }

  template <class Action>
  void for_each_side(Action action) {
    action(equation_.a, left_);
    if (!equation_.options.lyapunov) action(equation_.other_side, right_);
  }

  // Choose the shift, no larger than `most`, and invert.
  void transform(R most) {
    R centre{}, square{}, twisted{};
    for_each_side([&](const M& m, Side& /*side*/) {
      const R share = splat<T>((equation_.options.lyapunov ? 1.0 : 0.5) / m.rows());
      const auto twist = [&](R total, int i, int j) {
        return add_dot(total, m(i, j), conj(m(j, i)));
      };
      for (int i = 0; i < m.rows(); ++i) centre = fma(real(m(i, i)), share, centre);
      square += square_norm(m) * share;
      twisted += sum(m, twist) * share;
    });
    const R ellipse = sqrt(max(5 * centre * centre - square - 3 * twisted, square * splat<T>(0.2)));
    shift_ = min(ellipse, most) > 0 ? min(ellipse, most) : splat<T>(1);
    if (!equation_.options.stable) shift_ = centre < 0 ? -shift_ : shift_;
    for_each_side([&](const M& m, Side& side) {
      copy(m, side.resolvent);
      for (int i = 0; i < m.rows(); ++i) side.resolvent(i, i) = m(i, i) + from_parts<T>(shift_);
      side.elimination.invert(side.resolvent);
    });
  }

  // The first term of the series, and the matrices E and F that lead to the next.
  void start(const M& rhs, R sign, M& x) {
    if (equation_.options.discrete) {
      for_each_side([](const M& matrix, Side& side) { copy(matrix, side.power); });
      copy(rhs, x);
      return;
    }
    const R twice = 2 * shift_;
    for_each_side([&](const M& matrix, Side& side) {
      fill(side.power, [&](int i, int j) { return side.resolvent(i, j) * twice; });
      if (&side == &left_) multiply(side.power, rhs, scratch_);
      for (int i = 0; i < matrix.rows(); ++i) {
        side.power(i, i) = side.power(i, i) - from_parts<T>(splat<T>(1));
      }
    });
    multiply_adjoint(scratch_, right().resolvent, x, {false, !any(sign == 0)});
    mirror(x, sign);
  }

  // ‖E‖‖F‖. Only that product matters, so neither may overflow alone.
  R tail_of_powers() {
    if (equation_.options.lyapunov) return square_norm(left_.power);
    const R e = norm(left_.power), f = norm(right_.power);
    const R half = nearest_whole((exponent(f) - exponent(e)) / 2);
    const R up = power_of_two(half), down = power_of_two(-half);
    fill(left_.power, [&](int i, int j) { return left_.power(i, j) * up; });
    fill(right_.power, [&](int i, int j) { return right_.power(i, j) * down; });
    return e * f;
  }

  Side left_, right_;
  M scratch_;
  double size_, negligible_;
  int steps_ = 0;
  R shift_{}, gain_{};
};

}  // namespace jaxou
