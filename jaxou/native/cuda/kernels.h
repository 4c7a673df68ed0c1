// The kernels of a GPU. Each thread of a launch calls one of these, which plans.py has chosen.
#pragma once

#include "core/equations/by_doubling.h"
#include "core/models/chain.h"
#include "core/models/network.h"
#include "core/models/network_heat.h"
#include "core/stationary/state.h"
#include "cuda/products.h"
#include "cuda/transfer.h"

namespace jaxou {

// The teams take the items in turn. Single threads go on until their whole warp has finished.
inline bool goes_on(const Team& team, Index item, Index count) {
  return item - (Team::kSize == 1 ? team.place_in_warp() : 0) < count;
}

template <class Work>
JAXOU_INLINE void for_each_item(const Team& team, Index count, Work&& work) {
  for (Index item = team.number(); goes_on(team, item, count); item += team.count()) work(item);
}

// In these two, `kAgain` says that the results are those of an earlier kernel, and that only its
// unsettled items count.
template <class T, int N, bool kAgain, int kKind>
JAXOU_INLINE void solve(Team& team, const Call& call) {
  const Buffer& statuses = call.results[1];
  for (Index item = team.number(); goes_on(team, item, statuses.size); item += team.count()) {
    if (kAgain && statuses.at<Status>(item) != Status::kUnsettled) continue;
    solve_items<T, N, static_cast<Kind>(kKind)>(team, call, item, ByDoubling{});
  }
}

template <class T, int N, bool kAgain, int kQuantity, int kResults>
JAXOU_INLINE void stationary(Team& team, const Call& call) {
  const Buffer &statuses = call.results[kResults - 2], &residuals = call.results[kResults - 1];
  for (Index item = team.number(); goes_on(team, item, statuses.size); item += team.count()) {
    if (kAgain && statuses.at<Status>(item) != Status::kUnsettled) continue;
    Stationary<T, N, LyapunovByDoubling<T, N>> state(team, call, Request(call));
    state.template find<static_cast<Quantity>(kQuantity)>(item, statuses, residuals);
  }
}

template <class T, int kOrder>
void chain(Team& team, const Call& call) {
  for_each_item(team, call.operands[0].size, Chain<T, kOrder>(team, call, 64));
}

// The operands are T, n and the power. The options are the size of a team that will read the
// tables, the height of its threads, and whether it needs the transposed cosines.
template <class T>
void network_tables(Team& team, const Call& call) {
  const NetworkLayout layout{NetworkLayout::loops(call, 1), call.options[0], call.options[1]};
  NetworkTables<T>(layout, call.results[0])
      .build(team, call.operands[2].at<int>(0), call.options[2] != 0);
}

// In these two the tables are one more operand.
template <class T, int kHeight, bool kGradient>
void network(Team& team, const Call& call) {
  for_each_item(team, call.results[1].size,
                Network<T, kHeight, kGradient>(team, call, call.operands[5]));
}

template <class T, int kHeight>
void heat(Team& team, const Call& call) {
  for_each_item(team, call.results[1].size, NetworkHeat<T, kHeight>(team, call, call.operands[3]));
}

}  // namespace jaxou
