// Solving by doubling alone, which leaves unsettled what the CPU would give to Schur's method.
#pragma once

#include "core/call.h"
#include "core/equations/doubling.h"
#include "core/equations/solver.h"

namespace jaxou {

// Whether Schur's method gets an item that has this status after doubling. If doubling was asked
// for by name, Schur's only names the cause, since doubling cannot tell unstable from too stiff.
template <class R>
Mask<R> goes_to_schur(R status, MethodName method) {
  if (method == MethodName::kDoubling) return status == code<R>(Status::kUnstable);
  return status != 0 && status != code<R>(Status::kNotFinite);
}

template <class T, int N, Kind kKind = Kind::kAny>
JAXOU_APART Outcome<T> solve_by_doubling(Equation<T, N, kKind> equation, Matrix<T, N>& x) {
  Doubling<T, N, kKind> doubling(equation);
  Outcome<T> outcome = Solver(equation, doubling, x).solve();
  // With a fixed size, every failure of a finite item gets a second look.
  const MethodName method = N > 0 ? MethodName::kAuto : equation.options.method;
  const Mask<T> passed_on = goes_to_schur(outcome.status, method);
  outcome.status = passed_on ? code<T>(Status::kUnsettled) : outcome.status;
  return outcome;
}

// The same as an object, which a compiler can always inline.
struct ByDoubling {
  template <class T, int N, Kind kKind>
  JAXOU_INLINE Outcome<T> operator()(Equation<T, N, kKind> equation, Matrix<T, N>& x) const {
    return solve_by_doubling(equation, x);
  }
};

// The solver of a x + x aᴴ = q that the stationary state uses where doubling has to do.
template <class T, int N>
struct LyapunovByDoubling {
  LyapunovByDoubling(int /*size*/, Options options) : options(options) {}

  // This overwrites a and q. The lanes that are not wanted get any x.
  JAXOU_INLINE Outcome<T> solve(Matrix<T, N>& a, Matrix<T, N>& q, Mask<T> wanted, Matrix<T, N>& x) {
    const Outcome<T> outcome = solve_by_doubling<T, N, Kind::kLyapunov>({options, a, a, q}, x);
    unsettled = unsettled || (wanted && outcome.status == code<T>(Status::kUnsettled));
    return outcome;
  }

  Options options;
  Mask<T> unsettled{};  // in any solve so far
};

// The operands of the dense solver are a, q and, unless the equation is Lyapunov's, b.
inline Options options_of_solve(const Call& call) {
  const auto flag = [&](int k) { return call.options[k] != 0; };
  const auto method = static_cast<MethodName>(call.options[0]);
  return {method, call.operand_count == 2, flag(1), flag(2), flag(3), flag(4)};
}

// Read the equations from `first` on, call `solve(equation, x)`, and write its results.
template <class T, int N, Kind kKind, class Solve>
JAXOU_INLINE Outcome<T> solve_items(Team& team, const Call& call, Index first, Solve solve) {
  const Options options = options_of_solve(call);
  const bool two_sides = kKind == Kind::kAny ? !options.lyapunov : kKind == Kind::kSylvester;
  const int rows = call.operands[1].rows, columns = call.operands[1].columns;
  Matrix<T, N> a(team, rows, rows), c(team, two_sides ? columns : 0, columns);
  Matrix<T, N> q(team, rows, columns), x = like(q);
  load(call.operands[0], first, a);
  load(call.operands[1], first, q);
  if (two_sides) {
    load(call.operands[2], first, c);
    for_each_entry<Part::kLower>(
        c, [&](int i, int j) { c(j, i) = conj(exchange(c(i, j), conj(c(j, i)))); });
  }
  const Outcome<T> outcome = solve(Equation<T, N, kKind>(options, a, c, q), x);
  store(x, first, call.results[0]);
  store_each<Status>(team, outcome.status, first, call.results[1]);
  store_each<Float<T>>(team, outcome.backward, first, call.results[2]);
  return outcome;
}

}  // namespace jaxou
