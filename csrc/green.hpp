// The fundamental solutions on vectors, with the functions that they need. For hot.cpp only.
// They mirror madbno/equations, and share its coefficients.
#pragma once

#include <type_traits>

#include "coefficients.hpp"
#include "simd.hpp"

namespace madbno {
namespace {

constexpr double kPi = 3.141592653589793;

// factor × Horner's rule in x², highest coefficient first.
template <int N>
MADBNO_INLINE Pack polynomial(const double (&c)[N], const Pack& x, double factor = 1) {
  const Pack square = x * x;
  Pack first = factor * c[0], second = factor * c[1];
#pragma GCC unroll 16
  for (int i = 2; i < N; i += 2) {
    first = first * square + factor * c[i];
    if (i + 1 < N) second = second * square + factor * c[i + 1];
  }
  return N % 2 ? second * x + first : first * x + second;
}

// factor × ln x = e ln 2 + 2 atanh((m − 1) / (m + 1)), for x = 2ᵉ m with √½ ≤ m < √2.
MADBNO_INLINE Pack log(const Pack& x, double factor) {
  constexpr std::uint64_t root_half = 0x3FE6A09E667F3BCD, carry = 0x3FF0000000000000 - root_half;
  const Pack m = on_bits(x, [](Bits b) { return ((b + carry) & 0xFFFFFFFFFFFFF) + root_half; });
  const Pack biased = on_bits(x, [](Bits b) { return (b + carry) >> 52 | 0x4330000000000000; });
  const Pack s = (m - 1.0) / (m + 1.0);
  return (biased - (0x1p52 + 1023)) * (0.6931471805599453 * factor) +
         s * polynomial(LOG, s * s, factor);
}

// 1 / √x: a guess from the exponent, good to 4%, and two corrections of the fourth order.
MADBNO_INLINE Pack rsqrt(const Pack& x) {
  Pack y = on_bits(x, [](Bits b) { return 0x5FE6EB50C7B537A9 - (b >> 1); });
#pragma GCC unroll 2
  for (int step = 0; step < 2; ++step) {
    const Pack e = 1.0 - x * y * y;
    y = y + (y * e) * ((e * 0.3125 + 0.375) * e + 0.5);
  }
#if defined(__AVX2__) && MADBNO_LANES == 4
  // The divider is about as fast here, and works beside the multipliers: each takes a vector.
  y.b = 1.0 / _mm256_sqrt_pd(x.b);
#endif
  return y;
}

// exp(−x) for x ≥ 0, and zero before it gets near the slow, subnormal numbers.
MADBNO_INLINE Pack decay(const Pack& x) {
  constexpr double rounder = 0x1p52 + 1023;
  const Mask shows = x < 660.0;
  const Pack bounded = select(shows, x, 0.0), biased = rounder - bounded * 1.4426950408889634;
  const Pack n = rounder - biased,
             y = (n * 0.6931471803691238 - bounded) + n * 1.9082149292705877e-10;
  return select(shows, polynomial(EXP, y) * on_bits(biased, [](Bits b) { return b << 52; }), 0.0);
}

// exp(i(x − π shift)), for a shift that is a multiple of ¼.
MADBNO_INLINE Complex cis(const Pack& x, double shift) {
  constexpr double high = 52707178 / 0x1p24, middle = kPi - high, low = 1.2246467991473532e-16;
  // Adding this rounds to a whole number, and leaves that in the last bits.
  constexpr double rounder = 0x1.8p52;
  const Pack rounded = (x * (1 / kPi) - shift) + rounder, turns = (rounded - rounder) + shift;
  const Pack y = ((x - turns * high) - turns * middle) - turns * low;
  const Pack sign = on_bits(rounded, [](Bits b) { return b << 63 | 0x3FF0000000000000; });
  return {sign * polynomial(COS, y * y), sign * y * polynomial(SIN, y * y)};
}

// G, G′/r and G″ − G′/r; `inverse` is 1 / r².
template <class T>
struct Values {
  T value, slope, bend;
  Pack inverse;
};

// What a lossy G takes in place of a real k.
struct Loss {
  double k, wave, decay, angle;
};

// The second argument of G::at, as a copy that the compiler can keep in registers.
template <class G>
MADBNO_INLINE auto parameter_of(const Green& green) {
  if constexpr (std::is_invocable_v<decltype(&G::at), Pack, Loss>) {
    return Loss{green.k, green.wave, green.decay, green.angle};
  } else {
    return green.k;
  }
}

struct Laplace2 {
  using Value = Pack;
  static constexpr int dim = 2;
  static MADBNO_INLINE Values<Pack> at(const Pack& r2, double) {
    const Pack inverse = 1.0 / r2;
    return {log(r2, -0.25 / kPi), inverse * (-0.5 / kPi), inverse * (1 / kPi), inverse};
  }
};

struct Laplace3 {
  using Value = Pack;
  static constexpr int dim = 3;
  static MADBNO_INLINE Values<Pack> at(const Pack& r2, double) {
    const Pack y = rsqrt(r2), value = y * (0.25 / kPi), inverse = y * y;
    return {value, -(value * inverse), value * inverse * 3.0, inverse};
  }
};

// With `Nearby`, kr is known to be below BESSEL_SPLIT.
template <bool Nearby>
struct Helmholtz2 {
  using Value = Complex;
  static constexpr int dim = 2;
  static MADBNO_INLINE Values<Complex> at(const Pack& r2, double k) {
    constexpr double split = BESSEL_SPLIT * BESSEL_SPLIT;
    const Pack x2 = r2 * (k * k), inverse = 1.0 / r2, w = inverse * (1 / (k * k));
    // iH₀ / 4 and −iH₁ / 4x.
    const Pack u = x2 * (2 / split) - 1.0, logarithm = log(x2, 1 / kPi);
    const Pack j0 = polynomial(J0, u, 0.25), j1 = polynomial(J1, u, 0.25);
    Complex h0{polynomial(Y0, u, -0.25) - logarithm * j0, j0};
    Complex h1{logarithm * j1 + polynomial(Y1, u, 0.25) - w * (0.5 / kPi), -j1};
    if constexpr (!Nearby) {
      const Pack y = rsqrt(x2), x = x2 * y, yy = y * y;
      const Complex wave = cis(x, 0.25) * rsqrt(x);
      const Mask small = x2 < split;
      h0 = select(small, h0,
                  Complex{y * polynomial(Q0, yy, -0.25), polynomial(P0, yy, 0.25)} * wave);
      h1 = select(small, h1,
                  Complex{y * polynomial(P1, yy, -0.25), yy * polynomial(Q1, yy, -0.25)} * wave);
    }
    const Complex slope = h1 * (k * k);
    return {h0, slope, h0 * (-k * k) - slope * 2.0, inverse};
  }
};

struct Helmholtz3 {
  using Value = Complex;
  static constexpr int dim = 3;
  static MADBNO_INLINE Values<Complex> at(const Pack& r2, double k) {
    const Pack y = rsqrt(r2), inverse = y * y;
    const Complex value = cis(r2 * y * k, 0) * (y * (0.25 / kPi));
    const Complex slope = value * Complex{-inverse, y * k};
    return {value, slope, value * (-k * k) - slope * 3.0, inverse};
  }
};

// With `Nearby`, κr is known to be below MODIFIED_SPLIT.
template <bool Nearby>
struct Yukawa2 {
  using Value = Pack;
  static constexpr int dim = 2;
  static MADBNO_INLINE Values<Pack> at(const Pack& r2, double k) {
    const Pack x2 = r2 * (k * k), inverse = 1.0 / r2, half_log = log(x2, 0.5);
    // K₀ and K₁ / x.
    Pack k0 = polynomial(K0, x2) - half_log * polynomial(I0, x2);
    Pack k1 = polynomial(K1, x2) + half_log * polynomial(I1, x2) + inverse * (1 / (k * k));
    if constexpr (!Nearby) {
      const Pack y = rsqrt(x2), x = x2 * y, u = y * (2 * MODIFIED_SPLIT) - 1.0;
      const Pack scale = decay(x) * rsqrt(x);
      const Mask small = x2 < MODIFIED_SPLIT * MODIFIED_SPLIT;
      k0 = select(small, k0, scale * polynomial(K0_LARGE, u));
      k1 = select(small, k1, scale * y * polynomial(K1_LARGE, u));
    }
    const Pack value = k0 * (0.5 / kPi), slope = k1 * (-0.5 / kPi * k * k);
    return {value, slope, value * (k * k) - slope * 2.0, inverse};
  }
};

struct Yukawa3 {
  using Value = Pack;
  static constexpr int dim = 3;
  static MADBNO_INLINE Values<Pack> at(const Pack& r2, double k) {
    const Pack y = rsqrt(r2), value = decay(r2 * y * k) * (y * (0.25 / kPi));
    const Pack slope = -(value * y * (y + k));
    return {value, slope, value * (k * k) - slope * 3.0, y * y};
  }
};

// Horner's rule for real coefficients, highest first, at a complex z.
template <int N>
inline Complex polynomial(const double (&c)[N], const Complex& z) {
  Complex sum{z.re * c[0] + c[1], z.im * c[0]};
  for (int i = 2; i < N; ++i) sum = sum * z + c[i];
  return sum;
}

MADBNO_INLINE Complex operator/(const Complex& x, const Complex& y) {
  return x * Complex{y.re, -y.im} * (1.0 / (y.re * y.re + y.im * y.im));
}

// Yukawa's G for κ = −ik. With `Nearby`, |k| r is known to be below MODIFIED_SPLIT.
template <bool Nearby>
struct Lossy2 {
  using Value = Complex;
  static constexpr int dim = 2;
  static MADBNO_INLINE Values<Complex> at(const Pack& r2, const Loss& k) {
    const Complex square{k.decay * k.decay - k.wave * k.wave, -2 * k.decay * k.wave};
    const Pack x2 = r2 * (k.k * k.k), inverse = 1.0 / r2;
    const Complex z2 = square * r2, logarithm{log(x2, 0.5), k.angle};
    // K₀(z), and z K₁(z) / r².
    Complex k0 = polynomial(K0_SERIES, z2) - logarithm * polynomial(I0_SERIES, z2);
    Complex k1 = (polynomial(K1_SERIES, z2) + logarithm * polynomial(I1_SERIES, z2)) * square;
    k1.re += inverse;
    if constexpr (!Nearby) {
      const Pack y = rsqrt(r2), r = r2 * y;
      const Complex kappa{k.decay, -k.wave};
      const Complex u = Complex{k.decay, k.wave} * (y * (MODIFIED_SPLIT / (k.k * k.k)));
      const Complex wave = cis(r * k.wave, 0) * cis(-k.angle / 2, 0);
      const Complex scale = wave * (decay(r * k.decay) * rsqrt(r * k.k));
      const Mask small = x2 < MODIFIED_SPLIT * MODIFIED_SPLIT;
      k0 = select(small, k0, scale * (polynomial(K0_ABOVE, u) / polynomial(K0_BELOW, u)));
      k1 = select(small, k1,
                  scale * kappa * y * (polynomial(K1_ABOVE, u) / polynomial(K1_BELOW, u)));
    }
    const Complex value = k0 * (0.5 / kPi), slope = k1 * (-0.5 / kPi);
    return {value, slope, value * square - slope * 2.0, inverse};
  }
};

struct Lossy3 {
  using Value = Complex;
  static constexpr int dim = 3;
  static MADBNO_INLINE Values<Complex> at(const Pack& r2, const Loss& k) {
    const Complex square{k.decay * k.decay - k.wave * k.wave, -2 * k.decay * k.wave};
    const Pack y = rsqrt(r2), r = r2 * y;
    const Complex value = cis(r * k.wave, 0) * (decay(r * k.decay) * y * (0.25 / kPi));
    const Complex slope = value * Complex{-(y * (y + k.decay)), y * k.wave};
    return {value, slope, value * square - slope * 3.0, y * y};
  }
};

}  // namespace
}  // namespace madbno
