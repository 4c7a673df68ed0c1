// Between the caller's arrays and a team's matrices. Neighbouring threads always read and write
// neighbouring addresses, so all threads of a warp have to come here if each has its own item.
#pragma once

#include "core/call.h"
#include "core/status.h"

namespace jaxou {

// move(place in the warp, entry, place in the array) for this thread's share of the warp's items.
template <int kEntries, class Move>
void for_the_warp(const Team& team, Index item, Move move) {
  const Index start = (item - team.place_in_warp()) * kEntries;
  Team::sync_warp();
  for_every<kWarp>(team.place_in_warp(), 0, kWarp * kEntries,
                   [&](int k) { move(k / kEntries, k % kEntries, start + k); });
  Team::sync_warp();
}

template <class T, int N>
void load(const Buffer& from, Index first, Matrix<T, N>& m) {
  const Team& team = m.team();
  const int columns = m.columns(), size = m.rows() * columns;
  if constexpr (Team::kSize > 1) {
    for_each(team, size,
             [&](int k) { m(k / columns, k % columns) = from.at<T>(first * size + k); });
  } else {
    for_the_warp<N * N>(team, first, [&](int owner, int entry, Index place) {
      team.staged(owner, entry) = from.at<T>(min(place, from.size - size + entry));
    });
    fill(m, [&](int i, int j) { return team.staged(team.place_in_warp(), i * N + j); });
  }
}

template <class T, int N>
void store(Matrix<T, N>& m, Index first, const Buffer& to) {
  const Team& team = m.team();
  const int columns = m.columns(), size = m.rows() * columns;
  if constexpr (Team::kSize > 1) {
    for_own(team, size, [&](int k) { to.at<T>(first * size + k) = m(k / columns, k % columns); });
  } else {
    for_own_entries(m,
                    [&](int i, int j) { team.staged(team.place_in_warp(), i * N + j) = m(i, j); });
    for_the_warp<N * N>(team, first, [&](int owner, int entry, Index place) {
      if (place < to.size) to.at<T>(place) = team.staged(owner, entry);
    });
  }
}

template <class R>
R load_each(const Buffer& from, Index first) {
  return from.at<R>(min(first, from.size - 1));
}

template <class To, class R>
void store_each(const Team& team, R number, Index first, const Buffer& to) {
  if (team.rank() != 0 || first >= to.size) return;
  if constexpr (kSame<To, Status>) {
    to.at<To>(first) = static_cast<To>(static_cast<int>(number));
  } else {
    to.at<To>(first) = number;
  }
}

}  // namespace jaxou
