// The direct sum between neighbouring boxes. For hot.cpp only.
#pragma once

#include "green.hpp"
#include "hot.hpp"

namespace madbno {
namespace {

// Sources are copied into rows of this length, so that vectors run across the ends of boxes.
constexpr std::size_t kTile = 512 - 16;

// As in madbno/summation/_pair.py: pairs closer than 1e-100 count as coincident.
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

MADBNO_INLINE void read(const Rows& rows, Index t, Pack& x) { x = rows.data[t]; }
MADBNO_INLINE void read(const Rows& rows, Index t, Complex& x) {
  x = {rows.data[t], rows.data[rows.stride + t]};
}
MADBNO_INLINE void add(double* row, const Pack& x) {
  vec_at(row) += x.a, vec_at(row + kLanes) += x.b;
}
MADBNO_INLINE void add(double* row, const Complex& x) { add(row, x.re), add(row + kTile, x.im); }

enum class Terms { charges, dipoles, mutual };

// The tile holds rows of coordinates, of densities and of any echo, `count` long.
template <class G, Terms Which, bool Gradient>
void sum_terms(const Sum& sum, double* tile, std::size_t count, Range targets) {
  using Value = typename G::Value;
  constexpr int dim = G::dim, parts = sizeof(Value) / sizeof(Pack);
  const auto k = parameter_of<G>(sum.green);
  for (Index t = targets.begin; t < targets.end; ++t) {
    double x[dim];
    for (int i = 0; i < dim; ++i) x[i] = sum.targets.data[i * sum.targets.stride + t];
    Value potential{}, gradient[dim]{}, own{};
    if constexpr (Which == Terms::mutual) read(sum.densities, t, own);
    for (double* y = tile; y < tile + count; y += kPack) {
      Pack d[dim];
      for (int i = 0; i < dim; ++i) d[i] = x[i] - load(y + i * kTile);
      Pack r2 = d[0] * d[0];
      for (int i = 1; i < dim; ++i) r2 += d[i] * d[i];
      const Mask apart = Pack(kCoincident) < r2;
      const auto g = G::at(r2, k);
      const Value value = select(apart, g.value, Value{}), slope = select(apart, g.slope, Value{});
      Value q, p[dim];
      read(y + dim * kTile, q);
      potential = potential + q * value;
      Value radial = q * slope;
      if constexpr (Which == Terms::dipoles) {
        Value along{};
        for (int i = 0; i < dim; ++i) {
          read(y + (dim + parts * (1 + i)) * kTile, p[i]);
          along = along + p[i] * d[i];
        }
        potential = potential - slope * along;
        radial = radial - select(apart, g.bend * (along * g.inverse), Value{});
      }
      for (int i = 0; Gradient && i < dim; ++i) {
        gradient[i] = gradient[i] + radial * d[i];
        if constexpr (Which == Terms::dipoles) gradient[i] = gradient[i] - slope * p[i];
      }
      if constexpr (Which == Terms::mutual) {
        add(y + (dim + parts) * kTile, own * value);
        for (int i = 0; Gradient && i < dim; ++i)
          add(y + (dim + parts * (2 + i)) * kTile, own * slope * -d[i]);
      }
    }
    add(sum.results, 0, t, potential);
    for (int i = 0; Gradient && i < dim; ++i) add(sum.results, 1 + i, t, gradient[i]);
  }
}

template <class G, Terms Which>
constexpr auto with_gradient(bool gradient) {
  return gradient ? sum_terms<G, Which, true> : sum_terms<G, Which, false>;
}

using SumTerms = void (*)(const Sum&, double*, std::size_t, Range);

template <class G>
struct OneWay {
  static SumTerms choose(const Sum& sum) {
    return sum.dipoles ? with_gradient<G, Terms::dipoles>(sum.gradient)
                       : with_gradient<G, Terms::charges>(sum.gradient);
  }
};

template <class G>
struct BothWays {
  static SumTerms choose(const Sum& sum) { return with_gradient<G, Terms::mutual>(sum.gradient); }
};

// A bound on the squared distance between a tile's sources and the targets, in the plane.
inline double furthest(const Sum& sum, const double* tile, std::size_t length, std::size_t count,
                       Range targets) {
  double r2 = 0;
  for (int i = 0; i < 2; ++i) {
    const double *y = tile + i * length, *x = sum.targets.data + i * sum.targets.stride;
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

// What Of<G> chooses, for the G that serves a tile whose rows have this length.
template <template <class> class Of>
auto kernel_for(const Sum& sum, const double* tile, std::size_t length, std::size_t count,
                Range targets) {
  const Green& green = sum.green;
  if (green.kind == Kind::laplace) {
    return green.dim == 2 ? Of<Laplace2>::choose(sum) : Of<Laplace3>::choose(sum);
  }
  const bool decays = green.kind == Kind::yukawa, is_lossy = green.kind == Kind::lossy;
  if (green.dim == 3 && is_lossy) return Of<Lossy3>::choose(sum);
  if (green.dim == 3) return decays ? Of<Yukawa3>::choose(sum) : Of<Helmholtz3>::choose(sum);
  const double phase2 = green.k * green.k * furthest(sum, tile, length, count, targets);
  if (is_lossy) {
    return phase2 < MODIFIED_SPLIT * MODIFIED_SPLIT ? Of<Lossy2<true>>::choose(sum)
                                                    : Of<Lossy2<false>>::choose(sum);
  }
  if (decays) {
    return phase2 < MODIFIED_SPLIT * MODIFIED_SPLIT ? Of<Yukawa2<true>>::choose(sum)
                                                    : Of<Yukawa2<false>>::choose(sum);
  }
  return phase2 < BESSEL_SPLIT * BESSEL_SPLIT ? Of<Helmholtz2<true>>::choose(sum)
                                              : Of<Helmholtz2<false>>::choose(sum);
}

// Copy so many rows of the sources into the tile, and call flush(count, padded count) whenever it
// is full. The last vector is filled with empty copies of a source.
template <std::size_t Length, class Flush>
void in_tiles(const Sum& sum, int rows, const Range* sources, std::size_t ranges, double* tile,
              Flush flush) {
  const int dim = sum.green.dim;
  std::size_t filled = 0;
  for (const Range* range = sources; range < sources + ranges; ++range) {
    for (std::size_t next = range->begin; next < range->end;) {
      const std::size_t left = range->end - next,
                        count = left < Length - filled ? left : Length - filled;
      for (int row = 0; row < rows; ++row) {
        const double* from = row < dim ? sum.sources.data + row * sum.sources.stride
                                       : sum.densities.data + (row - dim) * sum.densities.stride;
        std::memcpy(tile + row * Length + filled, from + next, count * sizeof(double));
      }
      next += count;
      if ((filled += count) == Length) flush(Length, Length), filled = 0;
    }
  }
  std::size_t padded = filled;
  for (; padded % kPack; ++padded) {
    for (int row = 0; row < rows; ++row)
      tile[row * Length + padded] = row < dim ? tile[row * Length] : 0;
  }
  if (filled) flush(filled, padded);
}

inline void direct(const Sum& sum, const Range* sources, std::size_t ranges, Range targets,
                   Rows echo, double* tile) {
  const int dim = sum.green.dim, rows = dim + sum.green.parts * (sum.dipoles ? 1 + dim : 1);
  const int echoes = echo.data ? sum.green.parts * (sum.gradient ? 1 + dim : 1) : 0;
  double* heard = tile + rows * kTile;
  in_tiles<kTile>(sum, rows, sources, ranges, tile, [&](std::size_t count, std::size_t padded) {
    for (int row = 0; row < echoes; ++row)
      std::memset(heard + row * kTile, 0, padded * sizeof(double));
    const SumTerms run = echoes ? kernel_for<BothWays>(sum, tile, kTile, padded, targets)
                                : kernel_for<OneWay>(sum, tile, kTile, padded, targets);
    run(sum, tile, padded, targets);
    for (int row = 0; row < echoes; ++row)
      std::memcpy(echo.data + row * echo.stride, heard + row * kTile, count * sizeof(double));
    if (echoes) echo.data += count;
  });
}

}  // namespace
}  // namespace madbno
