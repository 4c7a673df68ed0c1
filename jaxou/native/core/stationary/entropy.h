// Φ and its gradient, from the currents. stationary/entropy.py has the formulas.
#pragma once

#include "core/stationary/currents.h"

namespace jaxou {

// With a fixed size N, only the direct formula Φ = Σ (D⁻¹ A D⁻¹)_mn Q_mn is there.
template <class T, int N, class Lyapunov>
class Entropy {
  using M = Matrix<T, N>;

 public:
  explicit Entropy(Currents<T, N, Lyapunov>& currents)
      : p_(currents.process),
        c_(currents),
        w_(like(p_.b)),
        weight_(like(w_)),
        v_(like(w_, N == 0)),
        white_(like(v_)) {}

  // Returns the status.
  JAXOU_INLINE T find(T status) {
    direct_ =
        p_.is_model ? everywhere<T>(true) : p_.noise.definite && everywhere<T>(!p_.has_parity);
    p_.noise.inverse_root(w_);
    status = c_.solve(status, direct_, [&] {
      between_inverses(c_.a, weight_);
      phi = dot(weight_, c_.x);
      return splat<T>(Accuracy<T>::kPromised) * abs(phi) /
             max(norm(weight_), splat<T>(kSmallest<T>));
    });
    if (!any(status == 0)) return status;
    const T error = sum(weight_, [&](T total, int i, int j) {
      const T uncertainty = N > 0 ? T{} : c_.refined ? abs(c_.step(i, j)) : T{};
      return fma(abs(weight_(i, j)), fma(abs(c_.x(i, j)), splat<T>(kEpsilon<T>), uncertainty),
                 total);
    });
    const T tolerable = splat<T>(kForwardTolerance<T>) * abs(phi);
    T verdict = failure<T>(error > tolerable || !p_.noise.definite, Status::kIllConditioned);
    const Mask<T> ill_conditioned =
        p_.noise.is_ill_conditioned();  // then the round-off in D's factors may matter
    if constexpr (N > 0) {
      return first_failure(status, failure<T>(ill_conditioned, Status::kUnsettled), verdict);
    } else {
      if (any(ill_conditioned)) {
        M by_d = like(w_);
        through_the_weight(by_d);
        const T moved = sum(by_d, [&](T total, int i, int j) { return total + abs(by_d(i, j)); });
        const Mask<T> rough = ill_conditioned && moved * splat<T>(kEpsilon<T>) > tolerable;
        verdict = first_failure(verdict, failure<T>(rough, Status::kIllConditioned));
      }
      if (any(status == 0 && !direct_)) verdict = direct_ ? verdict : from_current();
      return first_failure(status, verdict);
    }
  }

  // After `find`, hand the derivatives by B, D and A to a receiver. They hold in the wanted lanes.
  template <class Receiver>
  JAXOU_INLINE void differentiate(Mask<T> wanted, Receiver& receiver) {
    const bool general = N == 0 && any(wanted && !direct_);
    if constexpr (N == 0) {
      if (general) source_from_current();
    }
    M y = like(w_);
    if (any(wanted)) {
      M transposed = adjoint(p_.b), source = copy_of(weight_);
      c_.solver.solve(transposed, source, wanted, y);
    }

    M by_a = like(y), by_b = like(y), by_d = like(y);
    between_inverses(c_.x, by_a);
    fill(by_a, [&](int i, int j) { return by_a(i, j) + 2 * y(i, j); });
    through_the_weight(by_d);
    multiply(y, c_.x, by_b);
    const T sign = direct_ ? splat<T>(2) : splat<T>(-2);
    fill(by_b, [&](int i, int j) { return by_b(i, j) * sign; });
    if (!p_.is_model) {  // through A
      M scratch = adjoint(p_.b);
      multiply(scratch, by_a, by_d, {true});
      multiply(by_a, p_.d(), scratch);
      fill(by_b, [&](int i, int j) { return direct_ ? by_b(i, j) + scratch(i, j) : by_b(i, j); });
    }
    if constexpr (N == 0) {
      if (general) gradient_from_current(y, by_b, by_d);
    }
    symmetrize(by_d, splat<T>(1));
    receiver.write_gradient(by_b, by_d, by_a);
  }

  T phi{};

 private:
  JAXOU_APART static T dot(const M& x, const M& y) {
    return sum(x, [&](T total, int i, int j) { return fma(x(i, j), y(i, j), total); });
  }

  // D⁻¹ m D⁻¹ for an antisymmetric m.
  JAXOU_APART void between_inverses(const M& m, M& result) const {
    const M wt = adjoint(w_);
    M scratch = like(m);
    sandwich(w_, m, w_, result, scratch, splat<T>(-1));
    sandwich(wt, result, wt, result, scratch, splat<T>(-1));
  }

  // The derivative by the D in M = D⁻¹ A D⁻¹, which is 2 D⁻¹ Q M.
  JAXOU_APART void through_the_weight(M& by_d) const {
    M scratch = like(w_);
    multiply(w_, c_.x, by_d);
    multiply(adjoint(w_), by_d, scratch);
    multiply(scratch, weight_, by_d);
    fill(by_d, [&](int i, int j) { return 2 * by_d(i, j); });
  }

  // W m Vᵀ, where W and V are the inverse roots of D and of S.
  void whiten(const M& m, M& result) const {
    M scratch = like(m);
    sandwich(w_, m, v_, result, scratch);
  }

  // Φ = ‖W J Vᵀ‖² in the lanes that are not direct. Returns their status.
  T from_current() {
    const M& s = c_.x;
    // A variance that is only round-off may have either sign.
    const auto moves = [&](int i) { return s(i, i) > 0 || p_.d()(i, i) > 0; };
    fill(v_, [&](int i, int j) {
      return direct_ ? splat<T>(i == j ? 1 : 0) : moves(i) && moves(j) ? s(i, j) : T{};
    });
    Cholesky<T> covariance(s.team(), s.rows(), 8);
    const T validity = covariance.factor(v_);
    const Mask<T> unsound = validity != 0 || covariance.is_ill_conditioned();
    covariance.inverse_root(v_);
    fill(v_, [&](int i, int j) { return v_(i, j) * covariance.per_unit[j]; });
    whiten(c_.current, white_);

    // V S Vᵀ shows the round-off in V, which is then taken out to first order.
    WideMatrix<T> product(s.team(), s.rows(), s.rows());
    product.subtract_product(v_, s);
    M m = like(s);
    multiply(v_, c_.low, m);
    fill(m, [&](int i, int j) { return (m(i, j) - product.low(i, j)) - product.high(i, j); });
    sandwich(white_, m, v_, m, product.high);
    phi = direct_ ? phi : 2 * square_norm(white_) - dot(white_, m);

    const T size = norm(white_);
    whiten(c_.uncertainty, m);
    const T error = norm(m);
    whiten(p_.d(), m);
    const T terms = norm(m);
    const Mask<T> sharp = error <= splat<T>(kForwardTolerance<T>) * size ||
                          size + error <= splat<T>(kEpsilon<T>) * terms;
    return first_failure(failure<T>(p_.noise.is_ill_conditioned(), Status::kIllConditioned),
                         any(!p_.noise.definite) ? leak(size + terms) : T{},
                         failure<T>(!sharp || unsound, Status::kIllConditioned));
  }

  // The status that comes from a current where there is no noise.
  T leak(T scale) const {
    M null = like(w_), flow = like(w_);
    const int size = null.rows();
    p_.noise.null_space(null);
    multiply(null, c_.current, flow);
    const auto noisy = [&](int j, T x) { return p_.d()(j, j) > 0 ? x : T{}; };
    T found{};
    for_each(null.team(), size, [&](int k) {
      T reach{}, bound{};
      for (int j = 0; j < size; ++j) reach = max(noisy(j, abs(null(k, j))), reach);
      for (int j = 0; j < size; ++j) {
        bound += (abs(null(k, j)) + noisy(j, reach)) * c_.terms[j] * splat<T>(kRoundOff<T>);
      }
      for (int j = 0; j < size; ++j) {
        found = abs(flow(k, j)) > bound * c_.spread[j] ? splat<T>(1) : found;
        flow(k, j) = reach > 0 ? flow(k, j) : T{};
      }
    });
    found = null.team().combine(found, Maximum{});
    multiply_adjoint(flow, v_, null);
    const Mask<T> uncertain = square_norm(null) > splat<T>(kEpsilon<T>) * scale * scale;
    return first_failure(failure<T>(found > 0, Status::kInfinite),
                         failure<T>(uncertain, Status::kIllConditioned));
  }

  // The adjoint equation's right side. Afterwards v is P = D⁺ J S⁺.
  void source_from_current() {
    M m = like(w_), square = like(w_);
    multiply(white_, v_, m);
    multiply(adjoint(w_), m, v_);
    multiply(adjoint(m), m, square);
    multiply(adjoint(c_.even), v_, m);
    fill(weight_, [&](int i, int j) {
      const T sum = (m(i, j) + m(j, i)) - (square(i, j) + square(j, i)) * splat<T>(0.5);
      return direct_ ? weight_(i, j) : sum;
    });
  }

  void gradient_from_current(const M& y, M& by_b, M& by_d) const {
    const M wt = adjoint(w_);
    M half = like(w_), whole = like(w_);
    multiply(w_, c_.current, half);
    multiply(wt, half, whole);
    fill(by_b, [&](int i, int j) {
      return !direct_ && p_.is_even(i, j) ? by_b(i, j) + 2 * whole(i, j) : by_b(i, j);
    });
    multiply(wt, white_, half);
    multiply_adjoint(half, half, whole);
    fill(by_d, [&](int i, int j) {
      return direct_ ? by_d(i, j) : 2 * (y(i, j) - v_(i, j)) - whole(i, j);
    });
  }

  const Process<T, N>& p_;
  Currents<T, N, Lyapunov>& c_;
  M w_, weight_, v_, white_;
  Mask<T> direct_{};
};

}  // namespace jaxou
