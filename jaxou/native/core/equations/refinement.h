// What happens to a solution whose error bound is too large. linalg/equations/refinement.py
// explains the steps.
#pragma once

#include "core/equations/equation.h"
#include "core/matrices/compensated.h"
#include "core/tolerances.h"

namespace jaxou {

// r = rhs − L x, correct to about the square of the machine epsilon times its terms.
template <class T, Kind kKind>
void wide_residual(const Equation<T, 0, kKind>& equation, const Matrix<T>& rhs,
                   const WideMatrix<T>& x, Matrix<T>& r) {
  const Matrix<T> b = adjoint(equation.c());
  WideMatrix<T> total(rhs);
  if (equation.discrete()) {
    WideMatrix<T> half(r.team(), r.rows(), r.columns());
    half.subtract_product(equation.a, x.high);
    total.add(x.high, splat<T>(-1));
    total.subtract_product(half.high, b);
    total.subtract_product(half.low, b);
  } else {
    total.subtract_product(equation.a, x.high);
    total.subtract_product(x.high, b);
  }
  fill(r, [&](int i, int j) { return total.high(i, j) + total.low(i, j); });
  equation.residual(r, x.low, Real<T>{}, r);
}

// The largest entry of `change` beside the largest of x.
template <class T>
Real<T> relative_in_norm(const Matrix<T>& change, const Matrix<T>& x) {
  const Real<T> ratio = largest(change) / max(largest(x), splat<T>(kSmallest<T>));
  return is_finite(change) && is_finite(x) ? ratio : infinity<T>();
}

// The largest entry of `change` in units of √(x_ii x_jj).
template <class T>
JAXOU_APART Real<T> relative_in_entries(const Matrix<T>& change, const Matrix<T>& x) {
  Vector<Real<T>> weights(x.team(), x.rows());
  for_each(x.team(), x.rows(), [&](int i) {
    weights[i] = 1 / sqrt(max(magnitude(x(i, i)), splat<T>(Accuracy<T>::kTiniest)));
  });
  const auto entry = [&](int i, int j) {
    return magnitude(change(i, j)) * weights[i] * weights[j];
  };
  return maximum(change, entry, relative_in_norm(change, x));
}

template <class T, Kind kKind, class Method>
class Refinement {
  using M = Matrix<T>;
  using R = Real<T>;

 public:
  Refinement(const Equation<T, 0, kKind>& equation, Method& method)
      : equation_(equation), method_(method) {}

  // The status of the operator itself, in the wanted lanes.
  R examine(Mask<T> wanted) {
    const Options& options = equation_.options;
    const M probe = equation_.probe();
    const R sign = splat<T>(equation_.lyapunov());
    M response = like(probe);
    method_.solve(probe, sign, Mask<T>{}, response);
    const R moved = sensitivity(response, sign, options.stable || options.rounded);
    const Mask<T> finite = is_finite(response);
    const Mask<T> resolved = correct(probe, sign, Mask<T>{}, wanted, response).in_norm <= settled();
    const R ill_conditioned = splat<T>(Accuracy<T>::kIllConditioned);
    const R limit = resolved ? splat<T>(Accuracy<T>::kSingular) : ill_conditioned;
    const R status =
        first_failure(failure<T>(!(moved <= limit), equation_.singular()),
                      failure<T>(!resolved || moved > ill_conditioned, Status::kIllConditioned));
    return wanted ? first_failure(failure<T>(!finite, Status::kOverflow), status) : R{};
  }

  // Improve x in the wanted lanes, entry by entry where `graded`, and return their status.
  R refine(Mask<T> graded, Mask<T> wanted, M& x) {
    const Change change = correct(equation_.q, equation_.symmetry, graded, wanted, x);
    const R error = equation_.options.covariance ? change.in_entries : change.in_norm;
    return failure<T>(wanted && !(error <= settled()), Status::kIllConditioned);
  }

  // How far x moves when the entries of a and c move by a rounding error: the largest of a few
  // samples, each to first order.
  JAXOU_APART R sensitivity(const M& x, R sign, bool by_entries) {
    M shaken = like(equation_.a), source = like(x), half = like(x), change = like(x);
    const bool discrete = equation_.discrete();
    R worst{};
    for (int sample = 1; sample <= 4; ++sample) {
      shake(equation_.a, sample, shaken);
      multiply(shaken, x, discrete ? half : source);
      if (discrete) multiply_adjoint(half, equation_.a, source);
      if (equation_.lyapunov()) {
        symmetrize(source, sign);
        fill(source, [&](int i, int j) { return source(i, j) + source(i, j); });
      } else {
        M other = like(equation_.c());
        shake(equation_.c(), sample + 4, other);
        multiply_adjoint(x, other, source, {true});
      }
      method_.solve(source, sign, Mask<T>{}, change);
      worst = max(by_entries ? relative_in_entries(change, x) : relative_in_norm(change, x), worst);
    }
    return worst;
  }

 private:
  struct Change {
    R in_norm, in_entries;
  };

  static R settled() { return splat<T>(Accuracy<T>::kSettled); }

  static void shake(const M& m, int sample, M& change) {
    fill(change, [&](int i, int j) {
      return m(i, j) * splat<T>(kEpsilon<T> * Equation<T>::jitter(sample, i, j));
    });
  }

  // Correct x while the corrections shrink, and return the size of the last one.
  JAXOU_APART Change correct(const M& rhs, R sign, Mask<T> graded, Mask<T> running, M& x) {
    const bool any_graded = any(graded);
    Vector<R> reached(x.team(), x.rows());
    if (any_graded) find_reached(rhs, graded, reached);
    const auto confine = [&](M& m) {
      if (!any_graded) return;
      fill(m, [&](int i, int j) { return select(reached[i] * reached[j] > 0, m(i, j), T{}); });
    };
    WideMatrix<T> wide(x);
    confine(wide.high);
    M r = like(x), step = like(x);
    const R unknown = infinity<T>();
    Change last{unknown, unknown};  // progress is measured over two passes, since it may be uneven
    Change before = last;
    for (int pass = 0; pass < 48 && any(running); ++pass) {
      method_.residual(rhs, wide, r);
      method_.solve(r, sign, graded, step);
      confine(step);
      wide.add(step, splat<T>(1));
      fill(x, [&](int i, int j) { return select(running, wide.high(i, j), x(i, j)); });

      Change now{relative_in_norm(step, x), R{}};
      now.in_entries = now.in_norm;
      if (any_graded) {
        // A variance that is only round-off can be a fixed point, but it leaves a residual.
        const R by_entries =
            max(relative_in_entries(r, x) / equation_.norm, relative_in_entries(step, x));
        now.in_entries = graded ? by_entries : now.in_norm;
      }
      const Mask<T> shrinking =
          now.in_norm < before.in_norm / 3 || now.in_entries < before.in_entries / 3;
      before = last;
      last = {running ? now.in_norm : last.in_norm, running ? now.in_entries : last.in_entries};
      running = running && shrinking && now.in_entries > splat<T>(16 * kEpsilon<T>);
    }
    return last;
  }

  // 1 for each variable that a source drives, directly or through others. The rest are exactly 0.
  void find_reached(const M& rhs, Mask<T> graded, Vector<R>& reached) const {
    const int size = rhs.rows();
    const R one = splat<T>(1);
    for_each(rhs.team(), size, [&](int i) {
      reached[i] = graded ? R{} : one;
      for (int j = 0; j < size; ++j) reached[i] = magnitude(rhs(i, j)) > 0 ? one : reached[i];
    });
    const auto grow = [&] {
      bool grown = false;
      for (int i = 0; i < size; ++i) {
        if (!any(reached[i] == 0)) continue;
        R pull{};
        for (int k = 0; k < size; ++k) pull = max(magnitude(equation_.a(i, k)) * reached[k], pull);
        grown = grown || any(pull > 0 && reached[i] == 0);
        reached[i] = pull > 0 ? one : reached[i];
      }
      return grown;
    };
    once(rhs.team(), [&] {
      while (grow()) continue;
    });
  }

  const Equation<T, 0, kKind>& equation_;
  Method& method_;
};

}  // namespace jaxou
