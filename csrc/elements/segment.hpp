// The moments J(q, m) = ∫₀¹ tᵐ R^q dt along a segment of length L. For hot.cpp only.
//
// With R² = L² (t − t₀)² + δ², and R₀ and R₁ at the ends,
//
//     m J(−1, m) = [tᵐ⁻¹ R] / L² + (2m − 1) t₀ J(−1, m − 1) − (m − 1) J(−1, m − 2) R₀² / L²,
//     J(−3, m + 1) = t₀ J(−3, m) + (m J(−1, m − 1) − [tᵐ / R]) / L²,
//     (m + q + 1) J(q, m) = [tᵐ (t − t₀) R^q] + m t₀ J(q, m − 1) + q δ² J(q − 2, m).
//
// These lose the power m of the distance over L, so a distant target gets Gauss's rule.
#pragma once

#include "../green.hpp"
#include "hot.hpp"

namespace madbno::elements {
namespace {

constexpr int kMoments = kDegree + 3;

struct Vector {
  Pack x, y, z;
};
MADBNO_INLINE Pack dot(const Vector& a, const double b[3]) {
  return a.x * b[0] + a.y * b[1] + a.z * b[2];
}
MADBNO_INLINE Pack dot(const Vector& a, const Vector& b) {
  return a.x * b.x + a.y * b.y + a.z * b.z;
}
MADBNO_INLINE double dot(const double a[3], const double b[3]) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}
MADBNO_INLINE Pack at(const double* row) { return load(const_cast<double*>(row)); }
MADBNO_INLINE Vector at(const Targets& targets, int i) {
  const double* x = targets.x + i;
  return {at(x), at(x + targets.stride), at(x + 2 * targets.stride)};
}
MADBNO_INLINE void store(double* row, const Pack& x) {
  vec_at(row) = x.a, vec_at(row + kLanes) = x.b;
}
MADBNO_INLINE Pack magnitude(const Pack& x) {
  return on_bits(x, [](Bits b) { return b << 1 >> 1; });
}
MADBNO_INLINE Pack larger(const Pack& x, const Pack& y) { return select(x < y, y, x); }

// The number of lanes that are set.
MADBNO_INLINE int count(const Mask& mask) { return int(total(select(mask, 1.0, 0.0))); }

// A point as the targets see it.
struct End {
  const double* y;
  Vector to;
  Pack r, inverse;
};
MADBNO_INLINE End look(const double y[3], const Vector& x) {
  const Vector to{y[0] - x.x, y[1] - x.y, y[2] - x.z};
  const Pack r2 = dot(to, to) + 1e-100, inverse = rsqrt(r2);
  return {y, to, r2 * inverse, inverse};
}

struct Moments {
  Pack of[kTerms + 1][kMoments];  // Row j is for q = 2j − 3.
  Pack spread;                    // R₀ R₁ (1 + the cosine of the angle between the ends).
};

inline void by_gauss(const End& a, const double e[3], const Gauss& gauss, const Mask& is_far,
                     int moments, int first, int terms, Moments& out) {
  Pack sums[kTerms + 1][kMoments];
  for (int j = first; j <= terms; ++j) {
    for (int m = 0; m < moments; ++m) sums[j][m] = 0.0;
  }
  for (int n = 0; n < gauss.order; ++n) {
    const double t = gauss.node[n];
    const Vector to{a.to.x + t * e[0], a.to.y + t * e[1], a.to.z + t * e[2]};
    const Pack r2 = dot(to, to) + 1e-100, inverse = rsqrt(r2);
    Pack power = first ? inverse : inverse * inverse * inverse;
    for (int j = first; j <= terms; ++j, power = power * r2) {
      double weight = gauss.weight[n];
      for (int m = 0; m < moments; ++m, weight *= t) sums[j][m] += power * weight;
    }
  }
  for (int j = first; j <= terms; ++j) {
    for (int m = 0; m < moments; ++m) out.of[j][m] = select(is_far, sums[j][m], out.of[j][m]);
  }
}

// Row 0 is left out unless it is asked for.
template <bool WithCube>
MADBNO_INLINE void segment(const End& a, const End& b, const Triangle& p, int moments, int terms,
                           Moments& out) {
  const double e[3] = {b.y[0] - a.y[0], b.y[1] - a.y[1], b.y[2] - a.y[2]};
  const double square = dot(e, e) + 1e-100, over = 1 / square, length = __builtin_sqrt(square);
  const Vector across{a.to.y * e[2] - a.to.z * e[1], a.to.z * e[0] - a.to.x * e[2],
                      a.to.x * e[1] - a.to.y * e[0]};
  const Pack off = dot(across, across), t0 = dot(a.to, e) * -over;
  const Pack both = a.r * b.r, inner = dot(a.to, b.to);
  out.spread = select(inner < 0.0, off / (both - inner), both + inner) + 1e-100;
  const Pack reciprocal = 1.0 / out.spread, start = a.r * a.r * over;

  Pack* J = out.of[1];
  J[0] = log(1.0 + (a.r + b.r + length) * length * reciprocal, 1 / length);
  J[1] = (b.r - a.r) * over + t0 * J[0];
  for (int m = 2; m < moments; ++m) {
    J[m] = b.r * (over / m) + t0 * J[m - 1] * (2 - 1.0 / m) - start * J[m - 2] * (1 - 1.0 / m);
  }
  if constexpr (WithCube) {
    Pack* cube = out.of[0];
    cube[0] = (a.inverse + b.inverse) * reciprocal;
    cube[1] = t0 * cube[0] + (a.inverse - b.inverse) * over;
    for (int m = 1; m + 1 < moments; ++m) {
      cube[m + 1] = t0 * cube[m] + (J[m - 1] * double(m) - b.inverse) * over;
    }
  }
  Pack first = a.r * t0, last = b.r * (1.0 - t0);
  for (int j = 2; j <= terms; ++j) {
    const double q = 2 * j - 3;
    const Pack lift = off * (over * q);
    Pack before = first;
    for (int m = 0; m < moments; ++m) {
      out.of[j][m] = (last + before + lift * out.of[j - 1][m]) * (1 / (m + q + 1));
      before = t0 * out.of[j][m] * (m + 1.0);
    }
    first = first * a.r * a.r, last = last * b.r * b.r;
  }
  const Mask is_far = Pack(p.far * p.far * square) < both;
  if (count(is_far)) by_gauss(a, e, *p.gauss, is_far, moments, !WithCube, terms, out);
}

}  // namespace
}  // namespace madbno::elements
