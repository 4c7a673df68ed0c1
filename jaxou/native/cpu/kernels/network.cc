// A network's Φ and its heat, with one item in each lane.

#include "core/models/network.h"

#include <memory>

#include "core/models/network_heat.h"
#include "cpu/groups.h"

namespace jaxou {
namespace {

using T = JAXOU_ENTRY;
using Lanes = Packed<T>;

constexpr int kHeight = 8;

template <class Worker>
void run(const Call& call, const Pool& pool) {
  const int n = NetworkLayout::loops(call, Worker::kLoops);
  const NetworkLayout layout{n, 1, kHeight};
  const std::unique_ptr<T[]> memory(new T[layout.size()]);  // NOLINT(modernize-avoid-c-arrays)
  const Buffer tables{memory.get(), layout.size(), 1, 1, sizeof(T)};
  const int power = call.operands[Worker::kLoops + 1].template at<int>(0);
  NetworkTables<T>(layout, tables).build(Team{}, power, Worker::kTransformsBack);
  for_each_group(pool, call.results[1].size, kLanes<Lanes>, 60'000 / (n + 10) / (n + 10),
                 [&](Team& team) { return Worker(team, call, tables); });
}

void network(const Call& call, const Pool& pool) {
  if (call.options[0] != 0) return run<Network<Lanes, kHeight, true>>(call, pool);
  run<Network<Lanes, kHeight, false>>(call, pool);
}

const Offer offer_of_phi("network", kLetter<T>, network);
const Offer offer_of_heat("heat", kLetter<T>, run<NetworkHeat<Lanes, kHeight>>);

}  // namespace
}  // namespace jaxou
