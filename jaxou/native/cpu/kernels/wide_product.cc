// total + a b in twice the working precision. linalg/wide.py is the other side.

#include <algorithm>

#include "core/matrices/compensated.h"
#include "cpu/groups.h"

namespace jaxou {
namespace {

// Add a multiple of one row of b to one of the total. The compiler vectorises this.
template <class F>
void add_row(int length, F factor, const F* __restrict b_high, const F* __restrict b_low,
             F* __restrict high, F* __restrict low) {
  for (int j = 0; j < length; ++j) {
    add_product(high[j], low[j], factor, b_high[j]);
    low[j] += factor * b_low[j];
  }
}

// The operands are a, then b and the total, each as its high and its low part.
template <class F>
void multiply_row(const Call& call, Index row) {
  const auto& in = call.operands;
  const int inner = in[0].columns, length = in[1].columns;
  const Index first = row / in[0].rows * inner * length;
  F *high = &call.results[0].at<F>(row * length), *low = &call.results[1].at<F>(row * length);
  std::copy_n(&in[3].at<F>(row * length), length, high);
  std::copy_n(&in[4].at<F>(row * length), length, low);
  for (int k = 0; k < inner; ++k) {
    const F factor = in[0].at<F>(row * inner + k);
    const Index place = first + Index{k} * length;
    // The matrices of a lattice are mostly zeros.
    if (factor != 0) add_row(length, factor, &in[1].at<F>(place), &in[2].at<F>(place), high, low);
  }
  for (int j = 0; j < length; ++j) {
    F lost{};
    add_exactly(high[j], lost, low[j]);
    low[j] = lost;
  }
}

template <class F>
void multiply(const Call& call, const Pool& pool) {
  const Buffer& total = call.last();
  if (total.size == 0) return;
  const Index work = Index{call.operands[0].columns + 1} * (total.columns + 8);
  for_each_group(pool, total.size / total.columns, 1, 100'000 / work,
                 [&](Team&) { return [&](Index row) { multiply_row<F>(call, row); }; });
}

const Offer offer("wide_product", kLetter<JAXOU_ENTRY>, multiply<JAXOU_ENTRY>);

}  // namespace
}  // namespace jaxou
