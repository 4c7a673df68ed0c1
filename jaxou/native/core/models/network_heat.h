// The heat into each resistor of a network. models/networks/heat.py is the other side.
#pragma once

#include "core/models/network_modes.h"

namespace jaxou {

// The operands are T, n and the power. The results are the heat for a rate of 1, which is linear in
// T, the largest factor by which a mode of T enters it, and the lowest T, or NaN unless all are
// finite.
template <class Lanes, int kHeight>
class NetworkHeat {
  using T = Float<Lanes>;
  using Table = NetworkLayout::Table;

 public:
  static constexpr int kLoops = 1;  // the operand that is n, which the power follows
  static constexpr bool kTransformsBack = true;

  NetworkHeat(Team& team, const Call& call, const Buffer& tables)
      : team_(team),
        call_(call),
        n_(NetworkLayout::loops(call, kLoops)),
        modes_(team, n_, tables),
        profile_(team, 1, call.operands[0].columns),
        x_(modes_.row()),
        a_(modes_.row()) {
    const auto step = [&](T top, int j) {
      return max(modes_.at(modes_.layout().entry(Table::kForm, j, j)) + 2 * rate(j), top);
    };
    gain_ = reduce(team, n_ + 1, T{}, step, Maximum{}) / static_cast<T>(n_ + 1);
  }

  void operator()(Index first) {
    load(call_.operands[0], first, profile_);
    const auto lower = [&](Lanes low, int m) { return min(profile_(0, m), low); };
    const auto flaw = [&](Lanes zero, int m) { return fma(profile_(0, m), Lanes{}, zero); };
    const Lanes lowest = reduce(team_, n_ + 1, profile_(0, 0), lower, Minimum{});
    const Lanes zero = reduce(team_, n_ + 1, Lanes{}, flaw, Sum{});
    store_each<T>(team_, lowest + zero, first, call_.results[2]);
    // A uniform profile has to give exactly 0.
    const T sites = static_cast<T>(n_ + 1);
    const auto excess = [&](Lanes total, int m) {
      return total + (profile_(0, m) - profile_(0, 0));
    };
    const Lanes mean = profile_(0, 0) + reduce(team_, n_ + 1, Lanes{}, excess, Sum{}) / sites;
    const T share = 1 / sites;
    for_each(team_, n_ + 1, [&](int m) { x_[m] = (profile_(0, m) - mean) * share; });
    modes_.transform(x_, a_);
    modes_.apply(Table::kForm, a_, x_);
    for_each(team_, n_ + 1, [&](int j) { a_[j] = fma(2 * rate(j) - Lanes{}, a_[j], x_[j]); });
    modes_.transform_back(a_, x_);
    fill(profile_, [&](int, int m) { return m <= n_ ? Lanes{} - x_[m] * share : Lanes{}; });
    store(profile_, first, call_.results[0]);
    store_each<T>(team_, gain_ - Lanes{}, first, call_.results[1]);
  }

 private:
  T rate(int j) const { return j > 0 ? modes_.at(modes_.layout().rate(j)) : T{}; }

  Team& team_;
  const Call& call_;
  int n_;
  NetworkModes<Lanes, kHeight> modes_;
  Matrix<Lanes> profile_;
  Vector<Lanes> x_, a_;
  T gain_{};
};

}  // namespace jaxou
