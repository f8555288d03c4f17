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

// The parts, one below the other.
inline Matrix<double> stacked(const std::vector<Strided>& parts, int columns) {
  int rows = 0;
  for (const Strided& part : parts) rows += part.rows;
  Matrix<double> whole(rows, columns);
  int first = 0;
  for (const Strided& part : parts) {
    for (int j = 0; j < columns; ++j) {
      for (int i = 0; i < part.rows; ++i) whole(first + i, j) = part(i, j);
    }
    first += part.rows;
  }
  return whole;
}

// Each row goes into this many rows of a sketch, with random signs.
constexpr int kCopies = 4;

// S times the stacked parts, for a sparse random S that keeps the lengths of vectors on average.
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
  Matrix<double> sketch(rows, columns);
  transpose(transposed, sketch);
  return sketch;
}

// The columns in the order of their pivots. The first `rank` are the skeleton.
struct Pivots {
  std::vector<int> order;
  int rank;
};

// QR with column pivoting, until no further column is as far as its cutoff from the span of those
// before it, nor `rounding` × the longest column. W is left to the right of R.
inline Pivots decompose(View<double> a, const std::vector<double>& cutoffs, double rounding) {
  Pivots found{std::vector<int>(a.columns), 0};
  std::iota(found.order.begin(), found.order.end(), 0);
  if (a.empty()) return found;
  const int most = std::min(a.rows, a.columns);
  const int step = 1;
  std::vector<double> norms(a.columns);
  for (int j = 0; j < a.columns; ++j) norms[j] = dnrm2(&a.rows, &a(0, j), &step);
  std::vector<double> exact_norms = norms;
  const double noise = rounding * *std::max_element(norms.begin(), norms.end());

  // Wide panels put more of the work into matrix products, but run further past the rank.
  const int panel = a.columns < 200 ? 8 : 32;
  std::vector<double> scales(most), work(panel), f(std::size_t(a.columns) * panel);
  for (int j = 0; j < most;) {
    const int left = a.columns - j;
    const int wanted = std::min(panel, most - j);
    int done;
    dlaqps(&a.rows, &left, &j, &wanted, &done, &a(0, j), &a.stride, &found.order[j], &scales[j],
           &norms[j], &exact_norms[j], work.data(), f.data(), &left);
    for (const int end = j + done; j < end; ++j) {
      if (std::abs(a(j, j)) > std::max(cutoffs[j], noise)) ++found.rank;
    }
    const double least = *std::min_element(&cutoffs[j - 1], cutoffs.data() + most);
    if (!(std::abs(a(j - 1, j - 1)) > std::max(least, noise))) break;
  }

  found.rank = std::max(found.rank, 1);
  const View<double> weights = a.block(0, found.rank, found.rank, a.columns - found.rank);
  const double one = 1;
  if (!weights.empty() && a(0, 0) != 0) {
    lapack<double>.trsm("L", "U", "N", "N", &weights.rows, &weights.columns, &one, a.data,
                        &a.stride, weights.data, &a.stride);
  }
  return found;
}

}  // namespace madbno
