// The currents of a process, without cancellation. stationary/currents.py explains the steps.
#pragma once

#include "core/equations/solver.h"
#include "core/matrices/compensated.h"
#include "core/stationary/process.h"

namespace jaxou {

// The solver's inputs were finite, and what is known to be stable is not singular.
template <class T>
T as_process_status(T status) {
  return first_failure(failure<T>(status == code<T>(Status::kNotFinite), Status::kOverflow),
                       failure<T>(status == code<T>(Status::kSingular), Status::kIllConditioned),
                       status);
}

// With a fixed size N, an item that needs a correction is left unsettled.
template <class T, int N, class Lyapunov>
class Currents {
  using M = Matrix<T, N>;

 public:
  Currents(Team& team, Request request, int size)
      : process(team, request, size),
        solver(size, request.options()),
        a(like(process.b)),
        x(like(a)),
        low(like(a, N == 0)),
        step(like(low)),
        even(like(low)),
        current(like(low)),
        uncertainty(like(low)),
        spread(team, low.rows()),
        terms(team, low.rows()) {}

  // Solve for Q in the `direct` lanes, until its error is below `allowed()`, and for S and J in
  // the others. Returns the status.
  template <class Allowed>
  JAXOU_INLINE T solve(T status, Mask<T> direct, Allowed allowed) {
    backward = not_a_number<T>();
    refined = Mask<T>{};
    if (!any(status == 0)) return status;
    if (!process.is_model) {
      multiply(process.b, process.d(), x);
      fill(a, [&](int i, int j) { return (x(i, j) - x(j, i)) * splat<T>(0.5); });
    }
    const auto source = [&](int i, int j) { return 2 * (direct ? a(i, j) : process.d()(i, j)); };
    const Step first = solve_for(source, status == 0, x);
    backward = status == 0 ? first.backward : backward;
    status = first_failure(status, as_process_status(first.status));

    const Mask<T> trusted = first.error(x, splat<T>(kEpsilon<T>) * norm(process.d())) <= allowed();
    // A model's B is rounded, so refining would not bring it closer to the truth.
    refined = status == 0 && !(direct && trusted) && everywhere<T>(!process.is_model);
    if constexpr (N == 0) {
      if (any(refined)) refine(direct, allowed);
      return status;
    } else {
      return first_failure(status, failure<T>(refined, Status::kUnsettled));
    }
  }

  // A = (B D − D Bᵀ)/2 in these lanes. Returns it in twice the precision.
  WideMatrix<T> skew_exactly(Mask<T> wanted) {
    WideMatrix<T> skew(a.team(), a.rows(), a.rows()), product(a.team(), a.rows(), a.rows());
    fill(skew.high, [&](int i, int j) { return process.d()(i, j) * splat<T>(-0.5); });
    product.subtract_product(process.b, skew.high);
    fill(a, [&](int i, int j) {
      T high = product.high(i, j), rest = product.low(i, j) - product.low(j, i);
      add_exactly(high, rest, -product.high(j, i));
      add_exactly(high, skew.low(i, j), rest);
      skew.high(i, j) = high;
      return wanted ? high : a(i, j);
    });
    return skew;
  }

  // The largest entry of m beside the terms of B_even S.
  JAXOU_APART T beside_terms(const M& m) const {
    return maximum(m, [&](int i, int j) {
      return terms[i] * spread[j] > 0 ? abs(m(i, j)) / (terms[i] * spread[j]) : T{};
    });
  }

  Process<T, N> process;
  Lyapunov solver;
  T backward{};
  Mask<T> refined{};
  M a;
  M x, low;                      // Q or S, and in `refined` lanes what rounding has taken from it
  M step;                        // in those, the last correction of x, or 0 if x has settled
  M even, current, uncertainty;  // B_even, J and B_even · step, in the lanes that are not direct
  Vector<T, N> spread, terms;    // √S_nn, and |B_even| times that

 private:
  static constexpr int kMostCorrections = 3;
  static constexpr double kMostNoise = 1e-3;

  struct Step : Outcome<T> {
    // A bound on the error of the solution, if the source is known to within ‖B‖ times `rounding`.
    T error(const M& solution, T rounding) const {
      const T relative = this->backward + splat<T>(kEpsilon<T>);
      return this->gain * (relative * (2 * of_b * norm(solution) + of_source) + of_b * rounding);
    }

    T of_b, of_source;  // their norms
  };

  // Solve B y + y Bᵀ = source.
  template <class Source>
  JAXOU_INLINE Step solve_for(Source source, Mask<T> wanted, M& y) {
    M b = copy_of(process.b), q = like(b);
    fill(q, source);
    const T of_b = norm(b), of_source = norm(q);
    return {solver.solve(b, q, wanted, y), of_b, of_source};
  }

  // total −= b x.
  JAXOU_APART void subtract(WideMatrix<T>& total, const M& b) {
    total.subtract_product(b, x);
    M rest = like(x);
    multiply(b, low, rest);
    fill(total.low, [&](int i, int j) { return total.low(i, j) - rest(i, j); });
  }

  template <class Allowed>
  void refine(Mask<T> direct, Allowed allowed) {
    const T sign = direct ? splat<T>(-1) : splat<T>(1), promised = splat<T>(Accuracy<T>::kPromised);
    copy(a, step);
    WideMatrix<T> source = skew_exactly(refined), half(x);
    fill(step, [&](int i, int j) { return step(i, j) - a(i, j); });
    const T noise = largest(step), signal = largest(a);
    const Mask<T> restart = direct && noise > splat<T>(kMostNoise) * signal;
    fill(x, [&](int i, int j) { return restart ? T{} : x(i, j); });
    fill(source.high, [&](int i, int j) { return direct ? source.high(i, j) : process.d()(i, j); });
    fill(source.low, [&](int i, int j) { return direct ? source.low(i, j) : T{}; });
    fill(even, [&](int i, int j) { return process.is_even(i, j) ? process.b(i, j) : T{}; });
    clear(low);
    copy(x, step);
    M change = like(step);
    const auto residual = [&](int i, int j) {
      return (half.high(i, j) + sign * half.high(j, i)) + (half.low(i, j) + sign * half.low(j, i));
    };
    Mask<T> running = refined;
    for (int pass = 0; pass < kMostCorrections && any(running); ++pass) {
      copy(source.high, half.high);
      copy(source.low, half.low);
      subtract(half, process.b);
      const Step correction = solve_for(residual, running, change);
      running = running && correction.status == 0;
      fill(change, [&](int i, int j) {  // what no noise reaches stays exactly 0
        const Mask<T> reached = direct || (x(i, i) != 0 && x(j, j) != 0);
        return running && reached ? change(i, j) : T{};
      });
      fill(step, [&](int i, int j) { return running ? change(i, j) : step(i, j); });
      add_wide(x, low, change, splat<T>(1));

      const T rounding = splat<T>(kEpsilon<T> * kEpsilon<T>) * (norm(process.d()) + 2 * norm(x));
      Mask<T> settled = min(correction.error(change, rounding), norm(change)) <= allowed();
      if (any(!direct)) {
        find_current();
        const T floor = splat<T>(kEpsilon<T> * Accuracy<T>::kPromised);
        settled = direct ? settled
                         : beside_terms(uncertainty) <= promised * beside_terms(current) + floor;
      }
      settled = settled && running;
      fill(step, [&](int i, int j) { return settled ? T{} : step(i, j); });
      fill(uncertainty, [&](int i, int j) { return settled ? T{} : uncertainty(i, j); });
      running = running && !settled;
    }
  }

  JAXOU_APART void find_current() {
    WideMatrix<T> total(process.d());
    subtract(total, even);
    fill(current, [&](int i, int j) { return -(total.high(i, j) + total.low(i, j)); });
    multiply(even, step, uncertainty);
    for_each(a.team(), a.rows(), [&](int i) { spread[i] = sqrt(abs(x(i, i))); });
    for_each(a.team(), a.rows(), [&](int i) {
      terms[i] = T{};
      for (int j = 0; j < a.rows(); ++j) terms[i] = fma(abs(even(i, j)), spread[j], terms[i]);
    });
  }
};

}  // namespace jaxou
