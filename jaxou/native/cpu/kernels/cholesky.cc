// The factors of a covariance. linalg/cholesky.py is the other side.

#include "core/matrices/cholesky.h"

#include <array>
#include <cmath>

#include "cpu/groups.h"

namespace jaxou {
namespace {

template <class T>
class Factoriser {
 public:
  Factoriser(Team& team, const Call& call)
      : call_(call),
        m_(team, call.operands[0].rows, call.operands[0].rows),
        cholesky_(team, m_.rows(), 1) {}

  void operator()(Index first) {
    const auto& out = call_.results;
    load(call_.operands[0], first, m_);
    const T status = cholesky_.factor(m_);
    cholesky_.root(m_);
    fill(m_, [&](int i, int j) { return m_(i, j) * cholesky_.units[j]; });
    store(m_, first, out[0]);
    cholesky_.inverse_root(m_);
    fill(m_, [&](int i, int j) { return m_(i, j) * cholesky_.per_unit[j]; });
    store(m_, first, out[1]);
    store_each<Float<T>>(m_.team(), log_determinant(), first, out[2]);
    store_each<bool>(m_.team(), cholesky_.definite ? splat<T>(1) : T{}, first, out[3]);
    store_each<bool>(m_.team(), cholesky_.is_ill_conditioned() ? splat<T>(1) : T{}, first, out[4]);
    store_each<Status>(m_.team(), status, first, out[5]);
  }

 private:
  // The powers of two go apart, so that the product stays in range.
  T log_determinant() const {
    T product = splat<T>(1), powers{};
    for (int k = 0; k < m_.rows(); ++k) {
      product *= cholesky_.pivots[k];
      const T excess = product > 0 ? exponent(product) : T{};
      product *= power_of_two(-excess);
      powers += excess + 2 * exponent(cholesky_.units[k]);
    }
    auto numbers = bit_cast<std::array<Float<T>, kLanes<T>>>(product);
    for (auto& x : numbers) x = std::log2(x);
    return (bit_cast<T>(numbers) + powers) * splat<T>(std::log(2.0));
  }

  const Call& call_;
  Matrix<T> m_;
  Cholesky<T> cholesky_;
};

const Offer offer("cholesky", kLetter<JAXOU_ENTRY>, run_dense<Factoriser, JAXOU_ENTRY>);

}  // namespace
}  // namespace jaxou
