// The direct sum between neighbouring boxes. For hot.cpp only.
#pragma once

#include "green.hpp"
#include "hot.hpp"

namespace madbno {
namespace {

// Sources are copied into rows of this length, so that vectors run across the ends of boxes.
constexpr std::size_t kTile = 512 - 16;

// As in madbno/kernels/_pair.py: pairs closer than 1e-100 count as coincident.
constexpr double kCoincident = 1e-200;

MADBNO_INLINE void read(double* row, Pack& x) { x = load(row); }
MADBNO_INLINE void read(double* row, Complex& x) { x = {load(row), load(row + kTile)}; }
MADBNO_INLINE void add(const Rows& out, int row, Index t, const Pack& x) {
  out.data[row * out.stride + t] += total(x);
}
MADBNO_INLINE void add(const Rows& out, int row, Index t, const Complex& x) {
  add(out, 2 * row, t, x.re);
  add(out, 2 * row + 1, t, x.im);
}

// The tile holds rows of coordinates and then of densities, `count` long.
template <class G, bool Dipoles, bool Gradient>
void sum_tile(const Sum& sum, double* tile, std::size_t count, Range targets) {
  using Value = typename G::Value;
  constexpr int dim = G::dim, parts = sizeof(Value) / sizeof(Pack);
  const double k = sum.green.k;
  for (Index t = targets.begin; t < targets.end; ++t) {
    double x[dim];
    for (int i = 0; i < dim; ++i) x[i] = sum.targets.data[i * sum.targets.stride + t];
    Value potential{}, gradient[dim]{};
    for (double* y = tile; y < tile + count; y += kPack) {
      Pack d[dim];
      for (int i = 0; i < dim; ++i) d[i] = x[i] - load(y + i * kTile);
      Pack r2 = d[0] * d[0];
      for (int i = 1; i < dim; ++i) r2 += d[i] * d[i];
      const Mask apart = Pack(kCoincident) < r2;
      const auto g = G::at(r2, k);
      Value q, p[dim];
      read(y + dim * kTile, q);
      Value field = q * g.value, radial = q * g.slope;
      if constexpr (Dipoles) {
        Value along{};
        for (int i = 0; i < dim; ++i) {
          read(y + (dim + parts * (1 + i)) * kTile, p[i]);
          along = along + p[i] * d[i];
        }
        field = field - g.slope * along;
        radial = radial - g.bend * (along * g.inverse);
      }
      potential = potential + select(apart, field, Value{});
      for (int i = 0; Gradient && i < dim; ++i) {
        Value component = radial * d[i];
        if constexpr (Dipoles) component = component - g.slope * p[i];
        gradient[i] = gradient[i] + select(apart, component, Value{});
      }
    }
    add(sum.results, 0, t, potential);
    for (int i = 0; Gradient && i < dim; ++i) add(sum.results, 1 + i, t, gradient[i]);
  }
}

template <class G>
void sum_tile(const Sum& sum, double* tile, std::size_t count, Range targets) {
  const auto run = sum.dipoles
                       ? (sum.gradient ? sum_tile<G, true, true> : sum_tile<G, true, false>)
                       : (sum.gradient ? sum_tile<G, false, true> : sum_tile<G, false, false>);
  run(sum, tile, count, targets);
}

// A bound on the squared distance between a tile's sources and the targets, in the plane.
inline double furthest(const Sum& sum, const double* tile, std::size_t count, Range targets) {
  double r2 = 0;
  for (int i = 0; i < 2; ++i) {
    const double *y = tile + i * kTile, *x = sum.targets.data + i * sum.targets.stride;
    const double origin = x[targets.begin];
    double to_sources = 0, to_targets = 0;
    const auto widen = [origin](double& reach, double value) {
      const double distance = __builtin_fabs(value - origin);
      reach = distance > reach ? distance : reach;
    };
    for (std::size_t s = 0; s < count; ++s) widen(to_sources, y[s]);
    for (Index t = targets.begin; t < targets.end; ++t) widen(to_targets, x[t]);
    r2 += (to_sources + to_targets) * (to_sources + to_targets);
  }
  return r2;
}

inline void flush(const Sum& sum, int rows, double* tile, std::size_t count, Range targets) {
  const Green& green = sum.green;
  // Fill the last vector with empty copies of a source.
  for (; count % kPack; ++count) {
    for (int row = 0; row < rows; ++row)
      tile[row * kTile + count] = row < green.dim ? tile[row * kTile] : 0;
  }
  if (green.kind == Kind::laplace) {
    return green.dim == 2 ? sum_tile<Laplace2>(sum, tile, count, targets)
                          : sum_tile<Laplace3>(sum, tile, count, targets);
  }
  if (green.dim == 3) return sum_tile<Helmholtz3>(sum, tile, count, targets);
  if (green.k * green.k * furthest(sum, tile, count, targets) < BESSEL_SPLIT * BESSEL_SPLIT) {
    return sum_tile<Helmholtz2<true>>(sum, tile, count, targets);
  }
  sum_tile<Helmholtz2<false>>(sum, tile, count, targets);
}

inline void direct(const Sum& sum, const Range* sources, std::size_t ranges, Range targets,
                   double* tile) {
  const int dim = sum.green.dim, rows = dim + sum.green.parts * (sum.dipoles ? 1 + dim : 1);
  std::size_t filled = 0;
  for (const Range* range = sources; range < sources + ranges; ++range) {
    for (std::size_t next = range->begin; next < range->end;) {
      const std::size_t left = range->end - next,
                        count = left < kTile - filled ? left : kTile - filled;
      for (int row = 0; row < rows; ++row) {
        const double* from = row < dim ? sum.sources.data + row * sum.sources.stride
                                       : sum.densities.data + (row - dim) * sum.densities.stride;
        std::memcpy(tile + row * kTile + filled, from + next, count * sizeof(double));
      }
      next += count;
      if ((filled += count) == kTile) {
        flush(sum, rows, tile, filled, targets);
        filled = 0;
      }
    }
  }
  if (filled) flush(sum, rows, tile, filled, targets);
}

}  // namespace
}  // namespace madbno
