// SIMD registers as numbers, with one item of a batch in each lane.
#pragma once

#include <cmath>
#include <type_traits>
#include <utility>

#include "core/types.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace jaxou {

#ifdef __AVX512F__
inline constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
inline constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
inline constexpr int kVectorBytes = 16, kRegisters = 32;
#else
inline constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

#if defined(__FMA__) || defined(__aarch64__)
inline constexpr bool kHasFma = true;
#else
inline constexpr bool kHasFma = false;
#endif

using Floats = float __attribute__((vector_size(kVectorBytes)));
using Doubles = double __attribute__((vector_size(kVectorBytes)));
using Words = unsigned __attribute__((vector_size(kVectorBytes)));
using LongWords = unsigned long long __attribute__((vector_size(kVectorBytes)));

template <>
struct Traits<Floats> : RealTraits<Floats, float, Words> {};
template <>
struct Traits<Doubles> : RealTraits<Doubles, double, LongWords> {};

// The same number for as many items as a register holds.
template <class T>
struct Packing {
  using Lanes = std::conditional_t<kDouble<T>, Doubles, Floats>;
};
template <class R>
struct Packing<Complex<R>> {
  using Lanes = Complex<typename Packing<R>::Lanes>;
};
template <class T>
using Packed = typename Packing<T>::Lanes;

using std::cos, std::sin, std::tan;

template <class R, class Entry, int... K>
[[gnu::always_inline]] inline R from_lanes(Entry entry,
                                           std::integer_sequence<int, K...> /*lanes*/) {
  return R{entry(K)...};
}

// The number with entry(k) in lane k.
template <class R, class Entry>
[[gnu::always_inline]] inline R from_lanes(Entry entry) {
  return from_lanes<R>(entry, std::make_integer_sequence<int, kLanes<R>>{});
}

template <class M>
bool any(M mask) {
  if constexpr (std::is_same_v<M, bool>) {
    return mask;
  } else {
#ifdef __AVX512F__
    return _mm512_test_epi32_mask(bit_cast<__m512i>(mask), bit_cast<__m512i>(mask)) != 0;
#elif defined(__AVX2__)
    return _mm256_movemask_epi8(bit_cast<__m256i>(mask)) != 0;
#else
    const auto words = bit_cast<LongWords>(mask);
    return (words[0] | words[1]) != 0;
#endif
  }
}

template <class R>
Float<R> lane(R x, [[maybe_unused]] int k) {
  if constexpr (kLanes<R> == 1) {
    return x;
  } else {
    return x[k];
  }
}

// a b + c, with one rounding if the processor can.
template <class R>
R fma(R a, R b, R c) {
  if constexpr (!kHasFma) {
    return a * b + c;
  } else if constexpr (kLanes<R> == 1) {
    return std::fma(a, b, c);
#ifdef __AVX512F__
  } else if constexpr (std::is_same_v<R, Doubles>) {
    return _mm512_fmadd_pd(a, b, c);
  } else if constexpr (std::is_same_v<R, Floats>) {
    return _mm512_fmadd_ps(a, b, c);
#elif defined(__AVX2__)
  } else if constexpr (std::is_same_v<R, Doubles>) {
    return _mm256_fmadd_pd(a, b, c);
  } else if constexpr (std::is_same_v<R, Floats>) {
    return _mm256_fmadd_ps(a, b, c);
#endif
  } else {
    for (int k = 0; k < kLanes<R>; ++k) c[k] = std::fma(a[k], b[k], c[k]);
    return c;
  }
}

template <class R>
R sqrt(R x) {
  if constexpr (kLanes<R> == 1) {
    return std::sqrt(x);
  } else {
    R root{};
#pragma GCC unroll 16
    for (int k = 0; k < kLanes<R>; ++k) root[k] = std::sqrt(x[k]);
    return root;
  }
}

template <class R>
R abs(R x) {
  using Bits = typename Traits<R>::Bits;
  return bit_cast<R>(static_cast<Bits>(bit_cast<Bits>(x) & ~bit_cast<Bits>(-R{})));
}

}  // namespace jaxou
