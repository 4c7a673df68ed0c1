// exp(−B t) and the covariance that noise builds up. linalg/expm.py explains the steps.

#include "core/matrices/scaling.h"
#include "core/tolerances.h"
#include "cpu/groups.h"

namespace jaxou {
namespace {

constexpr int kTerms = 14, kMostSquarings = 100;

// The operands are B, t and perhaps D. The results are G, W if D is given, and the status.
template <class T>
class Evolver {
  using M = Matrix<T>;

 public:
  Evolver(Team& team, const Call& call)
      : call_(call),
        noisy_(call.operand_count > 2),
        a_(team, call.operands[0].rows, call.operands[0].rows),
        e_(like(a_)),
        w_(like(a_)),
        source_(like(a_)),
        product_(like(a_)),
        u_(team, a_.rows()),
        offset_(team, a_.rows()) {}

  void operator()(Index first) {
    const T t = load_each<T>(call_.operands[1], first);
    load(call_.operands[0], first, a_);
    fill(a_, [&](int i, int j) { return a_(i, j) * 0 == 0 ? a_(i, j) : T{}; });
    balance(a_, u_);
    const T coupling = maximum(a_, [&](int i, int j) { return i == j ? T{} : abs(a_(i, j)); });
    T left = max(exponent(largest_sum()) + exponent(abs(t)) + 4, T{});
    const T step = t * power_of_two(max(-left, splat<T>(1 - kBias<T>)));
    fill(a_, [&](int i, int j) { return a_(i, j) * -step; });
    if (noisy_) {
      load(call_.operands[2], first, source_);
      rescale(source_, {u_, -1, u_, -1}, T{});
      symmetrize(source_, splat<T>(1));
      fill(source_, [&](int i, int j) { return source_(i, j) * (2 * step); });
    }
    sum_series();
    square(left);

    const T left_over = min(largest(a_), splat<T>(1));
    const T drift = splat<T>(kEpsilon<T>) * coupling * (abs(t) * left_over);
    const Mask<T> lost = drift > splat<T>(kForwardTolerance<T>) || (left > 0 && left_over > 0);
    write(a_, -1, first, call_.results[0]);
    if (noisy_) write(w_, 1, first, call_.results[1]);
    store_each<Status>(a_.team(), failure<T>(lost, Status::kIllConditioned), first, call_.last());
  }

 private:
  // Of the moduli along a row or a column.
  T largest_sum() const {
    T top{};
    for (int i = 0; i < a_.rows(); ++i) {
      T row{}, column{};
      for (int j = 0; j < a_.rows(); ++j) {
        row += abs(a_(i, j));
        column += abs(a_(j, i));
      }
      top = max(max(row, column), top);
    }
    return top;
  }

  // e = exp(a) − 1 and w, by Horner's rule.
  void sum_series() {
    clear(e_);
    if (noisy_) copy(source_, w_);
    for (int k = kTerms; k > 0; --k) {
      for (int i = 0; i < e_.rows(); ++i) e_(i, i) += 1;
      multiply(a_, e_, product_);
      fill(e_, [&](int i, int j) { return product_(i, j) * splat<T>(1.0 / k); });
      if (!noisy_) continue;
      multiply(a_, w_, product_);
      const T share = splat<T>(1.0 / (k + 1));
      fill(w_,
           [&](int i, int j) { return source_(i, j) + (product_(i, j) + product_(j, i)) * share; });
    }
  }

  // Afterwards a is G. On the way, e is G less a 1 in each diagonal entry that has yet to decay.
  void square(T& left) {
    for (int i = 0; i < a_.rows(); ++i) offset_[i] = splat<T>(1);
    for (int round = 0;; ++round) {
      fill(a_, [&](int i, int j) { return e_(i, j) + (i == j ? offset_[i] : T{}); });
      const Mask<T> active = left > 0;
      if (round == kMostSquarings || !any(active)) return;
      if (noisy_) {
        sandwich(a_, w_, a_, source_, product_, splat<T>(1));
        fill(w_, [&](int i, int j) { return active ? w_(i, j) + source_(i, j) : w_(i, j); });
      }
      for (int i = 0; i < a_.rows(); ++i) {
        const Mask<T> decayed = active && !(abs(a_(i, i)) > splat<T>(0.5));
        offset_[i] = decayed ? T{} : offset_[i];
        e_(i, i) = decayed ? a_(i, i) : e_(i, i);
      }
      multiply(e_, e_, product_);
      fill(e_, [&](int i, int j) {
        return active ? fma(offset_[i] + offset_[j], e_(i, j), product_(i, j)) : e_(i, j);
      });
      left = active ? left - 1 : left;
    }
  }

  void write(M& m, Float<T> column_power, Index first, const Buffer& to) {
    rescale(m, {u_, 1, u_, column_power}, T{});
    store(m, first, to);
  }

  const Call& call_;
  bool noisy_;
  M a_, e_, w_, source_, product_;
  Vector<T> u_, offset_;
};

const Offer offer("evolve", kLetter<JAXOU_ENTRY>, run_dense<Evolver, JAXOU_ENTRY>);

}  // namespace
}  // namespace jaxou
