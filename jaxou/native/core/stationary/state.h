// The stationary state of a process. stationary/primitive.py is the other side.
#pragma once

#include "core/stationary/entropy.h"

namespace jaxou {

// The results are the quantity, the parts of its gradient if any, the status and the residual.
template <class T, int N, class Lyapunov>
class Stationary {
  using M = Matrix<T, N>;

 public:
  Stationary(Team& team, const Call& call, Request request)
      : c_(team, request, call.operands[0].rows), call_(call) {}

  void operator()(Index first) { find<Quantity::kAny>(first, call_.last(1), call_.last()); }

  // If the compiler is told the quantity, it leaves out the code of the others.
  template <Quantity kKnown>
  JAXOU_INLINE void find(Index first, const Buffer& statuses, const Buffer& residuals) {
    const Quantity quantity = kKnown == Quantity::kAny ? p().quantity : kKnown;
    first_ = first;
    c_.solver.unsettled = Mask<T>{};
    c_.backward = not_a_number<T>();
    status_ = p().read(call_, first, c_.a);
    if (quantity == Quantity::kCovariance) {
      covariance();
    } else {
      p().enter_units(call_, first, c_.a);
      if (quantity == Quantity::kIrreversibility) irreversibility();
      if (quantity >= Quantity::kEntropy) entropy(quantity == Quantity::kEntropyGradient);
      if constexpr (N == 0) {
        if (quantity == Quantity::kSkew) skew();
        if (quantity == Quantity::kCurrent) current();
      }
    }
    status_ = c_.solver.unsettled ? code<T>(Status::kUnsettled) : status_;
    store_each<Status>(p().b.team(), status_, first, statuses);
    store_each<Float<T>>(p().b.team(), c_.backward, first, residuals);
  }

  JAXOU_INLINE void write_gradient(M& by_b, M& by_d, M& by_a) {
    const Vector<T, N>& per_unit = p().noise.per_unit;
    write(by_b, per_unit, p().noise.units, splat<T>(1), call_.results[1]);
    write(by_d, per_unit, per_unit, p().rate, call_.results[2]);
    if (p().is_model) write(by_a, per_unit, per_unit, splat<T>(1), call_.results[3]);
  }

 private:
  Process<T, N>& p() { return c_.process; }

  JAXOU_INLINE void covariance() {
    M &d = c_.a, &s = c_.x;
    if (any(status_ == 0)) {
      for_each_entry<Part::kLower>(d, [&](int i, int j) {
        d(i, j) = d(j, i) = d(i, j) * splat<T>(0.5) + d(j, i) * splat<T>(0.5);
      });
      const Outcome<T> outcome = c_.solver.solve(p().b, d, status_ == 0, s);
      c_.backward = status_ == 0 ? outcome.backward : not_a_number<T>();
      status_ = first_failure(status_, as_process_status(outcome.status));
    }
    fill(s, [&](int i, int j) { return status_ == 0 ? 2 * s(i, j) : not_a_number<T>(); });
    store(s, first_, call_.results[0]);
  }

  void skew() {
    c_.skew_exactly(everywhere<T>(true));
    c_.backward = T{};
    write(c_.a, p().noise.units, p().noise.units, p().rate, call_.results[0]);
  }

  JAXOU_INLINE void irreversibility() {
    M& q = c_.x;
    // Observables divide Q by the root of D, on both sides.
    const T share = splat<T>(Accuracy<T>::kPromised) * min(p().noise.least, splat<T>(1));
    status_ = c_.solve(status_, everywhere<T>(true), [&] { return share * norm(q); });
    if constexpr (N == 0) {
      refuse(c_.refined && largest(c_.step) > splat<T>(kForwardTolerance<T>) * largest(q));
    }
    write(q, p().noise.units, p().noise.units, splat<T>(1), call_.results[0]);
  }

  void current() {
    status_ = c_.solve(status_, Mask<T>{}, [] { return T{}; });
    const T size = c_.beside_terms(c_.current), error = c_.beside_terms(c_.uncertainty);
    refuse(error > splat<T>(kForwardTolerance<T>) * size && size + error > splat<T>(kEpsilon<T>));
    write(c_.current, p().noise.units, p().noise.units, splat<T>(1), call_.results[0]);
  }

  JAXOU_INLINE void entropy(bool with_gradient) {
    Entropy<T, N, Lyapunov> entropy(c_);
    status_ = entropy.find(status_);
    const T phi = status_ == 0 ? entropy.phi * p().rate + T{} : not_a_number<T>();
    store_each<Float<T>>(p().b.team(), phi, first_, call_.results[0]);
    if (with_gradient) entropy.differentiate(status_ == 0, *this);
  }

  void refuse(Mask<T> rough) {
    status_ = first_failure(status_, failure<T>(rough, Status::kIllConditioned));
  }

  // In the caller's units.
  JAXOU_APART void write(M& m, const Vector<T, N>& rows, const Vector<T, N>& columns, T factor,
                         const Buffer& to) const {
    fill(m, [&](int i, int j) {
      return status_ == 0 ? m(i, j) * factor * (rows[i] * columns[j]) + T{} : not_a_number<T>();
    });
    store(m, first_, to);
  }

  Currents<T, N, Lyapunov> c_;
  T status_{};
  const Call& call_;
  Index first_ = 0;
};

}  // namespace jaxou
