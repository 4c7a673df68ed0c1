// The stabilising solution of a Riccati equation. linalg/riccati.py explains the steps.

#include "cpu/equations/lyapunov.h"
#include "cpu/groups.h"

namespace jaxou {
namespace {

constexpr int kMostSteps = 100;

// The operands are F, G, H, C, the first Z and a row of scales. The results are the last X and
// the status.
template <class T>
class RiccatiSolver {
  using M = Matrix<T>;

 public:
  RiccatiSolver(Team& team, const Call& call)
      : call_(call),
        f_(team, call.operands[0].rows, call.operands[0].rows),
        g_(like(f_)),
        h_(like(f_)),
        c_(like(f_)),
        x_(like(f_)),
        z_(like(f_)),
        gz_(like(f_)),
        a_(like(f_)),
        q_(like(f_)),
        change_(like(f_)),
        scales_(team, 1, f_.rows()),
        lyapunov_(f_.rows(),
                  {static_cast<MethodName>(call.options[0]), true, false, true, false, false}) {}

  void operator()(Index first) {
    int operand = 0;
    for (M* m : {&f_, &g_, &h_, &c_, &z_, &scales_}) load(call_.operands[operand++], first, *m);
    clear(x_);
    multiply(g_, z_, gz_);
    const T least = sum(z_, [&](T total, int i, int j) {
      const T rounding = kNoise * c_(i, j), start = z_(i, j) * kEps;
      return total + g_(i, i) * scales_(0, j) * (rounding * rounding + kEps * start * start);
    });
    const T running = code<T>(Status::kNotConverged);
    T status = running;
    for (int steps = 0; steps < kMostSteps && any(status == running); ++steps) {
      status = status == running ? step(status == running, least) : status;
    }
    store(x_, first, call_.results[0]);
    store_each<Status>(x_.team(), status, first, call_.results[1]);
  }

 private:
  static constexpr Float<T> kEps = kEpsilon<T>, kNoise = 256 * kEps;

  // One of Newton's steps in the lanes that are running. Returns their status.
  T step(Mask<T> running, T least) {
    fill(a_, [&](int i, int j) { return (x_(j, i) - c_(j, i)) - z_(j, i) / 2; });
    multiply(a_, gz_, change_);
    multiply(x_, f_, change_, {true});
    fill(q_,
         [&](int i, int j) { return (h_(i, j) + h_(j, i)) / 2 - (change_(i, j) + change_(j, i)); });
    fill(a_, [&](int i, int j) { return f_(j, i) + gz_(j, i); });
    const T solved = lyapunov_.solve(a_, q_, running, change_).status;
    fill(x_, [&](int i, int j) {
      return running && solved == 0 ? x_(i, j) + change_(i, j) : x_(i, j);
    });
    z_.swap(a_);
    gz_.swap(q_);
    fill(z_, [&](int i, int j) { return x_(i, j) - c_(i, j); });
    multiply(g_, z_, gz_);
    const Mask<T> unstable = solved == code<T>(Status::kUnstable);
    return first_failure(failure<T>(solved == code<T>(Status::kNotFinite), Status::kOverflow),
                         failure<T>(solved != 0 && !unstable, Status::kIllConditioned), solved,
                         failure<T>(!is_settled(a_, q_, least), Status::kNotConverged));
  }

  Mask<T> is_settled(const M& old_z, const M& old_gz, T least) const {
    T total{};
    Vector<T> excess(z_.team(), z_.rows());
    for (int j = 0; j < z_.rows(); ++j) {
      T left{}, size{};
      for (int i = 0; i < z_.rows(); ++i) {
        left += (z_(i, j) - old_z(i, j)) * (gz_(i, j) - old_gz(i, j));
        size += z_(i, j) * gz_(i, j);
      }
      excess[j] = (abs(left) - 4 * kEps * abs(size)) * scales_(0, j);
      total += abs(size) * scales_(0, j);
    }
    Mask<T> settled = everywhere<T>(true);
    for (int j = 0; j < z_.rows(); ++j) {
      settled = settled && excess[j] <= kNoise * kNoise * total + least;
    }
    return settled;
  }

  const Call& call_;
  M f_, g_, h_, c_, x_, z_, gz_, a_, q_, change_, scales_;
  Lyapunov<T> lyapunov_;
};

const Offer offer("riccati", kLetter<JAXOU_ENTRY>, run_dense<RiccatiSolver, JAXOU_ENTRY>);

}  // namespace
}  // namespace jaxou
