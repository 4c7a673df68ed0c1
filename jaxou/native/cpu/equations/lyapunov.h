// The dense solver with all its methods, for other kernels to call on one group of items at a time.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include "core/equations/solver.h"
#include "cpu/equations/batch.h"
#include "cpu/transfer.h"

namespace jaxou {

template <class T>
class Lyapunov {
  using M = Matrix<T>;

 public:
  Lyapunov(int size, Options options)
      : a_((static_cast<std::size_t>(size) * size + 1) * kLanes<T>),
        q_(a_.size()),
        x_(a_.size()),
        call_{{{view(a_, size), view(q_, size)}},
              {{view(x_, size), view(status_), view(backward_)}},
              2,
              3,
              {{static_cast<int>(options.method), options.discrete, options.stable,
                options.covariance, options.rounded}}},
        gains_(view(gain_)),
        attempt_(first_attempt<Item<T>>(team_, call_, &gains_)) {}
  Lyapunov(const Lyapunov&) = delete;
  Lyapunov& operator=(const Lyapunov&) = delete;

  // a x + x aᴴ = q in the wanted lanes, of which there must be some. The others get any x.
  Outcome<T> solve(M& a, M& q, Mask<T> wanted, M& x) {
    store(a, 0, call_.operands[0]);
    store(q, 0, call_.operands[1]);
    const T flags = wanted ? splat<T>(1) : T{};
    const Index entries = Index{q.rows()} * q.rows();
    int count = 0;
    for (int k = 0; k < kLanes<T>; ++k) {
      if (lane(flags, k) != 0) {
        count = k + 1;
      } else {
        q_[k * entries] = not_a_number<Item<T>>();
      }
    }
    status_.fill(Status::kNotFinite);
    for (int first = 0; first < count; first += attempt_.lanes) attempt_.solve(first);
    Call exact = call_;
    exact.operands[0].size = exact.operands[1].size = exact.results[0].size = kLanes<T> * entries;
    try_again<Item<T>>(exact, Pool{});
    load(call_.results[0], 0, x);
    const auto status = [&](int k) { return static_cast<Item<T>>(static_cast<int>(status_[k])); };
    return {from_lanes<T>(status), bit_cast<T>(backward_), bit_cast<T>(gain_)};
  }

  Mask<T> unsettled{};  // which no item ever is

 private:
  template <class Numbers>
  static Buffer view(Numbers& numbers, int size = 1) {
    return {numbers.data(), static_cast<Index>(numbers.size()), size, size, sizeof(numbers[0])};
  }

  // These have a spare register's worth at their end, which lets `load` take its fast way.
  std::vector<Item<T>> a_, q_, x_;
  std::array<Status, kLanes<T>> status_{};
  std::array<Float<T>, kLanes<T>> backward_{}, gain_{};
  Team team_;
  Call call_;
  Buffer gains_;
  Attempt attempt_;
};

}  // namespace jaxou
