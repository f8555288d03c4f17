// The interpolative decomposition M[:, rest] ≈ M[:, skeleton] W, and the sketch that precedes it.
#pragma once

#include <cmath>
#include <cstdint>
#include <numeric>

#include "matrix.hpp"

namespace madbno {

// A real matrix with any strides, such as the real or the imaginary part of a complex one.
struct Strided {
  const double* data;
  int rows;
  std::ptrdiff_t down, across;

  double operator()(int i, int j) const { return data[i * down + j * across]; }
};

// The transpose of the parts, one below the other.
inline Matrix<double> stacked(const std::vector<Strided>& parts, int columns) {
  int rows = 0;
  for (const Strided& part : parts) rows += part.rows;
  Matrix<double> transposed(columns, rows);
  int first = 0;
  for (const Strided& part : parts) {
    for (int i = 0; i < part.rows; ++i) {
      for (int j = 0; j < columns; ++j) transposed(j, first + i) = part(i, j);
    }
    first += part.rows;
  }
  return transposed;
}

// Each row goes into this many rows of a sketch, with random signs.
constexpr int kCopies = 4;

// The transpose of S times the stacked parts, for a sparse random S that keeps the lengths of
// vectors on average.
inline Matrix<double> sketched(const std::vector<Strided>& parts, int columns, int rows) {
  Matrix<double> transposed(columns, rows);
  std::vector<double> row(columns);
  const double size = 1 / std::sqrt(double(kCopies));
  const std::uint32_t share = rows / kCopies;
  const int step = 1;
  for (std::size_t seed = 0; columns && seed < parts.size(); ++seed) {
    const Strided& part = parts[seed];
    std::uint64_t state = seed + 1;
    for (int i = 0; i < part.rows; ++i) {
      const double* entries = part.data + i * part.down;
      if (part.across != 1) {
        for (int j = 0; j < columns; ++j) row[j] = part(i, j);
        entries = row.data();
      }
      for (int copy = 0; copy < kCopies; ++copy) {
        // Knuth's linear congruential generator, of which only the high bits are good.
        state = state * 6364136223846793005u + 1442695040888963407u;
        const int into = copy * share + std::uint32_t(state >> 33) % share;
        const double weight = state >> 32 & 1 ? size : -size;
        daxpy(&columns, &weight, entries, &step, &transposed(0, into), &step);
      }
    }
  }
  return transposed;
}

// Beyond so many entries a matrix leaves the cache, and LAPACK's panels are the faster.
constexpr std::size_t kCached = 1 << 18;

// `decompose` by LAPACK, in panels of this many columns. It returns the rank.
constexpr int kPanel = 32;
inline int pivoted_in_panels(View<double> a, const std::vector<double>& cutoffs, double rounding,
                             int* order) {
  const int most = std::min(a.rows, a.columns);
  const int step = 1;
  std::vector<double> norms(a.columns);
  for (int j = 0; j < a.columns; ++j) norms[j] = dnrm2(&a.rows, &a(0, j), &step);
  std::vector<double> exact_norms = norms;
  const double noise = rounding * *std::max_element(norms.begin(), norms.end());

  std::vector<double> scales(most), work(kPanel), f(std::size_t(a.columns) * kPanel);
  int rank = 0;
  for (int j = 0; j < most;) {
    const int left = a.columns - j;
    const int wanted = std::min(kPanel, most - j);
    int done;
    dlaqps(&a.rows, &left, &j, &wanted, &done, &a(0, j), &a.stride, order + j, &scales[j],
           &norms[j], &exact_norms[j], work.data(), f.data(), &left);
    for (const int end = j + done; j < end; ++j) {
      if (std::abs(a(j, j)) > std::max(cutoffs[j], noise)) ++rank;
    }
    const double least = *std::min_element(&cutoffs[j - 1], cutoffs.data() + most);
    if (!(std::abs(a(j - 1, j - 1)) > std::max(least, noise))) break;
  }
  return rank;
}

// The columns in the order of their pivots, and the rows of R for the skeleton, which comes first.
// W is to the right of the triangle.
struct Pivots {
  std::vector<int> order;
  Matrix<double> r;
};

// QR with column pivoting of a matrix that comes transposed, until no further column is as far as
// its cutoff from the span of those before it, nor `rounding` × the longest column.
inline Pivots decompose(const Householder& kernels, View<double> transposed,
                        const std::vector<double>& cutoffs, double rounding) {
  const int rows = transposed.columns, count = transposed.rows;
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (transposed.empty()) return {order, Matrix<double>(0, count)};
  int rank;
  if (std::size_t(rows) * count <= kCached) {
    const auto scratch = buffer<double>((rows + 2) * (rounded_up(count, householder::kStrip) + 1));
    rank = kernels.pivoted(columns_of(transposed), cutoffs.data(), rounding, order.data(),
                           scratch.get());
  } else {
    Matrix<double> a(rows, count);
    transpose(transposed, a);
    rank = pivoted_in_panels(a, cutoffs, rounding, order.data());
    transpose(a.some_rows(0, std::max(rank, 1)), transposed);
  }

  rank = std::max(rank, 1);
  Matrix<double> r(rank, count);
  transpose(transposed.some_columns(0, rank), r);
  const View<double> weights = r.some_columns(rank, count - rank);
  const double one = 1;
  if (!weights.empty() && r(0, 0) != 0) {
    lapack<double>.trsm("L", "U", "N", "N", &weights.rows, &weights.columns, &one, r.data,
                        &r.stride, weights.data, &r.stride);
  }
  return {order, std::move(r)};
}

}  // namespace madbno
