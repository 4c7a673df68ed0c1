// The chain's integrand, site by site. docs/methods.md has the recursion.
#pragma once

#include "core/jet.h"

namespace jaxou {

// a², b² and a b, with their derivatives by K and V.
template <class T, int kOrder>
struct Rates {
  using Lanes = Packed<T>;
  using Number = decltype(variable<kOrder>(Lanes{}));
  using Green = Number;  // the type of g

  Rates(T K, T V) {
    const Lanes one = splat<Lanes>(1);
    const Number k = variable<kOrder>(K * one, one), v = variable<kOrder>(V * one, Lanes{}, one);
    const Number a = k * (one + v), b = k * (one + -v);
    aa = a * a, bb = b * b, ab = a * b;
  }
  Number by_K_and_V(const Number& f) const { return f; }

  Number aa, bb, ab;
};

// First derivatives are cheaper by a² and by a b, since g depends on the second alone. Φ is even
// in V, so |b| ≤ |a| may be assumed, and then those of b² are bounded.
template <class T>
struct Rates<T, 1> {
  using Lanes = Packed<T>;
  using Number = Jet<Lanes>;
  using Green = Jet<Lanes, Zero>;

  Rates(T K, T V) {
    const Lanes one = splat<Lanes>(1), ratio = (1 - abs(V)) / (1 + abs(V)) * one;
    const Number k = variable<1>(K * one, one), v = variable<1>(V * one, Lanes{}, one);
    const Number a = k * (one + (V < 0 ? -v : v)), b = k * (one + (V < 0 ? v : -v));
    square = a * a, product = a * b;
    aa.value = square.value, ab.value = product.value;
    bb = {b.value * b.value, -ratio * ratio, 2 * ratio};
  }
  Number by_K_and_V(const Number& f) const {
    const Number slopes = mad(f.first, square, f.second * product);
    return {f.value, slopes.first, slopes.second};
  }

  Jet<Lanes, One, Zero> aa;
  Jet<Lanes, Zero, One> ab;
  Number bb, square, product;
};

// In the notation of the manual, ξ |g|² = a x, η |g|² = b y, and s = ξ η |g|² + g r.
template <class Rates>
struct Site {
  using Lanes = typename Rates::Lanes;

  // The first site, at the frequency w.
  void start(Lanes w) {
    omega = w;
    g_re = g_re + 1 / (1 + w * w), g_im = g_re * -w;
  }

  // NOLINTBEGIN(misc-const-correctness): see jet.h.
  JAXOU_INLINE void advance(const Rates& rates) {
    auto u_re = rates.ab * g_re, u_im = rates.ab * g_im;
    // The division is the slowest step, so it starts first.
    auto d_re = splat<Lanes>(1) + -u_re, d_im = u_im + -omega;
    auto g2 = inverse(mad(d_re, d_re, d_im * d_im));
    auto xi = mad(rates.aa, x, g_im + g_im), eta = mad(rates.bb, y, g_im + g_im);
    auto r_re = mad(u_re, s_re, -mad(u_im, s_im, g_re));
    auto r_im = mad(u_re, s_im, mad(u_im, s_re, mad(g_im, splat<Lanes>(-3), xi + eta)));
    g_re = d_re * g2, g_im = d_im * g2, x = g2 * xi, y = g2 * eta;
    auto h = mad(g_re, r_re, -(g_im * r_im));
    s_re = mad(rates.ab * x, eta, h), s_im = mad(g_re, r_im, g_im * r_re);
    // Kahan's summation: a plain sum of N nearly equal terms drifts by N eps.
    auto term = lost + -(s_re + h), sum = f + term;
    lost = value_of(term) - (value_of(sum) - value_of(f));
    f = sum;
  }
  // NOLINTEND(misc-const-correctness)

  typename Rates::Green g_re, g_im;
  typename Rates::Number x, y, s_re, s_im, f;
  Lanes omega, lost;
};

}  // namespace jaxou
