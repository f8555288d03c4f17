// The Galerkin integrals of two panels that are near each other, less those of their plain rules.
#pragma once

#include "layers.hpp"

namespace madbno::elements {

// The inner panel's layers are in closed form, or along rays if either panel is curved. The outer
// integral is adaptive.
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
  static constexpr int kTargets = kOrder * kOrder;

  void add_triangle(const double corners[3][2], const bool is_shared[3]);
  using Polygon = std::vector<std::array<double, 2>>;
  void add_beneath(const Polygon& polygon, int side);
  void add_around_corners(const bool is_shared[3]);
  void add_patches(const double corners[3][2], std::initializer_list<Patch>);
  bool add_patch(const double corners[3][2], const Patch&, double share, double allowed, int& axis);
  void add_products(const double* weights, const Targets&, double factor);
  void subtract_plain();
  void from_single_layer();
  void flat_layers(const Targets&);

  void begin_curved();
  void curved_layers(const Targets&);
  void plain_curved_layers(const Targets&);
  void add_curved_products(const double* weights, const Targets&, double factor);
  void finish_curved();

  const Layers& layers_;
  const double accuracy_;
  const int further_;  // Nodes along each axis, for the digits beyond the usual ones.
  const Panel *inner_ = nullptr, *outer_ = nullptr;
  Triangle triangle_;
  Series series_;
  int wanted_ = 0, single_density_ = kFlux;
  Basis single_[2];
  std::vector<double> points_, local_, weights_, values_;

  bool is_curved_ = false, is_gentle_ = false;
  double allowed_ = 0;  // The error of each patch of the pair.
  const Panel* mapped_inner_ = nullptr;
  Curved inner_map_, outer_map_;
  Channels channels_ = kOfValues;
  Basis maue_[2][5];  // By part: the four products of curls, and that of the normals.
  std::vector<double> frames_;
};

}  // namespace madbno::elements
