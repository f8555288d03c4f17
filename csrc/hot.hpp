// The interface of the vector kernels, which hot.cpp compiles once for each instruction level.
//
// It holds plain data only. An inline function shared between levels would be merged by the
// linker, which could then run AVX-512 code on a machine without it.
#pragma once

#include <cstddef>
#include <cstdint>

namespace madbno {

using Index = std::uint32_t;

enum class Kind { laplace, helmholtz, yukawa, lossy };

// A fundamental solution.
struct Green {
  Kind kind;
  int dim;
  double k;            // Or Yukawa's κ, or the modulus of a lossy k.
  int parts;           // 1 if it is real, 2 if complex.
  double closest = 0;  // If it decays, the distance of some close pair, whose term sets the scale.
  double wave = 0, decay = 0;  // G goes as exp((i wave − decay) r),
  double angle = 0;            // and this is the argument of decay − i wave.
};

// A table of rows, `stride` apart: coordinates, or the real and imaginary parts of quantities.
struct Rows {
  double* data;
  std::size_t stride;
};

struct Range {
  Index begin, end;
};

// One sum. The densities are the charge and then the dipole, and the results are the potential
// and then the gradient, each with a row for every part.
struct Sum {
  Green green;
  bool dipoles, gradient;
  Rows sources, targets, densities, results;
  bool charges = true;  // If not, their rows are zero.
};

// The fields of all sources at the targets from lo to hi. Either density may be null.
struct Pairs {
  int dim;
  bool is_split;  // Points are `dim` rows of anchors, followed by as many of offsets.
  bool gradient, is_summed;
  Rows sources, targets;
  const double *charges, *dipoles;
  double* out;  // By row, source and target. The rows are the potential and then its gradient.
  std::size_t row_stride, lo, hi;
};

// The recurrence for the radial factors gₙ(r²) of the regular solutions; see basis.hpp.
struct Radial {
  int top;                  // Where it starts, or 0 if every factor is 1.
  int terms;                // Of the power series that starts it.
  const double* series[2];  // In r², highest first, for g at top and top + 1.
  const double* keep;       // gₙ₋₁ = keep[n] gₙ − drop[n] r² gₙ₊₁
  const double* drop;
  double turn[2];  // For a lossy k, r² is first multiplied by k² / |k|². Otherwise this is 0.
};

// The regular solutions up to some degree about the centre of a box.
struct Expansion {
  int degree, size;
  Radial radial;
  const double* along_z;  // Recurrence of the 3D harmonic polynomials, by coefficient.
  const double* back;
  double center[3], inverse_width;
};

// out[rows[i]] = Σⱼ matrix(i, j) in[columns[j]]. The matrix is stored in bands of kBand rows,
// column by column and padded with zeros; if complex, the imaginary part's bands follow.
struct Block {
  const int* rows;
  const int* columns;
  int height, width;
  const double* matrix;
  bool is_complex;
};
constexpr int kBand = 4;

// The pair of coefficients of cos mφ and sin mφ, and the angle by which to turn it.
struct Turn {
  int first, second;
  double cos, sin;
};

// Turn the offset onto the axis, shift along the axis, and turn back.
struct Stage {
  const Block* blocks;
  int count;
};
struct Translation {
  int size_in, size_out;
  const Turn* turns;
  int turns_in, turns_out;
  Stage tilt, shift, untilt;
};

struct Move {
  Index from, to;
};

// Expansions are rows, one for each part of each box, padded to a multiple of this.
constexpr int kPadding = 8;

// Doubles of scratch space that the kernels need for each coefficient, and for a direct sum.
constexpr std::size_t kScratchPerCoefficient = 16 * 10, kScratchForDirect = 13 * 512;

// The most densities that share a direct sum, and its scratch space.
constexpr int kMostDensities = 18;
constexpr std::size_t kScratchForBatch = 164 * 512;

struct Kernels {
  const char* name;
  // Add the fields of the sources in some ranges at a range of targets. With an `echo`, the sum has
  // no dipoles and its sources are its targets: the targets' fields at those sources go there.
  void (*direct)(const Sum&, const Range* sources, std::size_t count, Range targets, Rows echo,
                 double* scratch);
  // The same with no echo for so many densities, whose rows and results follow one another.
  void (*direct_batch)(const Sum&, int batch, const Range* sources, std::size_t count,
                       Range targets, double* scratch);
  // moments[row] = Σ density[row] × the regular solutions, for `count` rows of densities.
  void (*gather)(const Sum&, const Expansion&, Range sources, int count, Rows moments,
                 double* scratch);
  // result[row] += Σ coefficients[row] × the regular solutions.
  void (*evaluate)(const Sum&, const Expansion&, Range targets, int count, Rows coefficients,
                   double* scratch);
  // Add the translation of each expansion `from` to the expansion `to`. No `to` may repeat.
  void (*translate)(const Translation&, int parts, const Move*, std::size_t count, Rows in,
                    Rows out, double* scratch);
  // G and dG/dr, as real and imaginary parts.
  void (*green)(const Green&, double r, double out[4]);
  void (*laplace_fields)(const Pairs&);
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

}  // namespace madbno
