// What a method for a matrix equation looks like. Doubling, in core/, has the same functions.
#pragma once

#include "core/equations/refinement.h"
#include "cpu/equations/triple.h"

namespace jaxou {

// An approximate inverse of L, for one item.
template <class T>
class Method {
 public:
  using M = Matrix<T>;

  explicit Method(const Equation<T>& equation) : equation_(equation) {}
  virtual ~Method() = default;

  // Do the work that depends on L alone, and return a status.
  virtual Real<T> prepare() = 0;

  // Get ready for an equation that has turned out to be hard.
  virtual void take_care() {}

  // Solve L x = rhs, where rhs has the symmetry `sign`, and return a status. An iterative method
  // stops when the norm of x has settled, or in `thorough` lanes when its tiniest entries have.
  virtual Real<T> solve(const M& rhs, Real<T> sign, Mask<T> thorough, M& x) = 0;

  // An estimate of ‖L⁻¹‖ that errs on the large side. It may rely on the last `solve`.
  virtual Real<T> gain() = 0;

  // r = rhs − L x, so exactly that L⁻¹ does not magnify its error beyond the round-off of x.
  void residual(const M& rhs, const WideMatrix<T>& x, M& r) const {
    if (equation_.discrete() && kEpsilon<T> * equation_.norm * probed_gain_ > 1) {
      return triple_residual(equation_.a, rhs, x, r);
    }
    wide_residual(equation_, rhs, x, r);
  }

 protected:
  Real<T> gain_from_probe() {
    M response = like(equation_.q);
    solve(equation_.probe(), splat<T>(equation_.options.lyapunov), Mask<T>{}, response);
    probed_gain_ = 8 * norm(response);  // the probe may happen to drive the slowest mode weakly
    return probed_gain_;
  }

  const Equation<T>& equation_;
  Real<T> probed_gain_{};
};

}  // namespace jaxou
