// A group of processes, checked and in the units of their noise.
#pragma once

#include "core/call.h"
#include "core/equations/equation.h"
#include "core/matrices/cholesky.h"

namespace jaxou {

// `Quantity` and `StationaryRequest` in stationary/options.py.
enum class Quantity : unsigned char {
  kCovariance,
  kSkew,
  kIrreversibility,
  kCurrent,
  kEntropy,
  kEntropyGradient,
  kAny,
};

// The operands are B, D, and perhaps a model's A or a row of parities.
struct Request {
  explicit Request(const Call& call)
      : method(static_cast<MethodName>(call.options[0])),
        quantity(static_cast<Quantity>(call.options[1])),
        is_model(call.options[2] != 0),
        has_parity(!is_model && call.operand_count > 2) {}

  Options options() const {
    return {method, true, false, !is_model, quantity == Quantity::kCovariance, is_model};
  }

  // Whether every item needs twice the working precision, which kernels of a fixed size lack.
  bool always_refines() const {
    return has_parity || quantity == Quantity::kSkew || quantity == Quantity::kCurrent;
  }

  MethodName method;
  Quantity quantity;
  bool is_model, has_parity;
};

template <class T, int N>
struct Process : Request {
  using M = Matrix<T, N>;

  Process(Team& team, Request request, int size)
      : Request(request),
        b(team, size, size),
        parity(team, N > 0 ? 0 : 1, size),
        noise(team, size, 8) {}

  // Returns the status, all but stability, and the caller's D.
  JAXOU_INLINE T read(const Call& call, Index first, M& diffusion) {
    load(call.operands[0], first, b);
    load(call.operands[1], first, diffusion);
    const T status = noise.factor(diffusion);
    Mask<T> mixed{};
    if (N == 0 && has_parity) {
      load(call.operands[2], first, parity);
      const auto excess = [&](int i, int j) {
        const T limit = splat<T>(kRoundOff<T> * kRoundOff<T>) * d()(i, i) * d()(j, j);
        return is_even(i, j) ? T{} : d()(i, j) * d()(i, j) - limit;
      };
      mixed = maximum(d(), excess) > 0;
      for (int i = 0; i < b.rows(); ++i) mixed = mixed || abs(parity(0, i)) != 1;
    }
    return first_failure(failure<T>(!is_finite(b), Status::kNotFinite), status,
                         failure<T>(mixed, Status::kMixedParity));
  }

  // The unit of time is that of the largest damping. A model's A is read into `skew`.
  JAXOU_INLINE void enter_units(const Call& call, Index first, M& skew) {
    T damping{};
    for (int i = 0; i < b.rows(); ++i) damping = max(abs(b(i, i)), damping);
    const T power = damping > 0 ? min(exponent(damping), splat<T>(kBias<T> - 1)) : T{};
    const T time = power_of_two(-power);
    rate = power_of_two(power);
    fill(b, [&](int i, int j) { return b(i, j) * time * (noise.per_unit[i] * noise.units[j]); });
    if (!is_model) return;
    load(call.operands[2], first, skew);
    fill(skew,
         [&](int i, int j) { return skew(i, j) * noise.per_unit[i] * noise.per_unit[j] * time; });
  }

  const M& d() const { return noise.scaled; }

  Mask<T> is_even(int i, int j) const {
    return has_parity ? parity(0, i) * parity(0, j) > 0 : everywhere<T>(true);
  }

  M b, parity;
  Cholesky<T, N> noise;
  T rate{};
};

}  // namespace jaxou
