// The whole solve by one method, for as many items as there are lanes.
#pragma once

#include "core/equations/refinement.h"
#include "core/equations/units.h"

namespace jaxou {

template <class T>
struct Outcome {
  Real<T> status, backward;
  Real<T> gain;  // a bound on ‖L⁻¹‖ in a Lyapunov equation, or ∞ if x had to be refined
};

// With a size N that the compiler knows, an item that needs refinement is left unsettled, for the
// solver of any size. That keeps the copies of this code small.
template <class T, int N, Kind kKind, class Method>
class Solver {
  using M = Matrix<T, N>;
  using R = Real<T>;

 public:
  Solver(Equation<T, N, kKind>& equation, Method& method, M& x)
      : equation_(equation),
        method_(method),
        x_(x),
        units_(equation),
        sources_(x.team(), x.rows()) {}

  // Solve the equation as it now stands. x is NaN where that fails.
  JAXOU_INLINE Outcome<T> solve() {
    const Mask<T> finite = replace_unless_finite();
    classify();
    units_.enter();
    R status = first_failure(failure<T>(!finite, Status::kNotFinite), method_.prepare());
    R backward = not_a_number<T>(), gain = infinity<T>();
    if (any(status == 0)) {
      const Mask<T> solved = method_.solve(equation_.q, equation_.symmetry, Mask<T>{}, x_) == 0;
      const R estimate = method_.gain();
      const Mask<T> uncertain = !(is_trusted(estimate, backward) && solved) && status == 0;
      gain = uncertain || status != 0 ? gain : estimate;
      if constexpr (N > 0) {
        status = first_failure(status, failure<T>(uncertain, Status::kUnsettled));
      } else if (any(uncertain)) {
        status = uncertain ? settle(uncertain, backward) : status;
      }
      status = first_failure(status, failure<T>(units_.leave(x_), Status::kOverflow));
    }
    // Adding zero takes the sign from a zero, which idle steps beside a slower lane would change.
    const T failed = from_parts<T>(not_a_number<T>());
    fill(x_, [&](int i, int j) { return select(status == 0, x_(i, j) + T{}, failed); });
    return {status, finite && backward >= 0 ? backward : not_a_number<T>(), units_.gain(gain)};
  }

 private:
  // Tells which items are finite. An easy equation takes the place of the others.
  JAXOU_INLINE Mask<T> replace_unless_finite() {
    equation_.measure();
    const Mask<T> bounded = equation_.norm + equation_.q_norm < splat<T>(kLargest<T>);
    if (!any(!bounded)) return bounded;
    Mask<T> finite = is_finite(equation_.q);
    equation_.for_each_side([&](const M& side) { finite = finite && is_finite(side); });
    const auto replace = [&](M& m) {
      fill(m, [&](int i, int j) {
        return select(finite, m(i, j), from_parts<T>(splat<T>(i == j ? 0.5 : 0)));
      });
    };
    equation_.for_each_side(replace);
    replace(equation_.q);
    equation_.measure();
    return finite;
  }

  // What q tells about x.
  JAXOU_INLINE void classify() {
    if (!equation_.lyapunov()) return;
    equation_.symmetry = symmetry_of(equation_.q);
    for_each(x_.team(), x_.rows(), [&](int i) { sources_[i] = real(equation_.q(i, i)); });
    R lowest{}, highest{};
    for (int i = 0; i < x_.rows(); ++i) {
      lowest = min(sources_[i], lowest);
      highest = max(sources_[i], highest);
    }
    graded_ = equation_.symmetry > 0 && (lowest == 0) != (highest == 0);
  }

  // Whether a bound on the error of x is small enough.
  JAXOU_INLINE Mask<T> is_trusted(R gain, R& backward) {
    M residual = like(x_);
    equation_.residual(equation_.q, x_, equation_.symmetry, residual);
    const R r = norm(residual), x = norm(x_), terms = equation_.norm * x + equation_.q_norm;
    backward = terms == 0 ? R{} : r / terms;
    if (any(units_.rebalanced())) {
      backward = units_.rebalanced() ? units_.backward_error(x_, residual) : backward;
    }
    const R condition = splat<T>(kEpsilon<T>) * equation_.norm * gain;
    const R error = gain * r + condition * x * splat<T>(2.0 / (x_.rows() + x_.columns()));
    R scale = x;
    for (int i = 0; equation_.lyapunov() && i < x_.rows(); ++i) {
      scale = graded_ ? min(magnitude(x_(i, i)), scale) : scale;
    }
    return error <= splat<T>(Accuracy<T>::kTrusted) * scale && x < splat<T>(kLargest<T>) &&
           condition <= splat<T>(Accuracy<T>::kSuspect) &&
           backward <= splat<T>(Accuracy<T>::kRefineAbove);
  }

  // Solve the uncertain lanes again, refine them, and return their status.
  R settle(Mask<T> uncertain, R& backward) {
    method_.take_care();
    M scratch = like(x_);
    R status = method_.solve(equation_.q, equation_.symmetry, graded_, scratch);
    fill(x_, [&](int i, int j) { return select(uncertain, scratch(i, j), x_(i, j)); });
    status = first_failure(status, failure<T>(!is_finite(x_), Status::kOverflow));
    const R condition = splat<T>(kEpsilon<T>) * equation_.norm * method_.gain();
    const Mask<T> suspect =
        uncertain && status == 0 && !(condition <= splat<T>(Accuracy<T>::kSuspect));

    Refinement<T, kKind, Method> refinement(equation_, method_);
    if (any(suspect)) status = first_failure(status, refinement.examine(suspect));
    status = first_failure(status, refinement.refine(graded_, uncertain && status == 0, x_));
    Mask<T> ill_conditioned{};
    if (equation_.options.rounded && any(suspect)) {
      const R moved = refinement.sensitivity(x_, equation_.symmetry, equation_.options.covariance);
      ill_conditioned = suspect && !(moved <= splat<T>(Accuracy<T>::kRounded));
    }
    // A source may be so small beside the others that its variance has underflowed.
    for (int i = 0; equation_.options.covariance && i < x_.rows(); ++i) {
      const Mask<T> tiny = magnitude(x_(i, i)) < splat<T>(Accuracy<T>::kTiniest);
      ill_conditioned = ill_conditioned || (tiny && sources_[i] != 0);
    }
    status = first_failure(status, failure<T>(ill_conditioned, Status::kIllConditioned));

    equation_.residual(equation_.q, x_, equation_.symmetry, scratch);
    backward = uncertain ? units_.backward_error(x_, scratch) : backward;
    const Mask<T> rough = !(backward <= splat<T>(Accuracy<T>::kRefuseAbove));
    return first_failure(status, failure<T>(rough, Status::kNotConverged));
  }

  Equation<T, N, kKind>& equation_;
  Method& method_;
  M& x_;
  Units<T, N, kKind> units_;
  Vector<R, N> sources_;  // the diagonal of the caller's q
  Mask<T> graded_{};  // whether q may be definite, so that each entry of x has a scale of its own
};

}  // namespace jaxou
