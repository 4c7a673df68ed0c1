// Matrix products by a team, in which each thread sums a tile in its registers.
#pragma once

#include "core/matrices/products.h"

namespace jaxou {

// A triangle would take as long as the whole, since the other threads would only wait.
template <bool kAdjoint, class T, int N>
JAXOU_APART void product_in_memory(const Matrix<T, N>& a, const Matrix<T, N>& b, Matrix<T, N>& c,
                                   Product how) {
  constexpr int I = N > 0 ? (N - 1) / Team::kRows + 1 : 2;
  constexpr int J = N > 0 ? (N - 1) / Team::kColumns + 1 : 2;
  const Team& team = c.team();
  team.sync();
  for (int row = 0; row < c.rows(); row += I * Team::kRows) {
    for (int column = 0; column < c.columns(); column += J * Team::kColumns) {
      tile<kAdjoint, I, J>(a, b, c, row + team.row(), column + team.column(), how.add);
    }
  }
  team.sync();
}

}  // namespace jaxou
