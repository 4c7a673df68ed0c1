// A network's Φ and its gradient. models/networks/entropy.py is the other side, and has the same
// names.
#pragma once

#include "core/models/network_modes.h"
#include "core/status.h"
#include "core/tolerances.h"

namespace jaxou {

// The operands are T, R, the element, n and the power. The gradient by T is a third result.
template <class Lanes, int kHeight, bool kGradient>
class Network {
  using T = Float<Lanes>;
  using Row = Vector<Lanes>;
  using Table = NetworkLayout::Table;

 public:
  static constexpr int kLoops = 3;  // the operand that is n, which the power follows
  static constexpr bool kTransformsBack = kGradient;

  Network(Team& team, const Call& call, const Buffer& tables)
      : team_(team),
        call_(call),
        n_(NetworkLayout::loops(call, kLoops)),
        is_rl_(call.operands[kLoops + 1].template at<int>(0) > 0),
        modes_(team, n_, tables),
        profile_(team, 1, call.operands[0].columns),
        d_(modes_.row()),
        u_(modes_.row()),
        a_(modes_.row(2)),
        c_(modes_.row()),
        v_(modes_.row()),
        form_a_(modes_.row()),
        by_a_(modes_.row(kGradient ? 2 : 0)),
        by_c_(modes_.row(kGradient ? 1 : 0)) {}

  void operator()(Index first) {
    load(call_.operands[0], first, profile_);
    const auto R = load_each<Lanes>(call_.operands[1], first);
    const auto element = load_each<Lanes>(call_.operands[2], first);
    Lanes lowest = at(0), zero = 0 * R + 0 * element, excess{};
    for_own(team_, n_ + 1,
            [&](int m) { lowest = min(at(m), lowest), zero = fma(at(m), Lanes{}, zero); });
    zero = team_.combine(zero, Sum{}), lowest = team_.combine(lowest, Minimum{});
    coldest_ = splat<Lanes>(n_);
    for_own(team_, n_ + 1, [&](int m) {
      excess += at(m) - lowest;
      coldest_ = at(m) == lowest ? min(splat<Lanes>(m), coldest_) : coldest_;
    });
    coldest_ = team_.combine(coldest_, Minimum{});
    reference_ = lowest + team_.combine(excess, Sum{}) / static_cast<T>(n_ + 1);
    const Lanes status =
        first_failure(failure<Lanes>(zero != 0, Status::kNotFinite),
                      failure<Lanes>(min(lowest, min(R, element)) <= 0, Status::kNotPositive));
    const Lanes rate = status != 0 ? not_a_number<Lanes>()
                       : is_rl_    ? R / element
                                   : 1 / (R * element);

    const Lanes phi = n_ == 2 ? two_loops() : by_modes();
    store_each<T>(team_, rate * phi, first, call_.results[0]);
    const Lanes error = splat<Lanes>(4 * kEpsilon<T>) * terms_;
    const auto ill_conditioned = error > splat<Lanes>(kForwardTolerance<T>) * abs(phi);
    const Lanes verdict =
        first_failure(status, failure<Lanes>(ill_conditioned, Status::kIllConditioned));
    store_each<Status>(team_, verdict, first, call_.results[1]);
    if constexpr (kGradient) {
      fill(profile_, [&](int, int m) { return m <= n_ ? rate * d_[m] : Lanes{}; });
      store(profile_, first, call_.results[2]);
    }
  }

 private:
  Lanes at(int m) const { return profile_(0, m); }

  // This and `by_modes` return Φ/rate, and leave its gradient in `d_`.
  Lanes two_loops() {
    const auto t = [&](int m) { return at(m % 3) / reference_; };
    const Lanes gap = (at(2) - at(0)) / reference_, pairs = t(0) * t(1) + t(0) * t(2) + t(1) * t(2);
    const Lanes slope = gap / pairs / static_cast<T>(is_rl_ ? 4 : 12), phi = slope * gap;
    for_each(team_, kGradient ? 3 : 0, [&](int m) {
      const Lanes others = t(m + 1) + t(m + 2);
      d_[m] = (static_cast<T>(2 * (m - 1)) * slope - phi * others / pairs) / reference_;
    });
    return phi;
  }

  Lanes by_modes() {
    const int n = n_;
    const T sites = static_cast<T>(n + 1);
    const Lanes unit = 1 / (reference_ * sites);
    Lanes cold{};
    for_each(team_, n + 1, [&](int m) {
      const Lanes u = (reference_ - at(m)) / (at(m) * sites);
      const auto is_coldest = coldest_ == static_cast<T>(m);
      d_[m] = (at(m) - reference_) * unit, u_[m] = is_coldest ? Lanes{} : u;
      cold = is_coldest ? u : cold;
    });
    cold = team_.combine(cold, Sum{});
    modes_.transform(d_, a_), modes_.transform(u_, c_), modes_.transform_site(coldest_, v_);
    modes_.apply(Table::kForm, a_, form_a_);
    for_each(team_, n + 1, [&](int j) { a_[2 * (n + 1) - j] = -a_[j]; });

    const Lanes rest = 1 + c_[0], inverse = 1 / (rest + cold), share = cold * inverse;
    const Array<Lanes, 2> sums = trilinear(2 * inverse, 4 * share);
    Lanes cFa{}, vFa{}, terms{};
    for_every<Team::kSize>(team_.rank(), 1, n + 1, [&](int j) {
      cFa = fma(c_[j], form_a_[j], cFa), vFa = fma(v_[j], form_a_[j], vFa);
      terms += abs(c_[j] * form_a_[j]);
    });
    cFa = team_.combine(cFa, Sum{}), vFa = team_.combine(vFa, Sum{});
    terms_ = team_.combine(terms, Sum{});
    const Lanes by_share = 4 * sums[1] - rest * vFa, square = 2 * inverse * sums[0];
    if constexpr (kGradient) {
      for_each(team_, n + 1, [&](int j) { u_[j] = fma(rest * share, v_[j], c_[j]); });
      modes_.apply(Table::kForm, u_, d_);
      const Lanes by_rest = -share * vFa - (share * by_share + square) * inverse;
      for_each(team_, n + 1, [&](int j) {
        by_a_[j] -= by_a_[2 * (n + 1) - j] + d_[j];
        by_c_[j] = j == 0 ? by_rest : by_c_[j] - form_a_[j];
      });
      const Lanes by_cold = (rest * inverse * by_share - square) * inverse;
      modes_.transform_back(by_a_, d_), modes_.transform_back(by_c_, u_);
      for_each(team_, n + 1, [&](int m) {
        const Lanes by_u = coldest_ == static_cast<T>(m) ? by_cold : u_[m];
        const Lanes ratio = reference_ / at(m);
        d_[m] = (d_[m] - by_u * ratio * ratio) * unit;
      });
    }
    return square + share * by_share - cFa;
  }

  // cᵀW c and vᵀW c for W_kl = w_kl (a_|k−l| + a_{k+l}), and the gradient of (α c + β v)ᵀW c.
  Array<Lanes, 2> trilinear(Lanes alpha, Lanes beta) {
    if constexpr (kGradient) {
      for_each(team_, n_ + 2, [&](int j) { by_c_[j] = by_a_[j] = by_a_[n_ + 2 + j] = Lanes{}; });
    }
    Array<Lanes, 2> sums{};
    for (int round = 0; round < modes_.layout().rounds(); ++round) {
      add_two_rows(round, alpha, beta, sums);
    }
    if constexpr (kGradient) once(team_, [&] { by_a_[n_ + 1] = Lanes{}; });
    return {{team_.combine(sums[0], Sum{}), team_.combine(sums[1], Sum{})}};
  }

  // Rows k and k + 1 meet the same entries of a one step apart, so those pass through registers.
  // Threads add to different entries of the gradient between two barriers; see `NetworkLayout`.
  JAXOU_INLINE void add_two_rows(int round, Lanes alpha, Lanes beta, Array<Lanes, 2>& sums) {
    const NetworkLayout layout = modes_.layout();
    const int rank = team_.rank(), steps = layout.steps(round);
    const bool idle = Team::kSize > 1 && layout.row(round, rank) > n_;
    const int k = idle ? 0 : layout.row(round, rank);
    const auto a = a_.view(), c = c_.view(), v = v_.view(), by_a = by_a_.view(),
               by_c = by_c_.view();
    Array<Lanes, 2> Wc{}, Wv{}, q, r;
    for (int i = 0; i < 2; ++i) {
      q[i] = 2 * alpha * c[k + i] + beta * v[k + i], r[i] = beta * c[k + i];
    }
    Lanes near = a[k], far = a[k + 1], by_near{}, by_far{};
    const Span<const T> weights = modes_.weights(round);
    for (int step = 0; step < steps; ++step) {
      const int l = layout.column(step, rank), turn = 2 * (step * Team::kSize + rank);
      const bool active = Team::kSize == 1 || (l >= 1 && l <= k);
      Lanes t0{}, t1{};
      if (active) {
        const Lanes w0 = weights[turn] - Lanes{}, w1 = weights[turn + 1] - Lanes{};
        const Lanes c_l = c[l], v_l = v[l];
        const Lanes W0 = w0 * (a[k - l] + far), W1 = w1 * (near + a[k + l + 1]);
        near = a[k - l], far = a[k + l + 1];
        Wc[0] = fma(W0, c_l, Wc[0]), Wc[1] = fma(W1, c_l, Wc[1]);
        Wv[0] = fma(W0, v_l, Wv[0]), Wv[1] = fma(W1, v_l, Wv[1]);
        if constexpr (kGradient) {
          t0 = w0 * fma(q[0], c_l, r[0] * v_l), t1 = w1 * fma(q[1], c_l, r[1] * v_l);
          by_c[l] = fma(W0, q[0], fma(W1, q[1], by_c[l]));
          by_a[k - l + 1] += by_near + t1;
        }
      }
      if constexpr (kGradient) {
        team_.sync();
        if (active) by_a[k + l] += by_far + t0, by_near = t0, by_far = t1;
        team_.sync();
      }
    }
    for (int i = 0; i < 2 && !idle; ++i) {
      sums[0] += 2 * c[k + i] * Wc[i], sums[1] += v[k + i] * Wc[i] + c[k + i] * Wv[i];
      if constexpr (kGradient) by_c[k + i] += 2 * alpha * Wc[i] + beta * Wv[i];
    }
    if constexpr (kGradient) {
      if (!idle) by_a[2 * k + 1] += by_far;
      team_.sync();
    }
  }

  Team& team_;
  const Call& call_;
  int n_;
  bool is_rl_;
  NetworkModes<Lanes, kHeight> modes_;
  Matrix<Lanes> profile_;
  Row d_, u_, a_, c_, v_, form_a_, by_a_, by_c_;  // each is zero at n + 1
  Lanes reference_{}, coldest_{};
  Lanes terms_{};  // the size of what cancels in Φ/rate
};

}  // namespace jaxou
