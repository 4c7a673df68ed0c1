// The CPU as core/ sees it: numbers with lanes, and a team that is a single thread.
#pragma once

#include <cstddef>
#include <cstdlib>
#include <new>
#include <vector>

#include "cpu/lanes.h"

// What has to be inlined, what a GPU keeps apart to compile sooner, and what is better not inlined.
#ifdef JAXOU_FIXED_SIZES  // kernels/small.cc flattens its functions, and forced inlining hinders
                          // that
#define JAXOU_INLINE inline
#define JAXOU_LOOP JAXOU_UNROLL
#else
#define JAXOU_INLINE [[gnu::always_inline]] inline
#define JAXOU_LOOP
#endif
#define JAXOU_APART
#define JAXOU_IN_REGISTERS JAXOU_LOOP
#define JAXOU_UNROLL_DEPTH JAXOU_LOOP
#define JAXOU_RARE [[gnu::noinline]]
#define JAXOU_UNROLL _Pragma("GCC unroll 16")
#define JAXOU_UNROLL_TWICE _Pragma("GCC unroll 2")
// CI has AddressSanitizer for the CPU's indices.
#define JAXOU_CHECK(condition)

namespace jaxou {

// cuda/machine.h explains the members.
class Team {
 public:
  using Offset = std::ptrdiff_t;
  static constexpr int kSize = 1, kRows = 1, kColumns = 1;

  Team() = default;
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;
  ~Team() {
    for (std::size_t k = 0; k < spare_count_; ++k) std::free(spare_[k].memory);
  }

  static constexpr int rank() { return 0; }
  static constexpr int row() { return 0; }
  static constexpr int column() { return 0; }
  static void sync() {}

  template <class R, class Merge>
  static R combine(R x, Merge /*merge*/) {
    return x;
  }

  template <class Test>
  static bool finds_none(int /*begin*/, int /*end*/, Test /*test*/) {
    return false;
  }

  // An odd number of cache lines, so that the entries of a column do not evict each other.
  template <class T>
  static int stride(int columns) {
    constexpr int kPerLine = sizeof(T) < kLine ? kLine / sizeof(T) : 1;
    return ((columns + kPerLine - 1) / kPerLine | 1) * kPerLine;
  }

  // The memory that was released last is used first, since it is still in the cache.
  template <class T>
  T* allocate(Offset count) {
    return count == 0 ? nullptr : static_cast<T*>(take(count * sizeof(T)));
  }

  template <class T>
  void release(T* entries, Offset count) {
    if (count != 0) spare_[spare_count_++] = {entries, count * sizeof(T)};
  }

 private:
  static constexpr int kLine = 64;

  struct Block {
    void* memory;
    std::size_t bytes;
  };

  [[gnu::noinline]] void* take(std::size_t bytes) {
    for (std::size_t k = spare_count_; k-- > 0;) {
      if (spare_[k].bytes != bytes) continue;
      void* const memory = spare_[k].memory;
      spare_[k] = spare_[--spare_count_];
      return memory;
    }
    spare_.emplace_back();  // so that `release` always has room
    void* const memory = std::aligned_alloc(kLine, bytes);
    if (memory == nullptr) throw std::bad_alloc();
    return memory;
  }

  std::vector<Block> spare_;
  std::size_t spare_count_ = 0;
};

}  // namespace jaxou
