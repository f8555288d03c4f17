// Between points and expansions: moments of sources, and values at targets. For hot.cpp only.
#pragma once

#include "hot.hpp"
#include "radial.hpp"
#include "simd.hpp"

namespace madbno {
namespace {

inline bool is_lossy(const Expansion& e) { return e.radial.turn[0] || e.radial.turn[1]; }

// The regular solutions at a pack of points, in the order of basis.hpp, and then any imaginary
// parts. The space after them is scratch.
inline void regular(const Expansion& e, int dim, const Rows& points, Index first, Index end,
                    Pack* out) {
  Pack x[3] = {0.0, 0.0, 0.0};
  for (int i = 0; i < dim; ++i) {
    const Pack given = load(points.data + i * points.stride + first, end - first, e.center[i]);
    x[i] = (given - e.center[i]) * e.inverse_width;
  }
  const Pack r2 = x[0] * x[0] + x[1] * x[1] + x[2] * x[2];
  const Complex step{x[0], x[1]};
  Complex power = step * 1.4142135623730951;
  out[0] = 1.0;
  for (int n = 1; n <= e.degree; ++n, power = power * step) {
    if (dim == 2) {
      out[2 * n - 1] = power.re;
      out[2 * n] = power.im;
      continue;
    }
    Pack *now = out + n * n, *last = out + (n - 1) * (n - 1), *before = out + (n - 2) * (n - 2);
    const double *along_z = e.along_z + n * n, *back = e.back + n * n;
    for (int j = 0; j < 2 * n - 3; ++j)
      now[j] = x[2] * along_z[j] * last[j] - r2 * back[j] * before[j];
    for (int j = n > 1 ? 2 * n - 3 : 0; j < 2 * n - 1; ++j) now[j] = x[2] * along_z[j] * last[j];
    now[2 * n - 1] = power.re * along_z[2 * n];
    now[2 * n] = power.im * along_z[2 * n];
  }
  if (!e.radial.top) return;
  if (is_lossy(e)) {
    Complex* g = reinterpret_cast<Complex*>(out + 2 * e.size);
    radial_factors(e.radial, Complex{e.radial.turn[0], e.radial.turn[1]} * r2, e.degree, g);
    for (int n = 0, c = 0; n <= e.degree; ++n) {
      for (const int stop = dim == 2 ? 2 * n + 1 : (n + 1) * (n + 1); c < stop; ++c)
        out[e.size + c] = out[c] * g[n].im, out[c] = out[c] * g[n].re;
    }
    return;
  }
  Pack* g = out + e.size;
  radial_factors(e.radial, r2, e.degree, g);
  for (int n = 0, c = 0; n <= e.degree; ++n) {
    for (const int stop = dim == 2 ? 2 * n + 1 : (n + 1) * (n + 1); c < stop; ++c)
      out[c] = out[c] * g[n];
  }
}

inline void gather(const Sum& sum, const Expansion& e, Range sources, int count, Rows moments,
                   double* scratch) {
  Vec* sums = reinterpret_cast<Vec*>(scratch);
  Pack* values = reinterpret_cast<Pack*>(sums + count * e.size);
  for (int c = 0; c < count * e.size; ++c) sums[c] = Vec{};
  for (Index s = sources.begin; s < sources.end; s += kPack) {
    regular(e, sum.green.dim, sum.sources, s, sources.end, values);
    for (int row = 0; row < count; ++row) {
      const Pack q = load(sum.densities.data + row * sum.densities.stride + s, sources.end - s, 0);
      Vec* line = sums + row * e.size;
      for (int c = 0; c < e.size; ++c) line[c] = line[c] + q.a * values[c].a + q.b * values[c].b;
      if (!is_lossy(e)) continue;
      // Rows are real and imaginary parts in turn.
      const Pack turned = row % 2 ? -q : q, *imaginary = values + e.size;
      Vec* other = sums + (row ^ 1) * e.size;
      for (int c = 0; c < e.size; ++c)
        other[c] = other[c] + turned.a * imaginary[c].a + turned.b * imaginary[c].b;
    }
  }
  for (int row = 0; row < count; ++row) {
    double* line = moments.data + row * moments.stride;
    for (int c = 0; c < e.size; c += kLanes) {
      Vec square[kLanes];
      for (int i = 0; i < kLanes; ++i)
        square[i] = c + i < e.size ? sums[row * e.size + c + i] : Vec{};
      transpose(square);
      for (int i = 1; i < kLanes; ++i) square[0] += square[i];
      vec_at(line + c) = square[0];
    }
  }
}

inline void evaluate(const Sum& sum, const Expansion& e, Range targets, int count,
                     Rows coefficients, double* scratch) {
  Pack* values = reinterpret_cast<Pack*>(scratch);
  for (Index t = targets.begin; t < targets.end; t += kPack) {
    regular(e, sum.green.dim, sum.targets, t, targets.end, values);
    for (int row = 0; row < count; ++row) {
      const double* line = coefficients.data + row * coefficients.stride;
      Pack even = 0.0, odd = 0.0;
      int c = e.size - 1;
      for (; c > 0; c -= 2) {
        even += values[c] * line[c];
        odd += values[c - 1] * line[c - 1];
      }
      Pack field = c ? even + odd : even + odd + values[0] * line[0];
      if (is_lossy(e)) {
        const double* other = coefficients.data + (row ^ 1) * coefficients.stride;
        Pack turned = 0.0;
        for (c = 0; c < e.size; ++c) turned += values[e.size + c] * other[c];
        field += row % 2 ? turned : -turned;
      }
      double* out = sum.results.data + row * sum.results.stride + t;
      for (Index i = 0; i < kPack && t + i < targets.end; ++i) out[i] += lane(field, i);
    }
  }
}

}  // namespace
}  // namespace madbno
