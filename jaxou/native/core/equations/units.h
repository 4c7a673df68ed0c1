// The units in which an equation is balanced and its largest entries are near 1.
#pragma once

#include "core/equations/equation.h"
#include "core/matrices/scaling.h"

namespace jaxou {

template <class T, int N, Kind kKind>
class Units {
  using M = Matrix<T, N>;
  using R = Real<T>;

 public:
  explicit Units(Equation<T, N, kKind>& equation)
      : left_(equation.q.team(), equation.q.rows()),
        other_side_(equation.q.team(), equation.q.columns()),
        equation_(equation) {}

  // Take the equation from the caller's units to these.
  JAXOU_INLINE void enter() {
    rebalanced_ = balance(equation_.a, left_);
    if (!equation_.lyapunov()) {
      rebalanced_ = balance(equation_.other_side, other_side_) || rebalanced_;
    }
    const R reach = power_of_two(splat<T>((kBias<T> + 1) / 32.0));
    const Mask<T> moderate = max(equation_.norm, equation_.q_norm) < reach &&
                             min(equation_.norm, equation_.q_norm) * reach > 1 && !rebalanced_;
    rescaled_ = any(!moderate);
    if (rescaled_) normalize(moderate);
  }

  // Take a solution back, and tell where it overflows.
  JAXOU_INLINE Mask<T> leave(M& x) {
    if (!rescaled_) return Mask<T>{};
    rescale(x, of_x(1), q_exponent_ - operator_exponent_);
    return !is_finite(x);
  }

  // From a bound on ‖L⁻¹‖ for a Lyapunov equation to one in the caller's units.
  JAXOU_RARE R gain(R in_these) const {
    if (!rescaled_) return in_these;
    R lowest = left_[0], highest = lowest;
    for (int i = 1; i < equation_.q.rows(); ++i) {
      lowest = min(left_[i], lowest);
      highest = max(left_[i], highest);
    }
    return in_these * power_of_two(2 * (highest - lowest) - operator_exponent_);
  }

  // The lanes in which a norm differs from that in the caller's units by more than a factor.
  Mask<T> rebalanced() const { return rebalanced_; }

  // ‖r‖/(‖L‖‖x‖ + ‖q‖) in the caller's units, with no square out of range.
  JAXOU_RARE R backward_error(const M& x, const M& r) const {
    const auto a_factors = of_side(left_), c_factors = of_side(right());
    R top{};
    if (!equation_.discrete()) {
      top = max(top_exponent(equation_.a, a_factors), top_exponent(equation_.c(), c_factors));
    }
    const R size = equation_.norm_from(scaled_norm(equation_.a, a_factors, -top),
                                       scaled_norm(equation_.c(), c_factors, -top));
    const R x_top = top_exponent(x, of_x(1));
    const R terms =
        size * scaled_norm(x, of_x(1), -x_top) + scaled_norm(equation_.q, of_x(1), -top - x_top);
    return terms == 0 ? R{} : scaled_norm(r, of_x(1), -top - x_top) / terms;
  }

 private:
  const Vector<R, N>& right() const {
    if constexpr (kKind == Kind::kAny) return equation_.lyapunov() ? left_ : other_side_;
    return kKind == Kind::kSylvester ? other_side_ : left_;
  }

  // What takes x or q back to the caller's units, to the given power.
  Factors<T, N> of_x(Float<T> power) const { return {left_, power, right(), power}; }
  static Factors<T, N> of_side(const Vector<R, N>& u) { return {u, 1, u, -1}; }

  JAXOU_RARE void normalize(Mask<T> moderate) {
    M& q = equation_.q;
    if (!equation_.discrete()) {
      // Limited so that the factor is a normal number.
      const R top =
          min(exponent(max(largest(equation_.a), largest(equation_.c()))), splat<T>(kBias<T> - 1));
      operator_exponent_ = moderate ? R{} : top;
      const R factor = power_of_two(-operator_exponent_);
      equation_.for_each_side(
          [&](M& m) { fill(m, [&](int i, int j) { return m(i, j) * factor; }); });
    }
    q_exponent_ = moderate ? R{} : top_exponent(q, of_x(-1));
    rescale(q, of_x(-1), -q_exponent_);
    equation_.measure();
  }

  Vector<R, N> left_, other_side_;  // the exponents for a and for c
  R operator_exponent_{}, q_exponent_{};
  Mask<T> rebalanced_{};
  Equation<T, N, kKind>& equation_;
  bool rescaled_ = false;
};

}  // namespace jaxou
