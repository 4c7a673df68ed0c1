// What the library offers: the handler that XLA calls, and a few functions for library.py.

#include <cstdint>
#include <exception>
#include <functional>
#include <new>
#include <utility>

#include "batch.h"
#include "lanes.h"
#include "lapack.h"
#include "xla/ffi/api/ffi.h"

namespace jaxou {
namespace {

namespace ffi = xla::ffi;

ffi::Error dispatch(ffi::DataType type, const Batch& batch, const Pool& pool) {
  switch (type) {
    case ffi::F32:
      solve_batch<float>(batch, pool);
      break;
    case ffi::F64:
      solve_batch<double>(batch, pool);
      break;
    case ffi::C64:
      solve_batch<Complex<float>>(batch, pool);
      break;
    case ffi::C128:
      solve_batch<Complex<double>>(batch, pool);
      break;
    default:
      return ffi::Error::InvalidArgument("no kernel for this type");
  }
  return ffi::Error::Success();
}

// The operands are a, q and, unless the equation is Lyapunov's, b. All have one batch shape.
ffi::Error solve(ffi::ThreadPool threads, ffi::AnyBuffer a, ffi::AnyBuffer q, ffi::RemainingArgs b,
                 ffi::Result<ffi::AnyBuffer> x, ffi::Result<ffi::Buffer<ffi::S8>> status,
                 ffi::Result<ffi::AnyBuffer> residual, std::uint8_t method, bool discrete,
                 bool stable, bool covariance, bool rounded) {
  const auto shape = q.dimensions();
  const Batch batch{
      {static_cast<MethodName>(method), b.empty(), discrete, stable, covariance, rounded},
      static_cast<std::int64_t>(status->element_count()),
      static_cast<int>(shape[shape.size() - 2]),
      static_cast<int>(shape.back()),
      a.untyped_data(),
      b.empty() ? nullptr : b.get<ffi::AnyBuffer>(0)->untyped_data(),
      q.untyped_data(),
      x->untyped_data(),
      static_cast<Status*>(status->untyped_data()),
      residual->untyped_data(),
  };
  try {
    const auto schedule = [&](std::function<void()> task) { threads.Schedule(std::move(task)); };
    return dispatch(q.element_type(), batch, {threads.num_threads(), schedule});
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "out of memory for the solver's workspace"};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

}  // namespace
}  // namespace jaxou

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxou_solve, jaxou::solve,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::Buffer<xla::ffi::S8>>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<std::uint8_t>("method")
                                  .Attr<bool>("discrete")
                                  .Attr<bool>("stable")
                                  .Attr<bool>("covariance")
                                  .Attr<bool>("rounded"));

extern "C" {

void jaxou_link(const char* name, void* address) { jaxou::lapack::link(name, address); }

const char* jaxou_built_for_jaxlib() { return JAXOU_JAXLIB; }

const char* jaxou_source_digest() { return JAXOU_DIGEST; }

// How many of the instruction sets baseline, avx2 and avx512 this processor has.
int jaxou_instruction_sets() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return wide ? 3 : 2;
#else
  return 1;
#endif
}
}

#pragma GCC visibility pop
