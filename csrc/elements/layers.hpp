// Polynomial densities on flat panels, and their fields at points.
// madbno/potentials/_3d/_panel_layers.py makes the arrays, and says what they hold.
#pragma once

#include "balls.hpp"
#include "hot.hpp"

namespace madbno::elements {

// The functionals factor × u + direction · ∇u, at points or on panels. There may be no directions.
struct Functionals {
  const double *factor, *direction;

  // Make functional i the next target, at the point x.
  void append(Int i, const double* x, Targets& targets) const {
    const int n = targets.count++;
    targets.factor[n] = factor[i], targets.has_directions = direction;
    for (int a = 0; a < 3; ++a) targets.x[a][n] = x[a];
    for (int a = 0; direction && a < 3; ++a) targets.direction[a][n] = direction[3 * i + a];
  }
};

// Some densities of one panel, and the places of their results.
struct Chosen {
  Int panel;
  int count;
  int density[kModes];
  Int place[kModes];
};

struct Layers {
  Green green;
  const Kernels* kernels;
  Int size;
  const double *corners, *frames, *nodes, *radius, *reach, *weights, *basis;
  const Int *first, *node_count;
  double thickness;
  double gap;  // If not 0, these are double layers: two single ones that are this far apart.

  const double* origin(Int panel) const { return frames + 12 * panel; }
  int densities(Int panel) const { return first[panel + 1] - first[panel]; }
  Polygon polygon(Int panel) const;
  Chosen all_of(Int panel) const;
  // Densities by their numbers, in the order of their panels. The places are in that list.
  std::vector<Chosen> by_panel(const Int* numbers, Int count) const;

  // The fields of the chosen densities by the plain rule, and of all a panel's in closed form.
  // Both pad the targets.
  void plain(const Chosen&, Targets&, Values out) const;
  void exact(const Polygon&, Targets&, double side, Values out) const;
};

// out[density, point] is the field of each listed density, with its parts side by side.
void fill(const Layers&, const Int* densities, Int count, const double* x, const Functionals&,
          Int points, double* out);

// Move each point that is very close to a node onto it. Points in a row should lie together.
void snap(const Layers&, const Balls&, double* x, Int points);

// With W[point, density] what the plain rule misses: fields += W strengths, or if `transposed`
// strengths += Wᵀ fields. Both have rows of `width` numbers, which are complex if G is.
void correct(const Layers&, const Balls&, const double* x, const Functionals&, Int points,
             double* strengths, double* fields, Int width, bool transposed);

// out += weight × in, for rows of `width` real or complex numbers.
inline void add_scaled(int parts, double re, double im, const double* in, double* out, Int width) {
  for (Int b = 0; parts == 1 && b < width; ++b) out[b] += re * in[b];
  for (Int b = 0; parts == 2 && b < 2 * width; b += 2) {
    out[b] += re * in[b] - im * in[b + 1], out[b + 1] += re * in[b + 1] + im * in[b];
  }
}

inline double dot(const double* a, const double* b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

inline void cross(const double* a, const double* b, double* out) {
  for (int i = 0; i < 3; ++i) {
    out[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
  }
}

inline double squared_distance(const double* a, const double* b) {
  const double d[3] = {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
  return dot(d, d);
}

}  // namespace madbno::elements
