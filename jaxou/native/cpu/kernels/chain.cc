// The chain's Φ: the quadrature, and a dense solve for the sizes at which that does not converge.

#include "core/models/chain.h"

#include <array>
#include <cmath>
#include <cstddef>
#include <vector>

#include "cpu/equations/lyapunov.h"
#include "cpu/groups.h"

namespace jaxou {
namespace {

using T = JAXOU_ENTRY;

// Σ A_mn Q_mn with B Q + Q Bᵀ = 2A. Each derivative of Q is one more solve, whose source is what
// the equation lacks while that derivative is still zero.
template <int kOrder>
[[gnu::cold]] void solve_densely(Team& team, const Chain<T, kOrder>& chain, T K, T V, int i) {
  using Number = typename Chain<T, kOrder>::Number;
  using Parts = typename Chain<T, kOrder>::Parts;
  const Number k = variable<kOrder, T>(K, 1, 0), v = variable<kOrder, T>(V, 0, 1);
  const Number a = k * (T{1} + v), b = k * (T{1} + -v);
  const int n = chain.size(i);
  Matrix<T> friction(team, n, n), m = like(friction);
  const auto tridiagonal = [](Matrix<T>& to, T below, T on, T above) {
    fill(to, [&](int j, int l) {
      return j == l + 1 ? below : j == l ? on : j == l - 1 ? above : 0;
    });
  };
  tridiagonal(friction, -value_of(a), 1, -value_of(b));
  tridiagonal(m, -2, 0, 2);
  std::vector<Parts> padded(static_cast<std::size_t>(n + 2) * n);
  const auto Q = [&](int j, int l) -> Parts& { return padded[Index{j + 1} * n + l]; };
  Parts amplitude{};
  Status status = Status::kOk;
  for (int c = 0; c < Chain<T, kOrder>::kCount; ++c) {
    const auto coupled = [&](int j, int l) {
      return bit_cast<Parts>(
          mad(a, bit_cast<Number>(Q(j - 1, l)), b * bit_cast<Number>(Q(j + 1, l))))[c];
    };
    if (c > 0) fill(m, [&](int j, int l) { return coupled(j, l) - coupled(l, j); });
    // Doubling only multiplies, so it keeps its accuracy where the chain is far from normal.
    Lyapunov<T> solver(n, {MethodName::kDoubling, true, false, false, false, c == 0});
    const T backward = solver.solve(friction, m, true, m).backward;
    if (c == 0) chain.residual(i) = backward;
    fill(m, [&](int j, int l) { return Q(j, l)[c] = m(j, l); });
    for (int j = 1; j < n; ++j) amplitude[c] += m(j - 1, j) - m(j, j - 1);
    if (!std::isfinite(amplitude[c])) status = Status::kIllConditioned;
  }
  chain.write(K, V, i, amplitude, status);
}

template <int kOrder>
void run(const Call& call, const Pool& pool) {
  const int count = call.operands[2].columns;
  const Index sites = call.operands[2].at<int>(count - 1);
  for_each_group(pool, call.operands[0].size, 1, 1500 / (sites + 10) >> kOrder, [&](Team& team) {
    return [&,
            chain = Chain<T, kOrder>(team, call, min(call.options[1], 4096))](Index item) mutable {
      chain(item);
      for (int i = 0; i < count; ++i) {
        if (call.results[1].at<Status>(item * count + i) != Status::kUnsettled) continue;
        solve_densely(team, chain, call.operands[0].at<T>(item), call.operands[1].at<T>(item), i);
      }
    };
  });
}

void chain(const Call& call, const Pool& pool) {
  std::array{run<0>, run<1>, run<2>}.at(call.options[0])(call, pool);
}

const Offer offer("chain", kLetter<T>, chain);

}  // namespace
}  // namespace jaxou
