// Single and double layers on triangles: their geometry, their modes and their plain rules.
#pragma once

#include <array>
#include <complex>
#include <utility>
#include <vector>

#include "balls.hpp"
#include "hot.hpp"

namespace madbno::elements {

inline double dot(const double* a, const double* b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}
inline void cross(const double* a, const double* b, double* out) {
  for (int i = 0; i < 3; ++i)
    out[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
}
inline double distance(const double* a, const double* b) {
  const double d[3] = {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
  return std::sqrt(dot(d, d));
}
inline int padded(int count) { return (count + kStep - 1) / kStep * kStep; }
inline int modes_up_to(int degree) { return (degree + 1) * (degree + 2) / 2; }

const Gauss& gauss(int order);

// The two densities of a panel: q, whose layer is S q, and u, whose layer is −D u.
enum Density { kFlux, kValue };

// The monomials of a curved panel's bulge: all of them, and those of a lower `order` that are close
// enough for pairs. The size of each further degree is `bend` times that of the last.
struct Bulge {
  double terms[2][kModes][3], bend;
  int order[2];
};

// Its measures are those of the skeleton, apart from the centre and the radius. On a curved panel,
// the modes of q are those of q times the stretch.
struct Panel {
  double corner[3][3], normal[3], center[3], area, width, length, radius;
  int degree;    // Of u.
  int modes[2];  // By density.
  int rule;
  Int first, first_node, first_frame;
  int bulge;  // Its number, or −1.

  Int first_of(int density) const { return first + density * modes[kFlux]; }
  // The area × ∇ξ × n, for either ξ. The surface curl of u is ∇u × n.
  void curl(int axis, double out[3]) const {
    for (int a = 0; a < 3; ++a) out[a] = (axis - 0.5) * (corner[2 - axis][a] - corner[0][a]);
  }
};

// The nodes of a rule on the reference triangle, and each mode times its weights.
struct PlainRule {
  int count;
  double local[kNodes][2], weights[kModes][kNodes];
};

struct Tables {
  Basis basis;
  Basis slopes[2];  // ∂/∂ξ of mode m is Σ slopes[axis][m][k] × mode k.
  std::vector<PlainRule> rules;

  void add_rule(const double* local, const double* weights, int count);
};

class Layers {
 public:
  // `shapes` has a row for each panel: the degree of u, the modes of q, and its rule, and
  // its bulge.
  Layers(const Green&, const Kernels&, const Tables&, const double* corners, const Int* shapes,
         Int count, std::vector<Bulge> bulges);

  void prepare(const Panel&, double accuracy, bool is_for_pairs, Curved& out) const;
  void prepare(Int panel, Triangle& out) const;
  Rule rule(const Panel&) const;
  // The terms that the plain rule of the larger panel would not integrate to that accuracy.
  Series series(const Panel&, const Panel&, double accuracy) const;

  // The rule's weights for one density, as `count` numbers; or 3 × count for the curl of u.
  void weigh(const Panel&, int density, const double* modes, double* out) const;
  void weigh_curl(const Panel&, const double* modes, double* out, Int stride) const;
  // Their transposes, which add to the modes.
  void test(const Panel&, int density, const double* values, double* modes) const;
  void test_curl(const Panel&, const double* values, Int stride, double* modes) const;

  const Green green;
  const Kernels& kernels;
  const Tables& tables;
  const std::complex<double> shift;  // The k² in Δ + k².
  const int near_parts;              // Of the terms that are not smooth: 2 only for a lossy k.
  std::vector<Panel> panels;
  const std::vector<Bulge> bulges;
  std::vector<double> nodes, frames;
  Int modes = 0;

 private:
  void add_flat_nodes(const Panel&);
  void add_curved_nodes(Panel&);
};

}  // namespace madbno::elements
