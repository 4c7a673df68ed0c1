// A GPU as core/ sees it: numbers without lanes, and teams of threads.
//
// Warp compiles this for a device, or for the CPU, where a block's threads are fibers. launch.py
// defines the macros that describe a kernel:
//
//   JAXOU_ENTRY                 float or double
//   JAXOU_ROWS, JAXOU_COLUMNS   a team's threads, as they are laid over a matrix
//   JAXOU_SHARED                how many numbers of shared memory a team has
//   JAXOU_IN_SHARED             whether its workspace is among those, and not in device memory
//   JAXOU_ROLLED                whether the passes over a matrix stay loops, to compile sooner
//   JAXOU_COMPACT               whether the long functions are also kept apart for that
#pragma once

#include "core/types.h"

// How the functions and loops of core/ are compiled. Unless the kernel is compact, all of it is
// inlined, since only then can the compiler fold the sizes and keep the scalars in registers.
#ifdef __CUDACC__
#define JAXOU_INLINE __forceinline__
#else
#define JAXOU_INLINE inline
#endif
#if JAXOU_COMPACT
#define JAXOU_APART __attribute__((noinline))
#else
#define JAXOU_APART JAXOU_INLINE
#endif
#if JAXOU_ROLLED
#define JAXOU_LOOP _Pragma("unroll 1")
#else
#define JAXOU_LOOP JAXOU_UNROLL
#endif
#define JAXOU_RARE JAXOU_APART
#ifdef __CUDACC__
#define JAXOU_UNROLL _Pragma("unroll")
#else
#define JAXOU_UNROLL
#endif
#define JAXOU_UNROLL_TWICE JAXOU_UNROLL
#if JAXOU_ROWS * JAXOU_COLUMNS == 1
#define JAXOU_IN_REGISTERS JAXOU_UNROLL
#define JAXOU_UNROLL_DEPTH JAXOU_UNROLL
#else
#define JAXOU_IN_REGISTERS _Pragma("unroll 1")
#define JAXOU_UNROLL_DEPTH _Pragma("unroll 4")
#endif

// A stray index would corrupt a result on a device and do no harm among fibers, so they test each.
#ifdef __CUDA_ARCH__
#define JAXOU_CHECK(condition)
#else
#define JAXOU_CHECK(condition) \
  ((condition) ? void() : (_wp_assert(#condition, __FILE__, __LINE__), __builtin_trap()))
#endif

// benchmarks/gpu/counted.h counts the arithmetic between two barriers with these.
#ifndef JAXOU_AT_BARRIER
#define JAXOU_AT_LAUNCH
#define JAXOU_AT_BARRIER
#endif

namespace jaxou {

inline constexpr bool kHasFma = true;

template <class T>
using Packed = T;

inline bool any(bool mask) { return mask; }

template <class R>
R lane(R x, int /*k*/) {
  return x;
}

template <class R, class Entry>
R from_lanes(Entry entry) {
  return entry(0);
}

inline double fma(double a, double b, double c) { return ::fma(a, b, c); }
inline float fma(float a, float b, float c) { return ::fmaf(a, b, c); }
inline double sqrt(double x) { return ::sqrt(x); }
inline float sqrt(float x) { return ::sqrtf(x); }
inline double abs(double x) { return ::fabs(x); }
inline float abs(float x) { return ::fabsf(x); }
inline double sin(double x) { return ::sin(x); }
inline float sin(float x) { return ::sinf(x); }
using ::cos;
using ::tan;

inline constexpr int kWarp = 32;

// The tests let the fibers of a block run in other orders, by giving them other numbers.
inline int shuffled(int thread, [[maybe_unused]] int order) {
#ifdef __CUDA_ARCH__
  return thread;
#else
  const int place = thread % WP_TILE_BLOCK_DIM;
  return thread - place + (place * order + order / 2) % WP_TILE_BLOCK_DIM;
#endif
}

// The threads that work on one item: a single one, a part of a warp, or a whole block.
class Team {
  using Entry = JAXOU_ENTRY;

 public:
  using Offset = int;
  static constexpr int kRows = JAXOU_ROWS, kColumns = JAXOU_COLUMNS, kSize = kRows * kColumns;
  static constexpr int kBlock = WP_TILE_BLOCK_DIM;

  // `thread` counts through all `threads` of the launch, and `shared` is the block's. Each team has
  // an equal part of the `size` numbers of `scratch`.
  Team(int thread, int threads, void* shared, void* scratch, Index size)
      : thread_(thread),
        count_(threads / kSize),
        room_(JAXOU_IN_SHARED ? JAXOU_SHARED - kSlots : static_cast<int>(size / count_)),
        shared_(static_cast<Entry*>(shared) +
                static_cast<int>(thread_ % kBlock / kSize * JAXOU_SHARED)),
        stack_(JAXOU_IN_SHARED ? shared_ + kSlots
                               : static_cast<Entry*>(scratch) + Index{number()} * room_) {
#ifndef __CUDA_ARCH__
    JAXOU_AT_LAUNCH;
    // A device's memory may hold anything at first.
    for (int k = rank(); k < room_; k += kSize) stack_[k] = static_cast<Entry>(__builtin_nan(""));
    sync_warp();
#endif
  }

  // Which team of how many this is, and which of its threads.
  int number() const { return static_cast<int>(thread_ / kSize); }
  int count() const { return count_; }
  int rank() const { return static_cast<int>(thread_ % kSize); }
  int row() const { return rank() / kColumns; }
  int column() const { return rank() % kColumns; }

  // Wait for the team's other threads, and see what they have written. Among fibers a barrier
  // counts the arrivals of the whole block, which also holds each of its teams together.
  void sync() const {
    if constexpr (kSize > 1) {
      JAXOU_AT_BARRIER;
#ifdef __CUDA_ARCH__
      if constexpr (kSize <= kWarp) {
        return __syncwarp(~0U >> (kWarp - kSize) << (place_in_warp() - rank()));
      }
#endif
      WP_TILE_SYNC();
    }
  }

  // Merge the threads' numbers. All of them get the same bits.
  template <class R, class Merge>
  R combine(R x, Merge merge) const {
    if constexpr (kSize == 1) return x;
    R* const slots = reinterpret_cast<R*>(shared_);
    sync();
    slots[rank()] = x;
    sync();
    if constexpr (kSize <= 8) return fold<kSize, 1>(slots, merge);
    if (rank() < kParts) slots[rank()] = fold<kSize / kParts, kParts>(slots + rank(), merge);
    sync();
    return fold<kParts, 1>(slots, merge);
  }

  // True only if no index passes the test. That spares each thread a search of its own.
  template <class Test>
  bool finds_none(int begin, int end, Test test) const {
    if constexpr (kSize == 1) return false;
    int found = 0;
    for (int i = begin + rank(); i < end; i += kSize) found |= test(i) ? 1 : 0;
    return combine(found, [](int a, int b) { return a | b; }) == 0;
  }

  // It is odd, so that the entries of a column lie in different banks of shared memory.
  template <class T>
  static int stride(int columns) {
    return columns | 1;
  }

  template <class T>
  T* allocate(Offset count) {
    top_ += count;
    JAXOU_CHECK(top_ <= room_);
    return stack_ + (top_ - count);
  }

  template <class T>
  void release([[maybe_unused]] T* entries, Offset count) {
    top_ -= count;
    JAXOU_CHECK(count == 0 || entries == stack_ + top_);
  }

  // Teams of one thread have no workspace. A warp of them passes its items through shared memory.
  int place_in_warp() const { return static_cast<int>(thread_ % kWarp); }
  Entry& staged(int place_in_warp, int entry) const {
    JAXOU_CHECK(place_in_warp >= 0 && place_in_warp < kWarp && entry >= 0 && entry < JAXOU_SHARED);
    return shared_[(place_in_warp - this->place_in_warp()) * JAXOU_SHARED + entry];
  }
  static void sync_warp() {
    JAXOU_AT_BARRIER;
#ifdef __CUDA_ARCH__
    __syncwarp();
#else
    WP_TILE_SYNC();
#endif
  }

 private:
  static constexpr int kSlots = kSize > 1 ? kSize : 0, kParts = kSize > 64   ? 16
                                                                : kSize > 16 ? 8
                                                                             : 4;

  template <int kCount, int kStep, class R, class Merge>
  static R fold(const R* numbers, Merge merge) {
    if constexpr (kCount <= 1) {
      return numbers[0];
    } else {
      return merge(fold<kCount / 2, kStep>(numbers, merge),
                   fold<kCount / 2, kStep>(numbers + kCount / 2 * kStep, merge));
    }
  }

  unsigned thread_;
  int count_, room_, top_ = 0;
  Entry *shared_, *stack_;
};

}  // namespace jaxou
