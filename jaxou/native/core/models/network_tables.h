// What all networks of a batch share, since it does not depend on their temperatures.
#pragma once

#include "core/call.h"

namespace jaxou {

// The tables lie in one array, in the order in which a team of `threads` reads them. Each thread
// sums `height` rows of a product at once. cuda/plans.py gives the array its size.
//
// Each matrix couples only indices of the same parity, and holds only those entries. The cosines
// act on a folded profile, which has x_m + x_{n−m} at 2m and x_m − x_{n−m} at 2m + 1.
struct NetworkLayout {
  enum Table : unsigned char { kCosines, kTransposed, kForm, kWeights };

  // The number of loops, which is one of the operands. T is the first, and may have padding.
  static int loops(const Call& call, int operand) {
    return max(1, min(call.operands[operand].at<int>(0), call.operands[0].columns - 1));
  }

  int strip() const { return threads * height; }
  int rows() const { return (n + strip()) / strip() * strip(); }
  int pairs() const { return n / 2 + 1; }

  // The array begins with the rates β_j, and with the cosine over one period.
  static Index rate(int j) { return j; }
  Index wave(int phase) const { return n + 1 + phase; }
  Index start(Table table) const { return 5 * Index{n + 1} + Index{table} * rows() * pairs(); }
  Index entry(Table table, int i, int j) const {
    return start(table) + (Index{i / strip()} * pairs() + j / 2) * strip() + i % strip();
  }

  // In a round of the double sum each thread takes the rows k and k + 1 of w, for l up to k. It
  // starts a step later than the next thread, so that no two meet at one l, k − l or k + l.
  int rounds() const { return ((n + 1) / 2 + threads - 1) / threads; }
  int steps(int round) const { return 2 * (round + 1) * threads - 1; }
  int row(int round, int rank) const { return 2 * (round * threads + rank) + 1; }
  int column(int step, int rank) const { return step + 1 - (threads - 1 - rank); }
  Index weights(int round) const {
    return start(kWeights) + 2 * Index{threads} * round * (Index{threads} * (round + 1) - 1);
  }

  Index size() const { return weights(rounds()); }

  int n, threads, height;
};

// One team fills the tables, whatever the size of those that will read them.
template <class T>
class NetworkTables {
  using Table = NetworkLayout::Table;

 public:
  NetworkTables(NetworkLayout layout, const Buffer& tables) : layout_(layout), tables_(tables) {}

  void build(const Team& team, int power, bool with_transposed) const {
    const int n = layout_.n, period = 4 * (n + 1);
    for_each(team, period, [&](int j) {
      at(layout_.wave(j)) = static_cast<T>(cos(2 * kPi * j / period));
      if (j > n) return;
      const double root = 2 * sin(2 * kPi * j / period);
      at(layout_.rate(j)) = static_cast<T>(power > 0 ? root * root : 1 / (root * root));
    });
    for_own(team, layout_.rows(), [&](int i) {
      fill_with_cosines(Table::kCosines, i, i, 2 * i);
      const int site = i - i % 2 + 1;
      if (with_transposed) fill_with_cosines(Table::kTransposed, i, i % 2 * site, 2 * site);
      fill_form(i);
    });
    for (int round = 0; round < layout_.rounds(); ++round) {
      for_own(team, layout_.steps(round) * layout_.threads, [&](int turn) {
        const int rank = turn % layout_.threads, k = layout_.row(round, rank);
        const int l = layout_.column(turn / layout_.threads, rank);
        const Index place = layout_.weights(round) + 2 * Index{turn};
        at(place) = pair(k, l) / 2, at(place + 1) = pair(k + 1, l) / 2;
      });
    }
  }

 private:
  T& at(Index place) const { return tables_.at<T>(place); }

  // Rows and columns beyond n are zero.
  template <class Entry>
  void fill_row(Table table, int i, Entry entry) const {
    Index place = layout_.entry(table, i, 0);
    for (int j = i % 2; j < 2 * layout_.pairs(); j += 2, place += layout_.strip()) {
      at(place) = max(i, j) <= layout_.n ? entry(j) : T{};
    }
  }

  void fill_with_cosines(Table table, int i, int phase, int step) const {
    const int period = 4 * (layout_.n + 1);
    fill_row(table, i, [&](int /*j*/) {
      return at(layout_.wave(exchange(phase, phase + step - (phase + step < period ? 0 : period))));
    });
  }

  // w_kl + w_lk, or 0 if there is no such pair with k > l.
  T pair(int k, int l) const {
    if (l < 1 || l >= k || k > layout_.n) return T{};
    const T first = at(layout_.rate(k)), second = at(layout_.rate(l));
    return (first - second) * (first - second) / (first + second);
  }

  // The form is (a, c) ↦ Σ w_kl (a_|k−l| + a_{k+l}) (c_|k−l| + c_{k+l}). Beyond n + 1, k + l reads
  // a and c at its mirror image, with a minus sign.
  void fill_form(int i) const {
    const int n = layout_.n;
    const auto between = [&](int near, int far) {
      return pair((far + near) / 2, (far - near) / 2);
    };
    T diagonal = (n + 1 - i) % 2 == 0 && i <= n ? between(i, n + 1) : T{}, lost{};
    fill_row(Table::kForm, i, [&](int j) {
      if (j == i) return T{};
      const int near = min(i, j), far = max(i, j);
      const T direct = between(near, far), mirrored = between(near, 2 * (n + 1) - far);
      // By Kahan's summation, since the bilinear term cancels against the trilinear one.
      const T term = (direct + mirrored) + lost, sum = diagonal + term;
      lost = term - (sum - diagonal), diagonal = sum;
      return direct - mirrored;
    });
    if (i <= n) at(layout_.entry(Table::kForm, i, i)) = diagonal;
  }

  NetworkLayout layout_;
  const Buffer& tables_;
};

}  // namespace jaxou
