// The layers of polynomials on a triangle, for kernels R^q with an odd q. For hot.cpp only.
//
// Let the target lie at the height z over the point with the barycentric coordinates λ, and let
// I(q, a, b) = ∫ ξ₁ᵃ ξ₂ᵇ R^q dξ. A, B and C are the same moments along the sides ξ₂ = 0, ξ₁ = 0 and
// ξ₁ + ξ₂ = 1. The divergence theorem gives
//
//     (a + b + q + 2) I(q, a, b) = λ₂ A + λ₁ B + λ₀ C + a λ₁ I(q, a − 1, b) + b λ₂ I(q, a, b − 1)
//                                  + q z² I(q − 2, a, b),
//     T₁ = ∫ ξ₁ᵃ ξ₂ᵇ ∂₁R^q dξ = C − B − a I(q, a − 1, b),    T₂ = C − A − b I(q, a, b − 1),
//     I(−3, a + 1, b) = λ₁ I(−3, a, b) − ∇ξ₁ · (∇ξ₁ T₁ + ∇ξ₂ T₂), with the T of q = −1,
//
// and z I(−3, 0, 0) is the solid angle. These lose the power a + b of the distance over the
// triangle's width. So for a distant target the triangle is two fans of segments, with Gauss's rule
// across each.
#pragma once

#include "segment.hpp"

namespace madbno::elements {
namespace {

constexpr int kKinds = 5;

// The angle of x + iy. Taylor's series is summed for a tangent of at most tan(π / 8).
inline Pack angle(const Pack& y, const Pack& x) {
  const Pack across = magnitude(x), up = magnitude(y);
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
  found = select(x < 0.0, kPi - found, found);
  return select(y < 0.0, -found, found);
}

// Call use(m, value) with each mode's combination of the monomials' values.
template <class Use>
MADBNO_INLINE void to_modes(const Basis& basis, int degree, const Pack* values, Use&& use) {
  for (int n = 0, m = 0; n <= degree; ++n) {
    for (const int end = m + n + 1; m < end; ++m) {
      Pack sum = values[0] * basis[m][0];
      for (int k = 1; k < end; ++k) sum += values[k] * basis[m][k];
      use(m, sum);
    }
  }
}

// One pack of targets, and where its results go.
struct View {
  Vector x;
  Pack z, lambda[3];
  double* rows;
  int stride;

  MADBNO_INLINE double* row(const Series& series, const Triangle& p, int kind, int part) const {
    return rows + (kind * series.parts + part) * p.modes * stride;
  }
};

// A `Degree` of 0 is the triangle's own, and any other lets the compiler unroll the loops.
template <int Degree>
void by_recurrence(const Series& series, const Triangle& p, const View& v, const Layered& out) {
  const int degree = Degree ? Degree : p.degree, modes = (degree + 1) * (degree + 2) / 2;
  const End ends[3] = {look(p.corner[0], v.x), look(p.corner[1], v.x), look(p.corner[2], v.x)};
  Moments sides[3];  // Each is opposite the corner of its number.
  const Pack height = magnitude(v.z);
  Complex half{1.0, 0.0};  // The half angles of the triangles from the foot to each side add up.
  for (int i = 0; i < 3; ++i) {
    const End &a = ends[i == 0], &b = ends[i == 2 ? 1 : 2];
    segment<false>(a, b, p, degree + 1, series.terms, sides[i]);
    half = half * Complex{sides[i].spread + height * (a.r + b.r), v.lambda[i] * p.twice_area};
  }
  Pack solid = angle(half.im, half.re);
  solid = select(solid < -1.0, solid + 2 * kPi, solid) * (2 / p.twice_area);
  const double* g[2] = {p.gradient[0], p.gradient[1]};
  const Pack g11 = v.z * dot(g[0], g[0]), g12 = v.z * dot(g[0], g[1]), g22 = v.z * dot(g[1], g[1]);

  for (int part = 0; part < series.parts; ++part) {
    // `rise` is −q z I(q − 2), which is the double layer.
    Pack I[kModes], C[kModes], rise[kModes], sums[4][kModes];
    rise[0] = select(v.z < 0.0, -solid, solid);
    for (int j = 0; j < series.terms; ++j) {
      const double q = 2 * j - 1, c = series.c[part][j] * p.twice_area;
      for (int n = 0; n <= degree; ++n) {
        for (int b = n; b >= 0; --b) {
          const int a = n - b, m = n * (n + 1) / 2 + b;
          C[m] = a ? C[m - n] - C[m + 1] : sides[0].of[j + 1][b];
          if (j) rise[m] = v.z * I[m] * -q;
          const Pack first = a ? I[m - n] * double(a) : sides[1].of[j + 1][b];
          const Pack second = b ? I[m - n - 1] * double(b) : sides[2].of[j + 1][a];
          I[m] = (v.lambda[0] * C[m] + v.lambda[1] * first + v.lambda[2] * second - v.z * rise[m]) *
                 (1 / (n + q + 2));
          const Pack t1 = C[m] - first, t2 = C[m] - second;
          const Pack found[4] = {I[m] * c, rise[m] * c, t1 * c, t2 * c};
          for (int k = 0; k < 4; ++k) sums[k][m] = j ? sums[k][m] + found[k] : found[k];
          if (j || n == degree) continue;
          rise[m + n + 1] = v.lambda[1] * rise[m] - (g11 * t1 + g12 * t2);
          if (!a) rise[m + n + 2] = v.lambda[2] * rise[m] - (g12 * t1 + g22 * t2);
        }
      }
    }
    for (int kind = 0; kind < 2 + out.directions; ++kind) {
      if (kind >= 2) {
        const double* d = out.direction[kind - 2];
        const double up = -dot(d, p.normal), along[2] = {-dot(d, g[0]), -dot(d, g[1])};
        for (int m = 0; m < modes; ++m) {
          I[m] = sums[1][m] * up + sums[2][m] * along[0] + sums[3][m] * along[1];
        }
      }
      double* row = v.row(series, p, kind, part);
      to_modes(*p.basis, degree, kind < 2 ? sums[kind] : I,
               [&](int m, const Pack& value) { store(row + m * v.stride, value); });
    }
  }
}

// Add the monomials of a needle, on the segment from its apex to the share s of its base.
inline void add_segment(const Series& series, int part, const Triangle& p, const View& v,
                        const Layered& out, const End& apex, int node, Pack sums[kKinds][kModes]) {
  const double s = p.gauss->node[node];
  double y[3], e[3];
  for (int a = 0; a < 3; ++a)
    y[a] = p.foot[a] + s * (p.tip[a] - p.foot[a]), e[a] = y[a] - apex.y[a];
  Moments line;
  segment<true>(apex, look(y, v.x), p, p.degree + 3, series.terms, line);
  Pack value[kMoments], slope[kMoments];  // The moments of G and of −G′ / R.
  for (int m = 1; m < p.degree + 3; ++m) {
    value[m] = 0.0, slope[m] = 0.0;
    for (int j = 0; j < series.terms; ++j) {
      value[m] += line.of[j + 1][m] * series.c[part][j];
      slope[m] += line.of[j][m] * (series.c[part][j] * (1 - 2 * j));
    }
  }
  double weights[kDegree + 1] = {p.gauss->weight[node]};
  for (int n = 0, m = 0; n <= p.degree; m += ++n) {
    for (int kind = 0; kind < 2 + out.directions; ++kind) {
      Pack found = kind ? v.z * slope[n + 1] : value[n + 1];
      if (kind >= 2) {
        const double* d = out.direction[kind - 2];
        found = dot(apex.to, d) * slope[n + 1] + slope[n + 2] * dot(e, d);
      }
      for (int b = 0; b <= n; ++b) sums[kind][m + b] += found * weights[b];
    }
    if (n < p.degree) weights[n + 1] = weights[n] * s;
    for (int b = 0; b <= n; ++b) weights[b] *= 1 - s;
  }
}

// It replaces the results of the targets that are marked.
inline void by_segments(const Series& series, const Triangle& p, const View& v, const Layered& out,
                        const Mask& is_far) {
  for (int part = 0; part < series.parts; ++part) {
    for (int needle = 0; needle < 2; ++needle) {
      Pack sums[kKinds][kModes];
      for (int kind = 0; kind < 2 + out.directions; ++kind) {
        for (int m = 0; m < p.modes; ++m) sums[kind][m] = 0.0;
      }
      const End apex = look(p.apex[needle], v.x);
      for (int n = 0; n < p.gauss->order; ++n) add_segment(series, part, p, v, out, apex, n, sums);
      for (int kind = 0; kind < 2 + out.directions; ++kind) {
        double* row = v.row(series, p, kind, part);
        to_modes(p.on_needle[needle], p.degree, sums[kind], [&](int m, const Pack& value) {
          const Pack old = at(row + m * v.stride);
          store(row + m * v.stride, select(is_far, needle ? old + value : value, old));
        });
      }
    }
  }
}

void exact(const Series& series, const Triangle& p, const Targets& targets, const Layered& out) {
  for (int i = 0; i < targets.count; i += kPack) {
    View v;
    v.x = at(targets, i), v.rows = out.rows + i, v.stride = targets.stride;
    const Vector away{v.x.x - p.corner[0][0], v.x.y - p.corner[0][1], v.x.z - p.corner[0][2]};
    v.z = dot(away, p.normal);
    v.lambda[1] = dot(away, p.gradient[0]), v.lambda[2] = dot(away, p.gradient[1]);
    v.lambda[0] = 1.0 - v.lambda[1] - v.lambda[2];
    const Pack in_plane = larger(magnitude(v.lambda[1]), magnitude(v.lambda[2]));
    const Mask is_far = Pack(p.far) < larger(in_plane, magnitude(v.z) * (1 / p.width));
    const int far = count(is_far);
    if (far < kPack) (p.degree == 2 ? by_recurrence<2> : by_recurrence<0>)(series, p, v, out);
    if (far) by_segments(series, p, v, out, is_far);
  }
}

}  // namespace
}  // namespace madbno::elements
