// What the methods know about a type of number. The GPU's compiler has no standard library, so
// nothing in core/ includes one, and the few tools that it needs from there are here.
#pragma once

namespace jaxou {

using Index = long long;  // of an item in a batch, or of an entry in one of its arrays

inline constexpr double kPi = 3.14159265358979323846;

template <class A, class B>
inline constexpr bool kSame = false;
template <class A>
inline constexpr bool kSame<A, A> = true;

// Unlike an array of C, this one can be copied and returned.
template <class T, int kCount>
struct Array {
  constexpr T& operator[](int k) { return entries[k]; }
  constexpr const T& operator[](int k) const { return entries[k]; }
  T entries[kCount];  // NOLINT(modernize-avoid-c-arrays)
};

template <class To, class From>
To bit_cast(From from) {
#ifdef __CUDACC__
  return __builtin_bit_cast(To, from);
#else  // GCC has that only from version 11 on
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
#endif
}

template <class R>
struct Complex {
  R re, im;
};

template <class R, class F, class B>
struct RealTraits {
  using Real = R;   // the type of a modulus
  using Float = F;  // one lane of that
  using Item = F;   // one lane of the number itself
  using Bits = B;
};

template <class T>
struct Traits;
template <>
struct Traits<float> : RealTraits<float, float, unsigned> {};
template <>
struct Traits<double> : RealTraits<double, double, unsigned long long> {};
template <class R>
struct Traits<Complex<R>> : Traits<R> {
  using Item = Complex<typename Traits<R>::Item>;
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
inline constexpr bool kComplex = !kSame<T, Real<T>>;
template <class T>
inline constexpr int kParts = kComplex<T> ? 2 : 1;
template <class T>
inline constexpr int kLanes = static_cast<int>(sizeof(T)) / static_cast<int>(sizeof(Item<T>));

template <class T>
inline constexpr bool kDouble = sizeof(Float<T>) == 8;
template <class T>
inline constexpr int kDigits = kDouble<T> ? 52 : 23;  // binary ones, after the point
template <class T>
inline constexpr int kBias = kDouble<T> ? 1023 : 127;  // the largest exponent
template <class T>
inline constexpr double kEpsilon = kDouble<T> ? 0x1p-52 : 0x1p-23;
template <class T>
inline constexpr double kSmallest = kDouble<T> ? 0x1p-1022 : 0x1p-126;  // of the normal numbers
template <class T>
inline constexpr double kLargest = (2 - kEpsilon<T>)*(kDouble<T> ? 0x1p1023 : 0x1p127);

}  // namespace jaxou
