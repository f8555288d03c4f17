// Vectors of doubles in the compiler's vector types. For hot.cpp only.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#define MADBNO_INLINE inline __attribute__((always_inline))

namespace madbno {
namespace {

constexpr int kLanes = MADBNO_LANES;
using Vec = double __attribute__((vector_size(8 * kLanes)));
using Bits = std::uint64_t __attribute__((vector_size(8 * kLanes)));
using Unaligned = double __attribute__((vector_size(8 * kLanes), aligned(8)));

// Two vectors in step. Their instructions alternate, which hides the latency of long formulas.
struct Pack {
  Vec a, b;
  Pack() = default;
  MADBNO_INLINE Pack(Vec first, Vec second) : a(first), b(second) {}
  // Spelled out, because GCC copies a whole struct through memory, in halves.
  MADBNO_INLINE Pack(const Pack& other) : a(other.a), b(other.b) {}
  MADBNO_INLINE void operator=(const Pack& other) { a = other.a, b = other.b; }
  MADBNO_INLINE Pack(double x) : a(x - Vec{}), b(a) {}
};
constexpr int kPack = 2 * kLanes;

MADBNO_INLINE Pack operator+(const Pack& x, const Pack& y) { return {x.a + y.a, x.b + y.b}; }
MADBNO_INLINE Pack operator-(const Pack& x, const Pack& y) { return {x.a - y.a, x.b - y.b}; }
MADBNO_INLINE Pack operator*(const Pack& x, const Pack& y) { return {x.a * y.a, x.b * y.b}; }
MADBNO_INLINE Pack operator/(const Pack& x, const Pack& y) { return {x.a / y.a, x.b / y.b}; }
MADBNO_INLINE Pack operator-(const Pack& x) { return {-x.a, -x.b}; }
MADBNO_INLINE void operator+=(Pack& x, const Pack& y) { x = x + y; }

MADBNO_INLINE Unaligned& vec_at(double* p) { return *reinterpret_cast<Unaligned*>(p); }
MADBNO_INLINE Pack load(double* p) { return {vec_at(p), vec_at(p + kLanes)}; }

// The first `count` values, and then `rest`.
MADBNO_INLINE Pack load(double* p, std::size_t count, double rest) {
  if (count >= kPack) return load(p);
  double values[kPack];
  for (std::size_t i = 0; i < kPack; ++i) values[i] = i < count ? p[i] : rest;
  return load(values);
}

MADBNO_INLINE double lane(const Pack& x, std::size_t i) {
  return i < kLanes ? x.a[i] : x.b[i - kLanes];
}

MADBNO_INLINE double total(const Pack& x) {
  const Vec both = x.a + x.b;
  double sum = both[0];
  for (int i = 1; i < kLanes; ++i) sum += both[i];
  return sum;
}

// A function of the bit patterns.
template <class F>
MADBNO_INLINE Pack on_bits(const Pack& x, F f) {
  return {Vec(f(Bits(x.a))), Vec(f(Bits(x.b)))};
}

struct Mask {
  Bits a, b;
};
MADBNO_INLINE Mask operator<(const Pack& x, const Pack& y) {
  return {Bits(x.a < y.a), Bits(x.b < y.b)};
}
MADBNO_INLINE Pack select(const Mask& m, const Pack& yes, const Pack& no) {
  return {Vec((m.a & Bits(yes.a)) | (~m.a & Bits(no.a))),
          Vec((m.b & Bits(yes.b)) | (~m.b & Bits(no.b)))};
}

// Exchange the off-diagonal blocks of size S in two rows.
template <int S, std::size_t... I>
MADBNO_INLINE void exchange(Vec& x, Vec& y, std::index_sequence<I...>) {
#if defined(__clang__)
  const Vec low = __builtin_shufflevector(x, y, (I & S ? kLanes + I - S : I)...);
  y = __builtin_shufflevector(x, y, (I & S ? kLanes + I : I + S)...);
#else
  const Vec low = __builtin_shuffle(x, y, Bits{(I & S ? kLanes + I - S : I)...});
  y = __builtin_shuffle(x, y, Bits{(I & S ? kLanes + I : I + S)...});
#endif
  x = low;
}

template <int S = 1>
MADBNO_INLINE void transpose(Vec* rows) {
  if constexpr (S < kLanes) {
#pragma GCC unroll 8
    for (int i = 0; i < kLanes; ++i) {
      if (!(i & S)) exchange<S>(rows[i], rows[i + S], std::make_index_sequence<kLanes>());
    }
    transpose<2 * S>(rows);
  }
}

struct Complex {
  Pack re, im;
};
MADBNO_INLINE Complex operator+(const Complex& x, const Complex& y) {
  return {x.re + y.re, x.im + y.im};
}
MADBNO_INLINE Complex operator+(const Complex& x, const Pack& y) { return {x.re + y, x.im}; }
MADBNO_INLINE Complex operator-(const Complex& x, const Complex& y) {
  return {x.re - y.re, x.im - y.im};
}
MADBNO_INLINE Complex operator*(const Complex& x, const Pack& y) { return {x.re * y, x.im * y}; }
MADBNO_INLINE Complex operator*(const Complex& x, const Complex& y) {
  return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}
MADBNO_INLINE Complex select(const Mask& m, const Complex& yes, const Complex& no) {
  return {select(m, yes.re, no.re), select(m, yes.im, no.im)};
}

}  // namespace
}  // namespace madbno
