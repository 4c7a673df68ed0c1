// Exact rescalings by powers of two, against overflow and badly chosen units.
//
// Exponents are kept as floats, since not every instruction set converts or shifts wide integers.
// Adding 2^digits to a small whole number puts that number into the last bits.
#pragma once

#include "core/matrices/matrix.h"

namespace jaxou {

template <class T>
inline constexpr double kWhole = 1 / kEpsilon<T>;

// The bits of x ≥ 0 without the last `dropped`, as a number. That is a logarithm, to within 6%.
template <class R>
R leading_bits(R x, int dropped) {
  using Bits = typename Traits<R>::Bits;
  const R whole = splat<R>(kWhole<R>);
  return bit_cast<R>(static_cast<Bits>(bit_cast<Bits>(x) >> dropped | bit_cast<Bits>(whole))) -
         whole;
}

template <class R>
R from_leading_bits(R bits, int dropped) {
  using Bits = typename Traits<R>::Bits;
  const R whole = splat<R>(kWhole<R>);
  return bit_cast<R>(
      static_cast<Bits>((bit_cast<Bits>(bits + whole) ^ bit_cast<Bits>(whole)) << dropped));
}

// ⌊log₂ x⌋ for x > 0. Zero gives one less than the smallest exponent.
template <class R>
R exponent(R x) {
  return leading_bits(x, kDigits<R>) - kBias<R>;
}

// Beyond the range of the type this is 0 or ∞.
template <class R>
R power_of_two(R exponent) {
  return from_leading_bits(min(max(exponent + kBias<R>, R{}), splat<R>(2 * kBias<R> + 1)),
                           kDigits<R>);
}

template <class R>
R nearest_whole(R x) {
  return (x + splat<R>(1.5 * kWhole<R>)) - splat<R>(1.5 * kWhole<R>);
}

// ⌊½ log₂ x⌋ for x > 0, and otherwise 0.
template <class R>
R half_exponent(R x) {
  return x > 0 ? nearest_whole(exponent(x) / 2 - splat<R>(0.25)) : R{};
}

// The factors 2^(row(i) + column(j)) for the entries of a matrix.
template <class T, int N>
struct Factors {
  Real<T> row(int i) const { return rows[i] * row_power; }
  Real<T> column(int j) const { return columns[j] * column_power; }

  const Vector<Real<T>, N>& rows;
  Float<T> row_power;
  const Vector<Real<T>, N>& columns;
  Float<T> column_power;
};

// The exponent of the largest entry that m would have with these factors, or 0 if m is zero.
template <class T, int N>
JAXOU_APART Real<T> top_exponent(const Matrix<T, N>& m, const Factors<T, N>& factors) {
  const Real<T> none = splat<T>(-kLargest<T>);
  const auto entry = [&](int i, int j) {
    const Real<T> size = magnitude(m(i, j));
    return size > 0 ? exponent(size) + factors.row(i) + factors.column(j) : none;
  };
  const Real<T> top = maximum(m, entry, none);
  return top > none ? top : Real<T>{};
}

// The norm that m would have with these factors and 2^extra.
template <class T, int N>
JAXOU_APART Real<T> scaled_norm(const Matrix<T, N>& m, const Factors<T, N>& factors,
                                Real<T> extra) {
  return sqrt(sum(m, [&](Real<T> total, int i, int j) {
    const Real<T> power = min(factors.row(i) + factors.column(j) + extra, splat<T>(kBias<T>));
    const T entry = m(i, j) * power_of_two(power);
    return add_dot(total, entry, entry);
  }));
}

// Multiply m by the factors and by 2^extra, also where that product is out of range.
template <class T, int N>
JAXOU_APART void rescale(Matrix<T, N>& m, const Factors<T, N>& factors, Real<T> extra) {
  Team& team = m.team();
  const Real<T> half = nearest_whole(extra / 2);
  Vector<Real<T>, N> rows(team, m.rows()), columns(team, m.columns());
  for_each(team, m.rows(), [&](int i) { rows[i] = power_of_two(factors.row(i) + half); });
  for_each(team, m.columns(),
           [&](int j) { columns[j] = power_of_two(factors.column(j) + extra - half); });
  fill(m, [&](int i, int j) { return m(i, j) * rows[i] * columns[j]; });
}

// Multiply m(i, j) by 2^(u[j] − u[i]), with u such that rows and columns become alike. Tells which
// lanes have changed.
//
// This is Osborne's iteration, with all indices updated at once and therefore half steps. The
// diagonal counts towards the norms, so that a triangular matrix is not scaled without end.
template <class T, int N>
JAXOU_APART Mask<T> balance(Matrix<T, N>& m, Vector<Real<T>, N>& u) {
  using R = Real<T>;
  Team& team = m.team();
  const int size = m.rows();
  Vector<R, N> rows(team, size), columns(team, size);
  R moved{};
  for_each(team, size, [&](int i) { u[i] = R{}; });
  for (int sweep = 0; sweep < 64; ++sweep) {
    // No barriers are needed, since a thread meets only the entries of the vectors that it wrote.
    for_own(team, size, [&](int i) { rows[i] = columns[i] = R{}; });
    JAXOU_IN_REGISTERS
    for (int k = 0; k < size; ++k) {
      for_own(team, size, [&](int i) { rows[i] += magnitude(m(i, k)); });
      for_own(team, size, [&](int i) { columns[i] += magnitude(m(k, i)); });
    }
    const auto excess = [&](R top, int i) {
      return max(fma(min(rows[i], columns[i]), splat<T>(-8), max(rows[i], columns[i])), top);
    };
    // The steps would show the same, with more work.
    if (!any(reduce(team, size, R{}, excess, Maximum{}) > 0)) break;
    R longest{};
    for_each(team, size, [&](int i) {
      const R gap = min(rows[i], columns[i]) > 0 ? exponent(rows[i]) - exponent(columns[i]) : R{};
      const R step = nearest_whole((gap - (gap > 0 ? splat<T>(1.5) : splat<T>(-1.5))) / 4);
      longest = max(abs(step), longest);
      u[i] += step;
      columns[i] = power_of_two(step);
      rows[i] = power_of_two(-step);
    });
    longest = team.combine(longest, Maximum{});
    if (!any(longest > 0)) break;
    moved += longest;
    fill(m, [&](int i, int j) { return m(i, j) * (rows[i] * columns[j]); });
  }
  return moved > 0;
}

}  // namespace jaxou
