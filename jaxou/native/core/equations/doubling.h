// Smith's doubling iteration. linalg/equations/doubling.py explains it.
#pragma once

#include "core/equations/refinement.h"
#include "core/matrices/elimination.h"

namespace jaxou {

// cpu/equations/method.h describes the functions that every method has.
template <class T, int N, Kind kKind>
class Doubling {
  using M = Matrix<T, N>;
  using R = Real<T>;

 public:
  explicit Doubling(const Equation<T, N, kKind>& equation)
      : left_(like(equation.a, !equation.discrete())),
        right_(like(equation.other_side, !equation.lyapunov())),
        equation_(equation),
        size_(min(equation.q.rows(), equation.q.columns())),
        // What is left after a step is of order tail², which a norm of Frobenius overestimates.
        negligible_(sqrt(kEpsilon<T> * size_)) {}

  JAXOU_INLINE R prepare() {
    steps_ = 20;  // more would only delay the other lanes, for an item that is refined anyway
    if (!equation_.discrete()) transform(infinity<T>());
    return R{};
  }

  void take_care() {
    steps_ = kDigits<T> + 4;  // beyond that, an eigenvalue is within round-off of the unit circle
    if (equation_.discrete()) return;
    R modulus{};
    equation_.for_each_side([&](const M& side) {
      M inverse = copy_of(side);
      modulus = max(Elimination<T, N>(inverse).mean_modulus(), modulus);
    });
    transform(modulus);
  }

  JAXOU_INLINE R solve(const M& rhs, R sign, Mask<T> thorough, M& x) {
    if constexpr (kKind != Kind::kAny) {
      return sum_series<kKind != Kind::kSylvester>(rhs, sign, thorough, x);
    } else {
      return equation_.lyapunov() ? sum_series<true>(rhs, sign, thorough, x)
                                  : sum_series<false>(rhs, sign, thorough, x);
    }
  }

  R gain() const { return gain_; }

  void residual(const M& rhs, const WideMatrix<T>& x, M& r) const {
    wide_residual(equation_, rhs, x, r);
  }

 private:
  // Choose the shift, no larger than `most`, and invert.
  JAXOU_APART void transform(R most) {
    R centre{}, square{}, twisted{};
    equation_.for_each_side([&](const M& m) {
      const R share = splat<T>((equation_.lyapunov() ? 1.0 : 0.5) / m.rows());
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
    invert(equation_.a, left_);
    if (!equation_.lyapunov()) invert(equation_.other_side, right_);
  }

  JAXOU_INLINE void invert(const M& side, M& resolvent) const {
    copy(side, resolvent);
    add_to_diagonal(resolvent, shift_);
    const Elimination<T, N> in_place(resolvent);
  }

  // Sum x ← x + E x Fᴴ while E and F are squared. In a Lyapunov equation they are one matrix.
  template <bool kLyapunov>
  JAXOU_APART R sum_series(const M& rhs, R sign, Mask<T> thorough, M& x) {
    const R size = splat<T>(size_), negligible = splat<T>(negligible_);
    const R enough = thorough ? R{} : negligible, huge = splat<T>(kLargest<T>);
    // With a fixed size, copying one triangle to the other costs more than computing it.
    const R known = N > 0 ? R{} : sign;
    M e = like(equation_.a), other = like(equation_.other_side, !kLyapunov), scratch = like(x);
    M& f = kLyapunov ? e : other;
    start<kLyapunov>(rhs, known, e, f, x, scratch);

    R tail = kLyapunov ? square_norm(e) : balanced_tail(e, f);
    R peak = size, terms = splat<T>(1), weight = terms;
    Mask<T> running = everywhere<T>(true);
    for (int step = 1;; ++step) {
      sandwich(e, x, f, x, scratch, known, true);
      terms = running ? fma(weight, tail, terms) : terms;
      peak = max(tail, peak);
      running = tail > enough && tail < (step < steps_ ? huge : negligible);
      if (!any(running)) break;
      if constexpr (kLyapunov) {
        square(e, running, scratch);
      } else {
        square(e, running, like(e));
        square(f, running, like(f));
      }
      tail = running ? (kLyapunov ? square_norm(e) : balanced_tail(e, f)) : tail;
      weight += weight;
    }
    if (N > 0) mirror(x, sign);
    // The sum of ‖Eʲ‖‖Fʲ‖ over all j, from j = 2ᵏ. In between, the powers may swell again.
    gain_ = terms * peak / (equation_.discrete() ? size : abs(shift_) * (size / 2));
    const Status diverged = equation_.options.stable ? Status::kUnstable : Status::kNotConverged;
    return first_failure(failure<T>(!(tail < huge), diverged),
                         failure<T>(tail > negligible, equation_.singular()));
  }

  // The first term of the series, and the matrices E and F that lead to the next.
  template <bool kLyapunov>
  JAXOU_INLINE void start(const M& rhs, R sign, M& e, M& f, M& x, M& scratch) const {
    if (equation_.discrete()) {
      copy(equation_.a, e);
      copy(rhs, x);
      return;
    }
    const R twice = 2 * shift_;
    fill(e, [&](int i, int j) { return left_(i, j) * twice; });
    multiply(e, rhs, scratch);
    add_to_diagonal(e, splat<T>(-1));
    if constexpr (!kLyapunov) {
      fill(f, [&](int i, int j) { return right_(i, j) * twice; });
      add_to_diagonal(f, splat<T>(-1));
    }
    multiply_adjoint(scratch, kLyapunov ? left_ : right_, x, {false, !any(sign == 0)});
    mirror(x, sign);
  }

  // A finished lane gets zeros and then adds those, so it does not depend on its neighbours.
  template <class Scratch>
  JAXOU_INLINE static void square(M& power, Mask<T> running, Scratch&& next) {
    multiply(power, power, next);
    if constexpr (N == 0 && Team::kSize == 1) {
      if (!any(!running)) return power.swap(next);
    }
    fill(power, [&](int i, int j) { return select(running, next(i, j), T{}); });
  }

  // ‖E‖‖F‖. Only that product matters, so neither may overflow alone.
  JAXOU_APART static R balanced_tail(M& e, M& f) {
    const R of_e = norm(e), of_f = norm(f);
    const R half = nearest_whole((exponent(of_f) - exponent(of_e)) / 2);
    const R up = power_of_two(half), down = power_of_two(-half);
    fill(e, [&](int i, int j) { return e(i, j) * up; });
    fill(f, [&](int i, int j) { return f(i, j) * down; });
    return of_e * of_f;
  }

  M left_, right_;  // the inverses of a and of c, after the shift has been added
  R shift_{}, gain_{};
  const Equation<T, N, kKind>& equation_;
  double size_, negligible_;
  int steps_ = 0;
};

}  // namespace jaxou
