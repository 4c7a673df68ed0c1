// An equation, and what can be asked of its solution.
#pragma once

#include "core/matrices/products.h"
#include "core/status.h"

namespace jaxou {

// In the order of `METHODS` in base/types.py.
enum class MethodName : unsigned char { kAuto, kKronecker, kSchur, kDoubling };

inline bool starts_with_doubling(MethodName method) {
  return method == MethodName::kAuto || method == MethodName::kDoubling;
}

// Which equation it is. If the compiler is told, it leaves out the code of the others.
enum class Kind : unsigned char { kAny, kLyapunov, kSylvester, kDiscrete };

// See `EquationOptions` in linalg/options.py.
struct Options {
  MethodName method;
  bool lyapunov, discrete, stable, covariance, rounded;
};

// L x = q, where L x is a x + x cᴴ, or x − a x cᴴ if the equation is discrete. In a Lyapunov
// equation c is a itself. Solving it overwrites the three matrices with those in balanced units.
template <class T, int N = 0, Kind kKind = Kind::kAny>
struct Equation {
  using M = Matrix<T, N>;

  Equation(Options options, M& a, M& other_side, M& q)
      : options(options), a(a), other_side(other_side), q(q) {}

  bool lyapunov() const {
    return kKind == Kind::kAny ? options.lyapunov : kKind != Kind::kSylvester;
  }
  bool discrete() const {
    return kKind == Kind::kAny ? options.discrete : kKind == Kind::kDiscrete;
  }

  const M& c() const {
    if constexpr (kKind == Kind::kAny) return lyapunov() ? a : other_side;
    return kKind == Kind::kSylvester ? other_side : a;
  }

  template <class Action>
  JAXOU_INLINE void for_each_side(Action action) const {
    action(a);
    if (!lyapunov()) action(other_side);
  }

  Real<T> norm_from(Real<T> of_a, Real<T> of_c) const {
    return discrete() ? 1 + of_a * of_c : of_a + of_c;
  }

  JAXOU_APART void measure() {
    const Real<T> of_a = jaxou::norm(a);
    norm = norm_from(of_a, lyapunov() ? of_a : jaxou::norm(other_side));
    q_norm = jaxou::norm(q);
  }

  // What to call an operator that is singular to within round-off.
  Status singular() const { return options.stable ? Status::kUnstable : Status::kSingular; }

  // r = rhs − L x, which may overwrite rhs. x has the symmetry `sign`.
  JAXOU_APART void residual(const M& rhs, const M& x, Real<T> sign, M& r) const {
    M scratch = like(x);
    multiply(a, x, scratch);
    if (discrete()) {
      fill(r, [&](int i, int j) { return rhs(i, j) - x(i, j); });
      multiply_adjoint(scratch, c(), r, {true});
      return;
    }
    fill(r, [&](int i, int j) { return rhs(i, j) - scratch(i, j); });
    if (any(sign != 0)) fill(r, [&](int i, int j) { return r(i, j) - conj(scratch(j, i)) * sign; });
    if (any(sign == 0)) {
      multiply_adjoint(x, c(), scratch);
      fill(r, [&](int i, int j) { return select(sign == 0, r(i, j) - scratch(i, j), r(i, j)); });
    }
  }

  // A right side that drives every mode. For a Lyapunov equation it is positive definite.
  M probe() const {
    M result = like(q);
    fill(result, [&](int i, int j) {
      if (!lyapunov()) return from_parts<T>(splat<T>(2 * jitter(0, i, j)));
      const double coupling = jitter(0, min(i, j), max(i, j)) / q.rows();
      return from_parts<T>(splat<T>(i == j ? 1 : coupling));
    });
    return result;
  }

  // Fixed numbers between −1 and 1 that look random.
  static double jitter(unsigned sample, unsigned i, unsigned j) {
    unsigned hash = (sample + 1) * 0x9E3779B9U + i * 0x7FEB352DU + j * 0x846CA68BU;
    hash = (hash ^ hash >> 16U) * 0x85EBCA6BU;
    hash = (hash ^ hash >> 13U) * 0xC2B2AE35U;
    return (hash >> 8U) * 0x1p-23 - 1;
  }

  Options options;
  M &a, &other_side, &q;
  Real<T> norm{};  // a bound on ‖L‖
  Real<T> q_norm{};
  Real<T> symmetry{};  // of q and x in a Lyapunov equation, and otherwise 0
};

}  // namespace jaxou
