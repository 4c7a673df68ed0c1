// A batch of matrix equations, as the caller hands it over.
#pragma once

#include <cstdint>

#include "threads.h"

namespace jaxou {

// The numbers of `Status` in linalg/status.py.
enum class Status : std::int8_t {
  kOk = 0,
  kNotFinite = 1,
  kUnstable = 2,
  kSingular = 3,
  kNotConverged = 6,
  kIllConditioned = 7,
  kOverflow = 8,
};

// In the order of `METHODS` in linalg/options.py.
enum class MethodName : std::uint8_t { kAuto, kKronecker, kSchur, kDoubling };

// See `Options` in linalg/options.py.
struct Options {
  MethodName method;
  bool lyapunov, discrete, stable, covariance, rounded;
};

// Each array holds `count` items in a row. b is null for a Lyapunov equation.
struct Batch {
  Options options;
  std::int64_t count;
  int rows, columns;
  const void *a, *b, *q;
  void* x;
  Status* status;
  void* residual;
};

// For entries of the type T.
template <class T>
void solve_batch(const Batch& batch, const Pool& pool);

}  // namespace jaxou
