// The Galerkin integrals of two panels that are near each other, less those of their plain rules.
#pragma once

#include "layers.hpp"

namespace madbno::elements {

// The inner panel's layers are in closed form, and the outer integral is adaptive.
class PairIntegrals {
 public:
  PairIntegrals(const Layers& layers, double accuracy);

  void set_inner(Int panel);
  // `wanted` has the bit 2 i + j for the outer density i and the inner density j.
  void integrate(Int outer, int wanted);

  // By the two densities and the part, the corrections of [[V, −K], [−Kᵀ, −W]].
  Basis block[2][2][2];

 private:
  struct Patch;

  void add_triangle(const double corners[3][2], const bool is_shared[3]);
  bool add_patch(const double corners[3][2], const Patch&, double share, double allowed, int& axis);
  void add_products(const double* weights, const Targets&, double factor);
  void subtract_plain();
  void from_single_layer();

  const Layers& layers_;
  const double accuracy_;
  const int further_;  // Nodes along each axis, for the digits beyond the usual ones.
  const Panel *inner_ = nullptr, *outer_ = nullptr;
  Triangle triangle_;
  Series series_;
  int wanted_ = 0, single_density_ = kFlux;
  Basis single_[2];
  std::vector<double> points_, local_, weights_, values_;
};

}  // namespace madbno::elements
