// Householder's QR for real matrices, which hot.cpp compiles for each instruction level. LAPACK
// leaves most of a matrix of up to some hundred columns to its slowest routines.
// As in ../hot.hpp, this holds plain data only.
#pragma once

#include <cstddef>

namespace madbno::householder {

// Entry k of line i is data[i * stride + k].
struct Lines {
  double* data;
  int count, length, stride;
};

// Reflections are applied in blocks of this many.
constexpr int kBlock = 4;

// The most columns that are reflected together.
constexpr int kStrip = 16;

struct Kernels {
  // Overwrite the `columns` of A = Q R by those of R, and write the leading part of Q to `q`.
  // Column j of A is zero from its row j + `band` on. With m and k for its rows and the least of
  // its sizes, each rounded up to a block, the scratch has room for m kStrip + (m + kBlock) k.
  void (*qr)(Lines columns, int band, Lines q, double* scratch);
  // QR with column pivoting of the `rows`, as `decompose` defines it. It permutes the `order`,
  // leaves R on and above the diagonal, and returns the rank. With the columns rounded up to a
  // strip, the scratch has room for (rows + 2) (columns + 1).
  int (*pivoted)(Lines rows, const double* cutoffs, double rounding, int* order, double* scratch);
};

namespace baseline {
extern const Kernels kernels;
}
namespace avx2 {
extern const Kernels kernels;
}
namespace avx512 {
extern const Kernels kernels;
}

}  // namespace madbno::householder
