// The direct sum between neighbouring boxes for several densities at once. For hot.cpp only.
//
// The kernel of a few targets is evaluated once, as a real matrix from the rows of a density to
// those of a result. Each result is then a scalar product, which no other density changes.
#pragma once

#include "direct.hpp"

namespace madbno {
namespace {

// Targets and densities whose products are summed together, in 12 registers.
constexpr int kTargetsAtOnce = 4, kDensitiesAtOnce = 3;

// The sources in a tile, which has their coordinates and then the rows of each density.
constexpr std::size_t kBatchTile = 208;

// Entry (i, j) of the matrix: its rows are `line` apart, and its columns a tile.
MADBNO_INLINE void put(double* matrix, std::size_t line, int i, int j, const Pack& x) {
  double* at = matrix + i * line + j * kBatchTile;
  vec_at(at) = x.a, vec_at(at + kLanes) = x.b;
}
MADBNO_INLINE void put(double* matrix, std::size_t line, int i, int j, const Complex& x) {
  put(matrix, line, 2 * i, 2 * j, x.re), put(matrix, line, 2 * i, 2 * j + 1, -x.im);
  put(matrix, line, 2 * i + 1, 2 * j, x.im), put(matrix, line, 2 * i + 1, 2 * j + 1, x.re);
}

template <class G, bool Dipoles, bool Gradient>
void fill_matrix(const Sum& sum, double* tile, std::size_t count, Index t, std::size_t line,
                 double* matrix) {
  using Value = typename G::Value;
  constexpr int dim = G::dim;
  double x[dim];
  for (int i = 0; i < dim; ++i) x[i] = sum.targets.data[i * sum.targets.stride + t];
  for (std::size_t s = 0; s < count; s += kPack, matrix += kPack) {
    Pack d[dim];
    for (int i = 0; i < dim; ++i) d[i] = x[i] - load(tile + i * kBatchTile + s);
    Pack r2 = d[0] * d[0];
    for (int i = 1; i < dim; ++i) r2 += d[i] * d[i];
    const Mask apart = Pack(kCoincident) < r2;
    const auto g = G::at(r2, parameter_of<G>(sum.green));
    put(matrix, line, 0, 0, select(apart, g.value, Value{}));
    const Value slope = select(apart, g.slope, Value{});
    for (int i = 0; i < dim; ++i) {
      if constexpr (Dipoles) put(matrix, line, 0, 1 + i, slope * -d[i]);
      if constexpr (Gradient) put(matrix, line, 1 + i, 0, slope * d[i]);
      for (int j = 0; Dipoles && Gradient && j < dim; ++j) {
        const Value entry = select(apart, g.bend * (-d[i] * d[j] * g.inverse), Value{});
        put(matrix, line, 1 + i, 1 + j, i == j ? entry - slope : entry);
      }
    }
  }
}

using FillMatrix = void (*)(const Sum&, double*, std::size_t, Index, std::size_t, double*);

template <class G>
struct MatrixOf {
  static FillMatrix choose(const Sum& sum) {
    if (sum.dipoles) return sum.gradient ? fill_matrix<G, true, true> : fill_matrix<G, true, false>;
    return sum.gradient ? fill_matrix<G, false, true> : fill_matrix<G, false, false>;
  }
};

// found[i][b] is the product of a row of target i's matrix with density b.
template <int Densities>
MADBNO_INLINE void products(double* const* lines, double* const* densities, int first_row, int rows,
                            std::size_t count, double found[kTargetsAtOnce][kDensitiesAtOnce]) {
  Vec sums[kTargetsAtOnce][Densities] = {};
  for (std::size_t first = first_row * kBatchTile; first < rows * kBatchTile; first += kBatchTile) {
    for (std::size_t s = first; s < first + count; s += kLanes) {
      Vec q[Densities];
#pragma GCC unroll 4
      for (int b = 0; b < Densities; ++b) q[b] = vec_at(densities[b] + s);
#pragma GCC unroll 4
      for (int i = 0; i < kTargetsAtOnce; ++i) {
        const Vec g = vec_at(lines[i] + s);
#pragma GCC unroll 4
        for (int b = 0; b < Densities; ++b) sums[i][b] += g * q[b];
      }
    }
  }
#pragma GCC unroll 4
  for (int b = 0; b < Densities; ++b) {
#pragma GCC unroll 2
    for (int first = 0; first < kTargetsAtOnce; first += kLanes) {
      Vec square[kLanes];
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) square[i] = i < kTargetsAtOnce ? sums[first + i][b] : Vec{};
      transpose(square);
#pragma GCC unroll 8
      for (int i = 1; i < kLanes; ++i) square[0] += square[i];
      for (int i = 0; i < kLanes && i < kTargetsAtOnce; ++i) found[first + i][b] = square[0][i];
    }
  }
}

inline void sum_batch_tile(const Sum& sum, int batch, double* tile, std::size_t count,
                           Range targets) {
  const int dim = sum.green.dim, parts = sum.green.parts;
  const int rows = parts * (sum.dipoles ? 1 + dim : 1);
  const int first_row = sum.charges ? 0 : parts;
  const int results = parts * (sum.gradient ? 1 + dim : 1);
  const std::size_t line = rows * kBatchTile;
  double *first_density = tile + dim * kBatchTile, *matrices = first_density + batch * line;
  const FillMatrix fill = kernel_for<MatrixOf>(sum, tile, kBatchTile, count, targets);
  for (Index t = targets.begin; t < targets.end; t += kTargetsAtOnce) {
    const int height = targets.end - t < kTargetsAtOnce ? targets.end - t : kTargetsAtOnce;
    for (int i = 0; i < height; ++i)
      fill(sum, tile, count, t + i, line, matrices + i * results * line);
    for (int row = 0; row < results; ++row) {
      // Spare places repeat the first target or density.
      double *lines[kTargetsAtOnce], *densities[kDensitiesAtOnce];
      for (int i = 0; i < kTargetsAtOnce; ++i) {
        lines[i] = matrices + ((i < height ? i : 0) * results + row) * line;
      }
      for (int first = 0; first < batch; first += kDensitiesAtOnce) {
        for (int b = 0; b < kDensitiesAtOnce; ++b) {
          densities[b] = first_density + (first + b < batch ? first + b : 0) * line;
        }
        double found[kTargetsAtOnce][kDensitiesAtOnce];
        if (batch - first == 1) {
          products<1>(lines, densities, first_row, rows, count, found);
        } else {
          products<kDensitiesAtOnce>(lines, densities, first_row, rows, count, found);
        }
        for (int b = 0; b < kDensitiesAtOnce && first + b < batch; ++b) {
          double* out = sum.results.data + ((first + b) * results + row) * sum.results.stride + t;
          for (int i = 0; i < height; ++i) out[i] += found[i][b];
        }
      }
    }
  }
}

inline void direct_batch(const Sum& sum, int batch, const Range* sources, std::size_t ranges,
                         Range targets, double* tile) {
  const int dim = sum.green.dim, rows = dim + batch * sum.green.parts * (sum.dipoles ? 1 + dim : 1);
  in_tiles<kBatchTile>(sum, rows, sources, ranges, tile, [&](std::size_t, std::size_t padded) {
    sum_batch_tile(sum, batch, tile, padded, targets);
  });
}

static_assert((3 + 8 * kMostDensities + kTargetsAtOnce * 8 * 8) * kBatchTile <= kScratchForBatch);

}  // namespace
}  // namespace madbno
