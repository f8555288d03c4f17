// The single layer of a quadratic density on a polygon, and its gradient. For hot.cpp only.
//
// Let ρ run from the target's foot in the plane, z be its height, and R² = ρ² + z². Where
// ∇F = ρ G and ∇H = ρ F in the plane, the divergence theorem gives
//
//     ∫ ρₐ G = ∮ νₐ F,    ∫ ρₐ ρᵦ G = ∮ ρₐ νᵦ F − δₐᵦ ∫ F.
//
// G is a power series Σ c_q R^q from q = −1 on. The integrals of R^q over the polygon, I_q, and
// along a side at the distance d, L_q, follow from
//
//     (q + 2) I_q = Σ d L_q + q z² I_{q−2},    (q + 3) L_{q+2} = [l R^{q+2}] + (q + 2)(d² + z²)
//     L_q.
#pragma once

#include "../green.hpp"
#include "hot.hpp"

namespace madbno::elements {
namespace {

// A target in the plane is put this far off it, which keeps the logarithms of the sides finite.
constexpr double kOffPlane = 1e-13;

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
MADBNO_INLINE Vector at(const double rows[3][kTargets], int i) {
  return {at(rows[0] + i), at(rows[1] + i), at(rows[2] + i)};
}
MADBNO_INLINE void store(double* row, const Pack& x) {
  vec_at(row) = x.a, vec_at(row + kLanes) = x.b;
}

// The angle of x + iy. Taylor's series is summed for a tangent of at most tan(π / 8).
inline Pack angle(const Pack& y, const Pack& x) {
  const Mask left = x < 0.0, below = y < 0.0;
  const Pack across = select(left, -x, x), up = select(below, -y, y);
  const Mask steep = across < up;
  const Pack low = select(steep, across, up), high = select(steep, up, across) + 1e-300;
  const Mask turned = high * 0.41421356237309503 < low;
  const Pack t = select(turned, low - high, low) / select(turned, low + high, high);
  const Pack square = t * t, fourth = square * square;
  Pack even = 0.0, odd = 0.0;
#pragma GCC unroll 10
  for (int n = 18; n >= 0; n -= 2) {
    even = even * fourth + 1.0 / (2 * n + 1), odd = odd * fourth + 1.0 / (2 * n + 3);
  }
  Pack found = t * (even - odd * square) + select(turned, kPi / 4, 0.0);
  found = select(steep, kPi / 2 - found, found);
  found = select(left, kPi - found, found);
  return select(below, -found, found);
}

// A polygon as seen from the targets. Side i runs from l = `from` to `to`, and from corner i on.
struct View {
  Pack z, solid_angle, foot[2], r[5], d[4], from[4], to[4], logarithm[4];
  double farthest;  // The largest R².
};

inline void look(const Polygon& p, const Vector& x, double side, View& v) {
  const Vector away{x.x - p.origin[0], x.y - p.origin[1], x.z - p.origin[2]};
  const Pack height = dot(away, p.normal), right = height * side;
  const Pack inner = select(right < kOffPlane, side * kOffPlane, height);
  v.z = select(right < -(p.thickness + kOffPlane), height, inner);
  v.foot[0] = dot(away, p.gradient[0]), v.foot[1] = dot(away, p.gradient[1]);
  const Pack lift = height - v.z, z2 = v.z * v.z;
  Vector to[4];
  Pack largest = 0.0;
  v.r[0] = 0.0;  // The compiler cannot know that a polygon has sides.
  for (int i = 0; i < p.sides; ++i) {
    to[i] = {lift * p.normal[0] + (p.corner[i][0] - away.x),
             lift * p.normal[1] + (p.corner[i][1] - away.y),
             lift * p.normal[2] + (p.corner[i][2] - away.z)};
    v.d[i] = dot(to[i], p.outward[i]), v.from[i] = dot(to[i], p.tangent[i]);
    const Pack r2 = v.d[i] * v.d[i] + v.from[i] * v.from[i] + z2;
    v.r[i] = r2 * rsqrt(r2);
    largest = select(largest < r2, r2, largest);
  }
  v.r[p.sides] = v.r[0];
  v.farthest = 0;
  for (int i = 0; i < kPack; ++i) {
    if (lane(largest, i) > v.farthest) v.farthest = lane(largest, i);
  }
  for (int i = 0; i < p.sides; ++i) {
    v.to[i] = dot(to[i + 1 < p.sides ? i + 1 : 0], p.tangent[i]);
    // R + l at the start and R − l at the end, in the forms that do not cancel.
    const Pack off2 = v.d[i] * v.d[i] + z2;
    const Pack first = select(v.from[i] < 0.0, off2 / (v.r[i] - v.from[i]), v.r[i] + v.from[i]);
    const Pack last = select(v.to[i] < 0.0, v.r[i + 1] - v.to[i], off2 / (v.r[i + 1] + v.to[i]));
    v.logarithm[i] = log(1.0 + 2 * p.length[i] / (first + last), 1);
  }
  // Van Oosterom and Strackee's formula. The half angles of two triangles add in a product.
  Complex half{1.0, 0.0};
  for (int i = 1; i + 1 < p.sides; ++i) {
    const Pack across = v.r[0] * (v.r[i] * v.r[i + 1] + dot(to[i], to[i + 1])) +
                        v.r[i] * dot(to[0], to[i + 1]) + v.r[i + 1] * dot(to[0], to[i]);
    half = half * Complex{across, v.z * p.fan[i - 1]};
  }
  // On the diagonal between those triangles both parts vanish, but the limit is known.
  Pack inset = v.d[0];
  for (int i = 1; i < p.sides; ++i) inset = select(v.d[i] < inset, v.d[i], inset);
  const Mask below = v.z < 0.0, on_it = select(below, -v.z, v.z) < inset * 1e-7;
  v.solid_angle = select(on_it, select(below, -2 * kPi, 2 * kPi), angle(half.im, half.re) * 2.0);
}

// Over the polygon: ∫ G, its derivative in z, and ∫ F. Along each side: ∫ G, ∫ F, [F], [l F], [H].
struct Integrals {
  Pack g, rise, f, side_g[4], side_f[4], ends_f[4], ends_lf[4], ends_h[4];
};

inline void clear(Integrals& sum, int sides) {
  sum.g = 0.0, sum.rise = 0.0, sum.f = 0.0;
  for (int i = 0; i < sides; ++i) {
    sum.side_g[i] = 0.0, sum.side_f[i] = 0.0;
    sum.ends_f[i] = 0.0, sum.ends_lf[i] = 0.0, sum.ends_h[i] = 0.0;
  }
}

// Add the real part of every second term from (c + i d) R^q on, where q is −1 or 0.
inline void add_series(const Green& green, const Polygon& p, const View& v, int q, double c,
                       double d, Integrals& sum) {
  // The square of the s in exp(sR).
  const double re = green.decay * green.decay - green.wave * green.wave,
               im = -2 * green.decay * green.wave;
  if (!c && !(d && im)) return;
  Pack line[4], power[5], area = 0.0;
  Pack lower = q ? -v.solid_angle : Pack(0.0);  // q z I_{q−2}
  for (int i = 0; i <= p.sides; ++i) power[i] = q ? v.r[i] : v.r[i] * v.r[i];
  for (int i = 0; i < p.sides; ++i) {
    line[i] = q ? v.logarithm[i] : Pack(p.length[i]);
    area += v.d[i] * line[i];
  }
  area += v.z * lower;  // (q + 2) I_q
  for (double size = 1; size > 1e-11; q += 2) {
    const double over = c / (q + 2), next = 1.0 / (q + 3);
    sum.g += area * over, sum.rise += lower * c;
    lower = v.z * area;
    area = v.z * lower;
    for (int i = 0; i < p.sides; ++i) {
      const Pack ends = v.to[i] * power[i + 1] - v.from[i] * power[i];
      sum.side_g[i] += line[i] * c;
      sum.ends_f[i] += (power[i + 1] - power[i]) * over, sum.ends_lf[i] += ends * over;
      line[i] = (ends + (v.d[i] * v.d[i] + v.z * v.z) * line[i] * (q + 2.0)) * next;
      sum.side_f[i] += line[i] * over;
      area += v.d[i] * line[i];
    }
    for (int i = 0; i <= p.sides; ++i) power[i] = power[i] * v.r[i] * v.r[i];
    for (int i = 0; i < p.sides; ++i) sum.ends_h[i] += (power[i + 1] - power[i]) * (over / (q + 4));
    sum.f += area * (over / (q + 4));
    const double ratio = next / (q + 2), later = (c * re - d * im) * ratio;
    d = (c * im + d * re) * ratio, c = later, size *= ratio * green.k * green.k * v.farthest;
    if (q > 200) break;  // The terms have overflowed, for a panel that is many wavelengths wide.
  }
}

// The functionals of the single layers of 1, ξ, η, ξ², ξη and η², as far as the densities need.
// Along the plane, a derivative is ∫ G ∇p − ∮ G p ν.
inline void moments(const Polygon& p, const View& v, const Integrals& s, const Pack& factor,
                    const Vector* direction, Pack m[kModes]) {
  const Pack up = direction ? dot(*direction, p.normal) : Pack(0.0), up_z = up * v.z;
  Pack leaving[4];
  m[0] = factor * s.g + up * s.rise;
  for (int i = 0; direction && i < p.sides; ++i) {
    leaving[i] = -dot(*direction, p.outward[i]);
    m[0] += leaving[i] * s.side_g[i];
  }
  if (p.densities == 1) return;

  // First about the foot. Entry 3 + a + b is that of the product of coordinates a and b.
  const bool is_quadratic = p.densities > 3;
  Pack plain[2] = {0.0, 0.0};
  for (int k = 1; k < kModes; ++k) m[k] = 0.0;
  for (int i = 0; i < p.sides; ++i) {
    const Pack f = factor * s.side_f[i] + up_z * s.side_g[i];
    const Pack h = factor * s.ends_h[i] + up_z * s.ends_f[i];
    double out[2], along[2];
    for (int a = 0; a < 2; ++a) {
      out[a] = dot(p.gradient[a], p.outward[i]), along[a] = dot(p.gradient[a], p.tangent[i]);
    }
    for (int a = 0; a < 2; ++a) {
      const Pack start = v.d[i] * out[a];
      m[1 + a] += f * out[a];
      for (int b = a; is_quadratic && b < 2; ++b)
        m[3 + a + b] += (start * f + h * along[a]) * out[b];
      if (!direction) continue;
      plain[a] += s.side_f[i] * out[a];
      const Pack first = leaving[i] * (start * s.side_g[i] + s.ends_f[i] * along[a]);
      m[1 + a] += first;
      if (!is_quadratic) continue;
      const Pack second =
          leaving[i] * (start * s.ends_f[i] + (s.ends_lf[i] - s.side_f[i]) * along[a]);
      for (int b = a; b < 2; ++b) m[3 + a + b] += first * v.d[i] * out[b] + second * along[b];
    }
  }
  Pack slope[2] = {0.0, 0.0};
  for (int a = 0; direction && a < 2; ++a) {
    slope[a] = dot(*direction, p.gradient[a]);
    m[1 + a] += slope[a] * s.g;
  }
  const Pack whole = factor * s.f + up_z * s.g;
  for (int a = 0; is_quadratic && a < 2; ++a) {
    for (int b = a; b < 2; ++b) {
      m[3 + a + b] += slope[a] * plain[b] + slope[b] * plain[a] -
                      whole * dot(p.gradient[a], p.gradient[b]) + v.foot[a] * m[1 + b] +
                      v.foot[b] * (m[1 + a] + v.foot[a] * m[0]);
    }
  }
  for (int a = 0; a < 2; ++a) m[1 + a] += v.foot[a] * m[0];
}

void exact(const Green& green, const Polygon& p, const Targets& targets, double side, Values out) {
  const double first = 0.25 / kPi, wave = first * green.wave, loss = first * green.decay;
  for (int i = 0; i < targets.count; i += kPack) {
    View view;
    look(p, at(targets.x, i), side, view);
    Vector direction;
    if (targets.has_directions) direction = at(targets.direction, i);
    for (int part = 0; part < green.parts; ++part) {
      Integrals sum;
      clear(sum, p.sides);
      // An imaginary part is the real part of −i times the series.
      add_series(green, p, view, -1, part ? 0 : first, part ? -first : 0, sum);
      add_series(green, p, view, 0, part ? wave : -loss, part ? loss : wave, sum);
      Pack m[kModes];
      moments(p, view, sum, at(targets.factor + i), targets.has_directions ? &direction : nullptr,
              m);
      for (int j = 0; j < p.densities; ++j) {
        Pack value = 0.0;
        for (int k = 0; k <= j; ++k) value += m[k] * p.basis[j * kModes + k];
        store(out[j][part] + i, value);
      }
    }
  }
}

}  // namespace
}  // namespace madbno::elements
