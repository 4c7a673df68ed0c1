// The chain's Φ and its derivatives, for many sizes at once. models/spins/chain_entropy.py is the
// other side.
//
// The lanes or the threads hold the nodes of one item, so no item waits for another that needs more
// of them.
#pragma once

#include "core/call.h"
#include "core/models/chain_recursion.h"
#include "core/status.h"
#include "core/tolerances.h"

namespace jaxou {

// See `_scales` and `_NodeMap` in chain_quadrature.py.
template <class T>
class NodeMap {
  using Lanes = Packed<T>;

 public:
  explicit NodeMap(Team& team) : high_(team, kMostLevels), low_(team, kMostLevels) {}

  void fit(const Team& team, T K, T V, T width, T n) {
    const T epsilon = splat<T>(kEpsilon<T>);
    const T slow = min<T>(abs(1 - 2 * abs(K)) + 12 * abs(K * V) / n + 5 / (n * n), 1);
    const T hypotenuse = width * epsilon > 1 ? width : sqrt(1 + width * width);
    T a = abs(V) < 1 ? 1 + width : hypotenuse;
    T b = max(abs(V) < 1 ? min(1 - width, slow) : a * slow, epsilon * a);
    depth_ = 0;
    do {
      once(team, [&] { high_[depth_] = a, low_[depth_] = b; });
      mean = (a + b) / 2, b = sqrt(a * b), a = mean;
    } while (++depth_ < kMostLevels && a - b > epsilon * a);
  }

  // ω and |dω/du| where the angle u · mean has this cotangent.
  Array<Lanes, 2> operator()(Lanes cotangent) const {
    Lanes omega = mean * cotangent, dn = splat<Lanes>(1);
    for (int k = depth_; k-- > 0;) {
      const T a = high_[k], b = low_[k];
      const Lanes square = omega * omega * (2 / (a + b));
      omega *= dn, dn = (b + square) / (a + square);
    }
    const T high = high_[0], low = low_[0];
    return {{omega, sqrt(omega * omega + high * high) * sqrt(omega * omega + low * low)}};
  }

  T mean{};

 private:
  static constexpr int kMostLevels = 9;

  Vector<T> high_, low_;
  int depth_ = 0;
};

// The operands are K, V and the sizes. The options are the order, the most nodes, and the largest
// size for a dense solve. A size that needs that solve is left unsettled.
template <class T, int kOrder>
class Chain {
  using Lanes = Packed<T>;

 public:
  using Number = decltype(variable<kOrder>(T{}));
  static constexpr int kCount = kOrder == 0 ? 1 : kOrder == 1 ? 3 : 9;
  using Parts = Array<T, kCount>;

  // The cotangents of the first nodes are the same for all items, and this many are kept.
  Chain(Team& team, const Call& call, int remembered)
      : team_(team),
        call_(call),
        count_(call.operands[2].columns),
        remembered_(remembered),
        map_(team),
        cotangents_(team, remembered),
        cosines_(team, count_),
        status_(team, count_),
        sums_(team, kCount * count_),
        amplitudes_(team, kCount * count_),
        terms_(team, kTogether * kCount, Team::kSize) {
    for_each(team, count_, [&](int i) {
      const auto n = static_cast<T>(size(i));
      cosines_[i] = sin(splat<T>(kPi) * (n - 1) / (2 * (n + 1)));
    });
  }

  void operator()(Index item) {
    item_ = item;
    const T K = call_.operands[0].template at<T>(item), V = call_.operands[1].template at<T>(item);
    integrate(K, V);
    for_own(team_, count_, [&](int i) {
      Parts amplitude;
      for (int c = 0; c < kCount; ++c) amplitude[c] = amplitudes_[i * kCount + c];
      const bool dense = is_open(i) && size(i) <= call_.options[2];
      const auto status = static_cast<Status>(static_cast<int>(status_[i]));
      write(K, V, i, amplitude, dense ? Status::kUnsettled : status);
    });
  }

  int size(int i) const { return call_.operands[2].template at<int>(i); }

  // Give the last item's size i its status, and Φ from the amplitude Φ/(KV)².
  void write(T K, T V, int i, const Parts& amplitude, Status status) const {
    const Number k = variable<kOrder, T>(K, 1, 0), v = variable<kOrder, T>(V, 0, 1);
    const auto phi = bit_cast<Parts>((k * v) * (k * v) * bit_cast<Number>(amplitude));
    for (int c = 0; c < kCount; ++c) {
      call_.results[0].template at<T>((item_ * kCount + c) * count_ + i) = phi[c];
    }
    call_.results[1].template at<Status>(item_ * count_ + i) = status;
  }

  T& residual(int i) const { return call_.results[2].template at<T>(item_ * count_ + i); }

 private:
  static constexpr int kBlock = 16;  // nodes that advance together, which hides a site's latency
  static constexpr int kVectors = kBlock / kLanes<Lanes> / Team::kSize;  // in each thread
  // Sizes whose sums over the nodes are taken together, with a thread for each derivative of each.
  static constexpr int kTogether = Team::kSize > kCount ? Team::kSize / kCount : 1;

  bool is_open(int i) const { return status_[i] == code<T>(Status::kNotConverged); }

  // Double the trapezoidal rule until two agree. The sizes from `end` on are no longer open.
  void integrate(T K, T V) {
    const T band = 2 * abs(K) * sqrt(abs((1 - V) * (1 + V)));
    const bool finite = K * 0 + V * 0 == 0, safe = abs(V) >= 1 || 2 * abs(K) <= 1;
    int end = 0;
    for_each(team_, count_, [&](int i) {
      const bool stable = safe || 1 - band * cosines_[i] > splat<T>(4 * kEpsilon<T>);
      status_[i] = code<T>(!finite  ? Status::kNotFinite
                           : stable ? Status::kNotConverged
                                    : Status::kUnstable);
      if (finite && stable) {
        end = i + 1;
      } else {
        residual(i) = 0;
      }
      for (int c = 0; c < kCount; ++c) sums_[i * kCount + c] = amplitudes_[i * kCount + c] = 0;
      sums_[i * kCount] = static_cast<T>(size(i) - 1);  // half of ω² f at ω = ∞
    });
    end = team_.combine(end, Maximum{});
    if (end == 0) return;
    map_.fit(team_, K, V, band * cosines_[end - 1], static_cast<T>(size(end - 1)));
    const Rates<T, kOrder> rates(K, V);
    for (int done = 0, nodes = kBlock; end > 0 && nodes <= call_.options[1]; nodes *= 2) {
      const T step = 1 / (map_.mean * static_cast<T>(nodes));
      for (; done < nodes; done += kBlock) add_block(rates, done, nodes, step, end);
      int open = 0;
      for_each(team_, end, [&](int i) {
        if (is_open(i)) compare(i, step);
        if (is_open(i)) open = i + 1;
      });
      end = team_.combine(open, Maximum{});
    }
  }

  // The first block is a whole rule on (0, π/2]. Later ones are midpoints of the rule before.
  T cotangent(int j, int nodes) {
    if (j < known_) return cotangents_[j];
    const int position = j < kBlock ? j + 1 : 2 * j + 1 - nodes;
    const auto value = static_cast<T>(1 / tan(kPi / 2 * position / nodes));
    if (j < remembered_) cotangents_[j] = value;  // which only this thread will read
    return value;
  }

  void add_block(const Rates<T, kOrder>& rates, int first, int nodes, T step, int end) {
    Array<Site<Rates<T, kOrder>>, kVectors> sites{};
    Array<Lanes, kVectors> weights;
    for (int k = 0; k < kVectors; ++k) {
      const int node = first + (team_.rank() * kVectors + k) * kLanes<Lanes>;
      const Array<Lanes, 2> mapped =
          map_(from_lanes<Lanes>([&](int j) { return cotangent(node + j, nodes); }));
      const auto share = [&](int j) { return splat<T>(node + j == kBlock - 1 ? 0.5 : 1); };
      sites[k].start(mapped[0]);
      weights[k] = mapped[1] * from_lanes<Lanes>(share);
    }
    known_ = max(min(first + kBlock, remembered_), known_);

    for (int begin = 0, n = 1; begin < end; begin += kTogether) {
      const int together = min(end - begin, int{kTogether});
      team_.sync();
      for (int i = 0; i < together; ++i) {
        for (const int sites_wanted = size(begin + i); n < sites_wanted; ++n) {
          JAXOU_UNROLL_TWICE
          for (auto& site : sites.entries) site.advance(rates);
        }
        auto f = sites[0].f * weights[0];
        for (int k = 1; k < kVectors; ++k) f = mad(sites[k].f, weights[k], f);
        const auto parts = bit_cast<Array<Lanes, kCount>>(rates.by_K_and_V(f));
        for (int c = 0; c < kCount; ++c) terms_(i * kCount + c, team_.rank()) = parts[c];
      }
      for_each(team_, together * kCount,
               [&](int row) { add_up(row, begin * kCount + row, first == 0, step); });
    }
  }

  // Every second node of the first block is the rule before it.
  void add_up(int row, int place, bool is_first, T step) {
    Array<T, 2> sums{};
    JAXOU_UNROLL
    for (int j = 0; j < Team::kSize * kLanes<Lanes>; ++j) {
      const T term = lane(terms_(row, j / kLanes<Lanes>), j % kLanes<Lanes>);
      sums[j % 2] = j < 2 ? term : sums[j % 2] + term;
    }
    const T coarse = sums_[place] + sums[1];
    if (is_first && is_open(place / kCount)) amplitudes_[place] = 2 * coarse * step;
    sums_[place] = coarse + sums[0];
  }

  // Compare this rule with the one before.
  void compare(int i, T step) {
    bool agreed = true, finite = true;
    const T value = sums_[i * kCount] * step;
    for (int c = 0; c < kCount; ++c) {
      const T now = sums_[i * kCount + c] * step;
      const T before = exchange(amplitudes_[i * kCount + c], now);
      const T change = abs(now - before), scale = c > 0 ? abs(now) + abs(value) : abs(now);
      if (c == 0) residual(i) = now == before ? T{} : change / scale;
      agreed = agreed && change <= scale * splat<T>(c > 0 ? kHalfTheDigits<T> : kRoundOff<T>);
      finite = finite && now * 0 == 0;
    }
    status_[i] = code<T>(!finite  ? Status::kOverflow
                         : agreed ? Status::kOk
                                  : Status::kNotConverged);
  }

  Team& team_;
  const Call& call_;
  int count_, remembered_, known_ = 0;
  Index item_ = 0;
  NodeMap<T> map_;
  Vector<T> cotangents_, cosines_, status_;
  Vector<T> sums_, amplitudes_;  // over all nodes so far, and Φ/(KV)² by the last rule
  Matrix<Lanes> terms_;
};

}  // namespace jaxou
