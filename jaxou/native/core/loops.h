// Loops that the threads of a team share.
//
// A team works on one item, or on one group of lanes. On the CPU it is a single thread, and these
// are plain loops. On a GPU all its threads run the same code on the same scalars, and so take the
// same branches, while its matrices exist once. One rule keeps them from racing: every pass that
// writes to a matrix starts and ends with a barrier. Any thread may then read any entry in between.
#pragma once

#include "core/numbers.h"

namespace jaxou {

// action(i) for every kStep-th index from `begin + offset` on. The number of trips is the same for
// all threads, so the compiler can unroll the loop if it knows the limits.
template <int kStep, class Action>
JAXOU_INLINE void for_every(int offset, int begin, int end, Action action) {
  JAXOU_LOOP
  for (int base = begin; base < end; base += kStep) {
    if (kStep == 1 || base + offset < end) action(base + offset);
  }
}

// action(i) for this thread's share of the indices below `count`, with no barrier.
template <class Action>
JAXOU_INLINE void for_own(const Team& team, int count, Action action) {
  for_every<Team::kSize>(team.rank(), 0, count, action);
}

// The same as a pass that may write. Each action must leave alone what the others read and write.
template <class Action>
JAXOU_INLINE void for_each(const Team& team, int count, Action action) {
  team.sync();
  for_own(team, count, action);
  team.sync();
}

// A pass that one thread makes for all.
template <class Action>
JAXOU_INLINE void once(const Team& team, Action action) {
  for_each(team, 1, [&](int /*index*/) { action(); });
}

// Fold `step(so_far, i)` over the indices below `count`. Each thread's part begins with `start`.
template <class R, class Step, class Merge>
JAXOU_INLINE R reduce(const Team& team, int count, R start, Step step, Merge merge) {
  for_own(team, count, [&](int i) { start = step(start, i); });
  return team.combine(start, merge);
}

// The lower triangle includes the diagonal, and what lies above it does not.
enum class Part : unsigned char { kWhole, kLower, kAbove };

// action(i, j) for this thread's share of the entries of m, with no barrier.
template <Part kPart = Part::kWhole, class M, class Action>
JAXOU_INLINE void for_own_entries(const M& m, Action action) {
  const Team& team = m.team();
  const int rows = m.rows(), columns = m.columns();
  for_every<Team::kRows>(team.row(), 0, rows, [&](int i) {
    const int begin = kPart == Part::kAbove ? i + 1 : 0,
              end = kPart == Part::kLower ? i + 1 : columns;
    if constexpr (Team::kSize == 1) {
      for_every<1>(0, begin, end, [&](int j) { action(i, j); });
    } else {
      for_every<Team::kColumns>(team.column(), 0, columns, [&](int j) {
        if (j >= begin && j < end) action(i, j);
      });
    }
  });
}

template <Part kPart = Part::kWhole, class M, class Action>
JAXOU_INLINE void for_each_entry(const M& m, Action action) {
  m.team().sync();
  for_own_entries<kPart>(m, action);
  m.team().sync();
}

}  // namespace jaxou
