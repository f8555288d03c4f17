// The vector kernels for layers on triangles, which hot.cpp compiles for each instruction
// level. As in ../hot.hpp, this holds plain data only.
#pragma once

#include "../hot.hpp"

namespace madbno::elements {

constexpr int kDegree = 8;  // The highest of a density.
constexpr int kModes = (kDegree + 1) * (kDegree + 2) / 2;
constexpr int kTerms = 8;   // The most in a series.
constexpr int kOrder = 20;  // The most nodes along a ray, or along an axis of an outer rule.
constexpr int kGauss = 32;  // The most in any Gauss rule.
constexpr int kNodes = 96;  // The most in a panel's plain rule.
constexpr int kStep = 16;   // Rows of targets are padded to a multiple of this.

// The first terms of the part of G that is not smooth: Σ c[part][j] R^(2j − 1).
struct Series {
  int terms, parts;
  double c[2][kTerms];
};

// Gauss's rule on [0, 1].
struct Gauss {
  int order;
  double node[kGauss], weight[kGauss];
};

// Coefficients of modes in the monomials ξ₁ᵃ ξ₂ᵇ, which are ordered by a + b and then by b.
using Basis = double[kModes][kModes];

// The triangle c₀ + ξ₁ (c₁ − c₀) + ξ₂ (c₂ − c₀), with the modes up to a degree.
struct Triangle {
  int degree, modes;
  double corner[3][3], normal[3], gradient[2][3], twice_area, width;
  const Basis* basis;
  // From so many widths away the recurrences lose too many digits, and this rule takes over.
  double far;
  const Gauss* gauss;
  // Its least height runs from `foot` to `tip`, and cuts it into two needles. `on_needle` has the
  // modes in the monomials of each, times twice its area.
  double apex[2][3], foot[3], tip[3];
  Basis on_needle[2];
};

// Points as three rows of coordinates, whose padding is finite.
struct Targets {
  const double* x;
  int count, stride;
};

// The single layer, the double layer, and the single layer's derivative along each direction. Each
// has a row for every part and mode, as far apart as those of the targets.
struct Layered {
  const double (*direction)[3];
  int directions;
  double* rows;
};

// A panel's plain rule: its nodes, and at each node the weight of every mode for a unit area.
// The *frames* of the nodes are `step` apart, which is 0 on a flat panel. Each has the area × ∇ξ ×
// n for either ξ, of which the surface curl ∇u × n is made; and the normal times the stretch.
struct Rule {
  const double* nodes;
  const double (*weights)[kNodes];
  int count;
  const double* frames;
  int step;
};

// A triangle whose points are a polynomial of some `order` in ξ, with the modes up to a `degree`.
// Its quadrature is for `extra` degrees more, and for an error of exp(−digits).
struct Curved {
  int degree, modes, order;
  double terms[kModes][3], slopes[2][kModes][3], twice_area, length, extra, digits;
  const Basis* basis;
  const Gauss* rules;
};

// Targets with any rows of their frames; and with rows of ξ, if they lie on the triangle itself.
struct Sites {
  Targets x;
  const double *frames, *local;
};

// The integrals ∫ mode × channel dξ that are found on a curved triangle, by their number. With the
// normal N = ∂₁y × ∂₂y, the curls c₁ = −∂₂y and c₂ = ∂₁y, and the target's frame f and n, they are
//
//     G and ∇′G · N for values;  ∇G · n too for fluxes;  G fₐ · cᵦ and G n · N too for curls;
//     ∇G, ∇G × cᵦ and G N for gradients.
enum Channels { kOfValues = 2, kOfFluxes = 3, kOfCurls = 8, kOfGradients = 12 };
constexpr int kMostChannels = kOfGradients;

// Charges at a panel's nodes, or dipoles whose directions are `step` apart. The field of each row
// of weights is added to its row of `out`, and any imaginary part `imaginary` doubles further on.
struct Sources {
  const double *nodes, *direction, *weights;
  int count, rows, step;
  double* const* out;
  std::size_t imaginary;
};

// A block of the near field, which acts both ways between its outer panel and the inner one. Its
// rows are the outer panel's, and may be read up to a vector past their end.
struct Link {
  const void* entries;
  const double* x;
  double *y, share;
  int rows;
  bool is_single;
};

// Rows of floats or doubles that are `stride` apart, whose length is padded.
struct Stored {
  const void* entries;
  int height, length, stride;
  bool is_single;
};

struct Kernels {
  // The layers of a series in closed form, and by a plain rule less any node at the target.
  void (*exact)(const Series&, const Triangle&, const Targets&, const Layered&);
  void (*plain)(const Series&, const Triangle&, const Rule&, const Targets&, const Layered&);
  // The channels of a series along rays, or by any plain rule, in rows as those of `Layered`.
  void (*channels)(Channels, const Series&, const Curved&, const Rule*, const Sites&, double* rows);
  // From two rows of ξ to the rows of the points, and those of their frames.
  void (*mapped)(const Curved&, const double* local, int count, int stride, double* x,
                 double* frames);
  // The modes times weights, at points whose three rows are ξ₁, ξ₂ and the weight.
  void (*weighted_modes)(const Basis&, int degree, const Targets&, double* rows);
  // out[i][j] += factor × left[i] · right[j], for padded rows of `count` numbers.
  void (*products)(const double* left, int height, const double* right, int width, int count,
                   int stride, double factor, double (*out)[kModes]);
  // The fields of the whole G. A charge at the target gives the limit of G less 1 / 4πr.
  void (*fields)(const Green&, const Sources&, const Targets&);
  // out += Σ weights[i] × rows[i], for rows of `length` numbers that follow one another.
  void (*combine)(const double* weights, int count, const double* rows, int length, double* out);
  // Add the products of blocks with so many columns, for which the inner panel has x and y.
  void (*both_ways)(const Link*, int count, int columns, const double* x, double* y);
  // G, or G′ / r, from a point to a padded count of targets: the real parts, and any imaginary
  // ones.
  void (*radial)(const Green&, bool is_slope, const double y[3], const Targets&, double* out);
  // out[d][i] = row i · x[d], and y[d] += Σ factors[d][i] × row i, for densities `stride` apart.
  void (*dots)(const Stored&, const double* x, std::size_t stride, int densities, double* out);
  void (*sums)(const Stored&, const double* factors, int densities, double* y, std::size_t stride);
  // out[j][i] = in[i][j]. Both sizes are padded.
  void (*transpose)(const double* in, int height, int width, double* out);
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

}  // namespace madbno::elements
