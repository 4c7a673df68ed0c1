// Between the caller's arrays, which keep each item whole, and matrices of lanes.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstring>
#include <utility>

#include "core/call.h"
#include "core/status.h"

namespace jaxou {
namespace detail {

// Exchange the off-diagonal blocks of width W, and then the narrower ones.
template <int W, class R, std::size_t... K>
[[gnu::always_inline]] inline void transpose(std::array<R, sizeof...(K)>& rows,
                                             std::index_sequence<K...> lanes) {
#pragma GCC unroll 16
  for (std::size_t i = 0; i < rows.size(); ++i) {
    if ((i & W) != 0) continue;
    const R a = rows[i], b = rows[i ^ W];
#ifdef __clang__
    rows[i] = __builtin_shufflevector(a, b, (K & W ? sizeof...(K) + K - W : K)...);
    rows[i ^ W] = __builtin_shufflevector(a, b, (K & W ? sizeof...(K) + K : K + W)...);
#else
    using Bits = typename Traits<R>::Bits;
    rows[i] = __builtin_shuffle(a, b, Bits{(K & W ? sizeof...(K) + K - W : K)...});
    rows[i ^ W] = __builtin_shuffle(a, b, Bits{(K & W ? sizeof...(K) + K : K + W)...});
#endif
  }
  if constexpr (W > 1) transpose<W / 2>(rows, lanes);
}

template <class R>
[[gnu::always_inline]] inline void transpose(std::array<R, kLanes<R>>& rows) {
  transpose<kLanes<R> / 2>(rows, std::make_index_sequence<kLanes<R>>{});
}

// Walks along the rows of a matrix, one real number at a time.
template <class T, int N>
class Cursor {
 public:
  explicit Cursor(Matrix<T, N>& m) : m_(m) {}
  Real<T>& next() {
    if (place_ == kParts<T> * m_.columns()) {
      place_ = 0;
      ++row_;
    }
    const int place = place_++;
    if constexpr (kComplex<T>) {
      return place % 2 == 0 ? m_(row_, place / 2).re : m_(row_, place / 2).im;
    } else {
      return m_(row_, place);
    }
  }

 private:
  Matrix<T, N>& m_;
  int row_ = 0, place_ = 0;
};

// Ask for as much of the next group as a step takes of this one. The processor does not foresee it,
// since the lanes read side by side.
template <class T>
[[gnu::always_inline]] inline void prefetch(const void* group, int size, int start) {
  const char* const next = static_cast<const char*>(group) + (size + start) * sizeof(Real<T>);
  for (int line = 0; line < kLanes<T> * kVectorBytes; line += 64) __builtin_prefetch(next + line);
}

// `left` entries remain in the array, and lanes beyond its items repeat the last.
template <class T, int N>
void load(const Item<T>* items, Index left, Matrix<T, N>& m) {
  if constexpr (kLanes<T> == 1) {
    fill(m, [&](int i, int j) { return items[Index{i} * m.columns() + j]; });
  } else {
    const auto* numbers = reinterpret_cast<const Float<T>*>(items);
    const int size = kParts<T> * m.rows() * m.columns();
    const bool roomy = kParts<T> * left >= Index{size + 1} * kLanes<T>;
    const Index count = roomy ? kLanes<T> : kParts<T> * left / size;
    Cursor cursor(m);
    for (int start = 0; start < size; start += kLanes<T>) {
      const int width = std::min(size - start, kLanes<T>);
      std::array<Real<T>, kLanes<T>> block;
#pragma GCC unroll 16
      for (int k = 0; k < kLanes<T>; ++k) {
        Real<T> row{};
        if (roomy) {  // then it does no harm to read into the next item
          std::memcpy(&row, numbers + std::ptrdiff_t{k} * size + start, sizeof row);
        } else {
          const Float<T>* source = numbers + std::min<Index>(k, count - 1) * size + start;
          Real<T> part{};
          std::memcpy(&part, source, width * sizeof(Float<T>));
          row = part;
        }
        block[k] = row;
      }
      prefetch<T>(numbers, size, start);
      transpose(block);
#pragma GCC unroll 16
      for (int k = 0; k < kLanes<T>; ++k) {
        if (k < width) cursor.next() = block[k];
      }
    }
  }
}

template <class T, int N>
void store(Matrix<T, N>& m, Index left, Item<T>* items) {
  if constexpr (kLanes<T> == 1) {
    for (int i = 0; i < m.rows(); ++i) items = std::copy_n(&m(i, 0), m.columns(), items);
  } else {
    const int size = kParts<T> * m.rows() * m.columns();
    const bool full = kParts<T> * left >= Index{size} * kLanes<T>;
    const Index count = full ? kLanes<T> : kParts<T> * left / size;
    Cursor cursor(m);
    for (int start = 0; start < size; start += kLanes<T>) {
      const int width = std::min(size - start, kLanes<T>);
      std::array<Real<T>, kLanes<T>> block;
#pragma GCC unroll 16
      for (int k = 0; k < kLanes<T>; ++k) block[k] = k < width ? cursor.next() : Real<T>{};
      transpose(block);
      prefetch<T>(items, size, start);
#pragma GCC unroll 16
      for (int k = 0; k < kLanes<T>; ++k) {
        Float<T>* target =
            reinterpret_cast<Float<T>*>(items) + std::min<Index>(k, count - 1) * size + start;
        const Real<T> row = block[k];
        if (width == kLanes<T>) {  // a copy of a constant length is one instruction
          if (k < count) std::memcpy(target, &row, sizeof row);
        } else if (k < count) {
          std::memcpy(target, &row, width * sizeof(Float<T>));
        }
      }
    }
  }
}

}  // namespace detail

template <class T, int N>
void load(const Buffer& from, Index first, Matrix<T, N>& m) {
  const Index size = Index{m.rows()} * m.columns();
  detail::load(&from.at<Item<T>>(first * size), from.size - first * size, m);
}

template <class T, int N>
void store(Matrix<T, N>& m, Index first, const Buffer& to) {
  const Index size = Index{m.rows()} * m.columns();
  detail::store(m, to.size - first * size, &to.at<Item<T>>(first * size));
}

template <class R>
R load_each(const Buffer& from, Index first) {
  return from_lanes<R>([&](int k) { return from.at<Float<R>>(min(first + k, from.size - 1)); });
}

template <class To, class R>
void store_each(const Team& /*team*/, R numbers, Index first, const Buffer& to) {
  To* const items = &to.at<To>(first);
  const auto count = min<Index>(kLanes<R>, to.size - first);
  if constexpr (kSame<To, Status>) {
    if (count == kLanes<R> && !any(numbers != 0)) {
      std::fill_n(items, kLanes<R>, Status::kOk);
      return;
    }
    for (int k = 0; k < count; ++k) items[k] = static_cast<To>(static_cast<int>(lane(numbers, k)));
  } else if (kSame<To, Float<R>> && count == kLanes<R>) {
    std::memcpy(items, &numbers, sizeof(To) * kLanes<R>);
  } else {
    for (int k = 0; k < count; ++k) items[k] = static_cast<To>(lane(numbers, k));
  }
}

}  // namespace jaxou
