// What the library offers: the handler that XLA calls, and a few functions for library.py.

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>
#include <thread>
#include <utility>

#include "cpu/kernel.h"
#include "cpu/lapack.h"
#include "xla/ffi/api/ffi.h"

namespace jaxou {
namespace {

namespace ffi = xla::ffi;

const Offer* offers = nullptr;
// XLA's pool has a thread for each core, whatever share of them the process may use.
std::int64_t most_threads = 1;
// It goes up as an interruption begins and as it ends, so it is odd in between.
std::atomic<int> interruptions{0};

ffi::Error run(std::string_view name, char letter, const Call& call, Pool pool) {
  const Offer* offer = offers;
  while (offer != nullptr && (offer->name != name || offer->letter != letter)) offer = offer->next;
  if (offer == nullptr) return ffi::Error::InvalidArgument("no kernel for this type");
  pool.check = [at_start = interruptions.load()] {
    if (at_start % 2 != 0 || interruptions != at_start) {
      throw std::runtime_error("the computation was interrupted by Ctrl-C");
    }
  };
  try {
    offer->kernel(call, pool);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "out of memory for the solver's workspace"};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

Buffer view(ffi::AnyBuffer array) {
  const auto shape = array.dimensions();
  const auto length = [&](std::size_t from_the_end) {
    return shape.size() < from_the_end ? 1 : static_cast<int>(shape[shape.size() - from_the_end]);
  };
  return {array.untyped_data(), static_cast<Index>(array.element_count()), length(2), length(1),
          static_cast<unsigned>(ffi::ByteWidth(array.element_type()))};
}

ffi::Error call(ffi::ThreadPool threads, ffi::RemainingArgs operands, ffi::RemainingRets results,
                std::string_view name, ffi::Span<const std::int64_t> options) {
  Call call{{}, {}, static_cast<int>(operands.size()), static_cast<int>(results.size()), {}};
  for (int k = 0; k < call.operand_count; ++k) {
    call.operands[k] = view(operands.get<ffi::AnyBuffer>(k).value());
  }
  for (int k = 0; k < call.result_count; ++k) {
    call.results[k] = view(*results.get<ffi::AnyBuffer>(k).value());
  }
  std::copy(options.begin(), options.end(), call.options.entries);
  const ffi::DataType type = results.get<ffi::AnyBuffer>(0).value()->element_type();
  const bool single = type == ffi::F32 || type == ffi::C64;
  const char letter = type == ffi::C64 || type == ffi::C128 ? "zc"[single] : "ds"[single];
  const auto schedule = [&](std::function<void()> task) { threads.Schedule(std::move(task)); };
  return run(name, letter, call,
             {std::min<std::int64_t>(threads.num_threads(), most_threads), schedule});
}

}  // namespace

Offer::Offer(const char* name, char letter, Kernel kernel) noexcept
    : name(name), letter(letter), kernel(kernel), next(std::exchange(offers, this)) {}

}  // namespace jaxou

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxou_kernel, jaxou::call,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("name")
                                  .Attr<xla::ffi::Span<const std::int64_t>>("options"));

extern "C" {

void jaxou_link(const char* name, void* address) { jaxou::lapack::link(name, address); }

// Run a kernel on arrays of the host, without XLA. Returns null, or the cause of a failure.
const char* jaxou_run(const char* name, char letter, const jaxou::Call* call) {
  thread_local std::string cause;
  const auto schedule = [](std::function<void()> task) { std::thread(std::move(task)).detach(); };
  const auto error = jaxou::run(name, letter, *call, {jaxou::most_threads, schedule});
  cause = error.message();
  return error.success() ? nullptr : cause.c_str();
}

void jaxou_limit_threads(int count) { jaxou::most_threads = count; }

void jaxou_limit_blas_callers(int count) { jaxou::lapack::limit_callers(count); }

// While this is set, the calls that are running and those that start end with an error.
void jaxou_interrupt(int is_set) { jaxou::interruptions += jaxou::interruptions % 2 != is_set; }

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
