// Products of a network's tables with the profiles or the modes of one group of items.
#pragma once

#include "core/models/network_tables.h"

namespace jaxou {

template <class Lanes, int kHeight>
class NetworkModes {
  using T = Float<Lanes>;
  using Table = NetworkLayout::Table;

 public:
  using Row = Vector<Lanes>;

  NetworkModes(Team& team, int n, const Buffer& tables)
      : team_(team), n_(n), tables_(tables), folded_(row()) {}

  NetworkLayout layout() const { return {n_, Team::kSize, kHeight}; }
  const T& at(Index place) const { return tables_.at<T>(place); }

  Span<const T> weights(int round) const {
    return {&at(layout().weights(round)), 2 * Team::kSize * layout().steps(round)};
  }

  // Zeros for the indices up to n + 1, or up to twice that.
  Row row(int times = 1) const {
    Row zeros(team_, times * (n_ + 2));
    for_each(team_, times * (n_ + 2), [&](int j) { zeros[j] = Lanes{}; });
    return zeros;
  }

  // modes_j = Σ_m x_m cos((m + ½) j π/(n + 1)).
  void transform(const Row& x, Row& modes) {
    for_each(team_, n_ / 2 + 1, [&](int m) {
      folded_[2 * m] = 2 * m < n_ ? x[m] + x[n_ - m] : x[m];
      folded_[2 * m + 1] = x[m] - x[n_ - m];
    });
    apply(Table::kCosines, folded_, modes);
  }

  // The transpose of that.
  void transform_back(const Row& modes, Row& x) {
    apply(Table::kTransposed, modes, folded_);
    for_each(team_, n_ / 2 + 1, [&](int m) {
      x[m] = folded_[2 * m] + folded_[2 * m + 1];
      x[n_ - m] = folded_[2 * m] - folded_[2 * m + 1];
    });
  }

  // The transform of a profile that is 1 at this site and 0 elsewhere.
  void transform_site(Lanes site, Row& modes) const {
    const Lanes mirrored = static_cast<T>(n_) - site, nearer = min(site, mirrored);
    const Lanes sign = mirrored < site ? splat<Lanes>(-1) : splat<Lanes>(1);
    Array<int, kLanes<Lanes>> columns;
    for (int k = 0; k < kLanes<Lanes>; ++k) columns[k] = static_cast<int>(lane(nearer, k)) * kStrip;
    for_each_strip(Table::kCosines, modes, [&](Index place, Array<Lanes, kHeight>& sums) {
      JAXOU_UNROLL
      for (int i = 0; i < kHeight; ++i) {
        const Index row = place + Index{i} * Team::kSize;
        const auto cosine = from_lanes<Lanes>([&](int k) { return at(row + columns[k]); });
        sums[i] = parity(i) == 1 ? cosine * sign : cosine;
      }
    });
  }

  JAXOU_RARE void apply(Table table, const Row& x, Row& y) const {
    for_each_strip(table, y, [&](Index place, Array<Lanes, kHeight>& sums) {
      for (int j = 0; j <= n_; j += 2, place += kStrip) {
        JAXOU_UNROLL
        for (int i = 0; i < kHeight; ++i) {
          sums[i] = fma(at(place + Index{i} * Team::kSize) - Lanes{}, x[j + parity(i)], sums[i]);
        }
      }
    });
  }

 private:
  static constexpr int kStrip = Team::kSize * kHeight;
  static_assert(kStrip % 2 == 0);

  // Of this thread's row i in any strip.
  int parity(int i) const { return (i * Team::kSize + team_.rank()) % 2; }

  // `find(place, sums)` gives this thread's rows of y in a strip, whose entries start at the place.
  template <class Find>
  JAXOU_INLINE void for_each_strip(Table table, Row& y, Find find) const {
    team_.sync();
    for (int first = 0; first <= n_; first += kStrip) {
      Array<Lanes, kHeight> sums{};
      find(layout().entry(table, first, 0) + team_.rank(), sums);
      JAXOU_UNROLL
      for (int i = 0; i < kHeight; ++i) {
        if (const int j = first + i * Team::kSize + team_.rank(); j <= n_) y[j] = sums[i];
      }
    }
    team_.sync();
  }

  Team& team_;
  int n_;
  const Buffer& tables_;
  Row folded_;
};

}  // namespace jaxou
