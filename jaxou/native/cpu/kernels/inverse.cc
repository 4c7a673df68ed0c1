// The inverse of an equilibrated matrix. linalg/inverse.py is the other side.

#include "core/matrices/elimination.h"
#include "cpu/groups.h"

namespace jaxou {
namespace {

template <class T>
class Inverter {
  using R = Real<T>;

 public:
  Inverter(Team& team, const Call& call)
      : call_(call),
        m_(team, call.operands[0].rows, call.operands[0].rows),
        rows_(team, m_.rows()),
        columns_(team, m_.rows()),
        by_row_(team, m_.rows()),
        by_column_(team, m_.rows()) {}

  void operator()(Index first) {
    load(call_.operands[0], first, m_);
    for (int i = 0; i < m_.rows(); ++i) rows_[i] = columns_[i] = splat<T>(1);
    for (int step = 0; step < 8 && halve_the_imbalance();) ++step;
    const Elimination<T, 0> in_place(m_);
    R growth{};
    for (int i = 0; i < m_.rows(); ++i) {
      R total{};
      for (int j = 0; j < m_.rows(); ++j) total += sqrt(add_dot(R{}, m_(i, j), m_(i, j)));
      growth = total >= 0 ? max(total, growth) : infinity<T>();
    }
    fill(m_, [&](int i, int j) { return m_(i, j) * columns_[i] * rows_[j] + T{}; });
    store(m_, first, call_.results[0]);
    store_each<Float<T>>(m_.team(), growth * splat<T>(kEpsilon<T>), first, call_.results[1]);
  }

 private:
  // One step of Ruiz's iteration. Tells whether anything has changed.
  bool halve_the_imbalance() {
    const int size = m_.rows();
    for (int i = 0; i < size; ++i) by_row_[i] = by_column_[i] = R{};
    for (int k = 0; k < size; ++k) {
      for (int i = 0; i < size; ++i) by_row_[k] = max(magnitude(m_(k, i)), by_row_[k]);
      for (int i = 0; i < size; ++i) by_column_[i] = max(magnitude(m_(k, i)), by_column_[i]);
    }
    Mask<T> changed{};
    for (int i = 0; i < size; ++i) {
      rows_[i] *= by_row_[i] = power_of_two(-half_exponent(by_row_[i]));
      columns_[i] *= by_column_[i] = power_of_two(-half_exponent(by_column_[i]));
      changed = changed || by_row_[i] != 1 || by_column_[i] != 1;
    }
    fill(m_, [&](int i, int j) { return m_(i, j) * by_row_[i] * by_column_[j]; });
    return any(changed);
  }

  const Call& call_;
  Matrix<T> m_;
  Vector<R> rows_, columns_, by_row_, by_column_;
};

const Offer offer("inverse", kLetter<JAXOU_ENTRY>, run_dense<Inverter, JAXOU_ENTRY>);

}  // namespace
}  // namespace jaxou
