// Numbers that hold one item of a batch in each SIMD lane, or a single item.
//
// One template then serves both. No operation here lets a lane see another, except `any`, which
// may only decide whether work is skipped. The build forbids the compiler to fuse products with
// sums on its own, so the rounding is the same in every copy of a loop.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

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
using Words = std::uint32_t __attribute__((vector_size(kVectorBytes)));
using LongWords = std::uint64_t __attribute__((vector_size(kVectorBytes)));

template <class R>
struct Complex {
  R re, im;
};

template <class R, class F, class B, class L>
struct RealTraits {
  using Real = R;   // the type of a modulus
  using Float = F;  // one lane of that
  using Item = F;   // one lane of the number itself
  using Bits = B;
  using Lanes = L;  // the same number for as many items as a register holds
};

template <class T>
struct Traits;
template <>
struct Traits<float> : RealTraits<float, float, std::uint32_t, Floats> {};
template <>
struct Traits<double> : RealTraits<double, double, std::uint64_t, Doubles> {};
template <>
struct Traits<Floats> : RealTraits<Floats, float, Words, Floats> {};
template <>
struct Traits<Doubles> : RealTraits<Doubles, double, LongWords, Doubles> {};
template <class R>
struct Traits<Complex<R>> : Traits<R> {
  using Item = Complex<typename Traits<R>::Item>;
  using Lanes = Complex<typename Traits<R>::Lanes>;
};

template <class T>
using Real = typename Traits<T>::Real;
template <class T>
using Float = typename Traits<T>::Float;
template <class T>
using Item = typename Traits<T>::Item;
template <class T>
using Mask = decltype(Real<T>{} < Real<T>{});
template <class T>
using Limits = std::numeric_limits<Float<T>>;

template <class T>
inline constexpr bool kComplex = !std::is_same_v<T, Real<T>>;
template <class T>
inline constexpr int kParts = kComplex<T> ? 2 : 1;
template <class T>
inline constexpr int kLanes = static_cast<int>(sizeof(T)) / static_cast<int>(sizeof(Item<T>));
template <class T>
inline constexpr double kEpsilon = Limits<T>::epsilon();

// The same real number in every lane.
template <class T>
Real<T> splat(double value) {
  return static_cast<Float<T>>(value) - Real<T>{};
}

template <class T>
Mask<T> everywhere(bool value) {
  return splat<T>(value) > 0;
}

template <class To, class From>
To bit_cast(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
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
  return bit_cast<R>(static_cast<Bits>(bit_cast<Bits>(x) & ~bit_cast<Bits>(splat<R>(-0.0))));
}

// If either is NaN, these two give the second.
template <class R>
R max(R a, R b) {
  return a > b ? a : b;
}
template <class R>
R min(R a, R b) {
  return a < b ? a : b;
}

template <class T>
T select(Mask<T> mask, T a, T b) {
  if constexpr (kComplex<T>) {
    return {mask ? a.re : b.re, mask ? a.im : b.im};
  } else {
    return mask ? a : b;
  }
}

}  // namespace jaxou
