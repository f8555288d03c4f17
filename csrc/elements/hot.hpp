// The vector kernels for layers on flat panels, which hot.cpp compiles for each instruction level.
// As in ../hot.hpp, this holds plain data only.
#pragma once

#include "../hot.hpp"

namespace madbno::elements {

constexpr int kModes = 6;     // Polynomials up to the second degree.
constexpr int kNodes = 9;     // The most nodes in a panel's plain rule.
constexpr int kTargets = 64;  // The most targets in one call.

// The functionals factor × u + direction · ∇u at some points. The rows are padded to a multiple of
// 16 with finite numbers.
struct Targets {
  double x[3][kTargets], factor[kTargets], direction[3][kTargets];
  int count;
  bool has_directions;
};

// For each density of a panel, the real and any imaginary part at each target.
using Values = double[kModes][2][kTargets];

// A panel's nodes, and the weights of some densities at them.
struct Rule {
  const double* nodes;
  const double* weights[kModes];
  int count, densities;
};

// A convex polygon with coordinates ξ and η, which are 0 at its origin.
struct Polygon {
  int sides, densities;
  double origin[3], normal[3], gradient[2][3];
  double corner[4][3], tangent[4][3], outward[4][3], length[4];
  double fan[2];        // Twice the areas of the triangles 0 1 2 and 0 2 3.
  const double* basis;  // Each density's coefficients of 1, ξ, η, ξ², ξη and η².
  double thickness;     // A target that is this little on the wrong side is put on the right one.
};

struct Kernels {
  // The single layers by the plain rule, less any term whose node is the target.
  void (*plain)(const Green&, const Rule&, const Targets&, Values out);
  // The same in closed form. In the plane it is the limit from where side × normal points.
  void (*exact)(const Green&, const Polygon&, const Targets&, double side, Values out);
  // out[i] = Σ weights[n][i] × values[n][density][part][i] over the nodes n, for kTargets of them.
  void (*weigh)(const double (*weights)[kTargets], Values* values, int nodes, int density, int part,
                double* out);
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
