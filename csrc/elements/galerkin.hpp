// The Galerkin matrix: entry (i, j) is ∫ φᵢ (factor + direction · ∇) ∫ G φⱼ, for densities φ on
// panels. Distant pairs take both plain rules. Near pairs are integrated once, and kept.
#pragma once

#include "layers.hpp"

namespace madbno::elements {

// out[column, row] by the plain rules alone, for the listed densities of two sets of panels.
void fill_plain(const Layers& tests, const Functionals&, const Int* rows, Int height,
                const Layers& sources, const Int* columns, Int width, double* out);

class NearBlocks {
 public:
  // `tol` is the error of an entry, relative to that of the smaller panel with itself.
  NearBlocks(const Layers&, const Balls&, const Functionals&, double tol);

  // Integrate the pairs of the test panels from lo to hi. Then, once, `finish`.
  void integrate(Int lo, Int hi);
  void finish();

  // Put the near entries into a block that `fill_plain` wrote.
  void overwrite(const Int* rows, Int height, const Int* columns, Int width, double* out) const;
  // Turn the kept entries of the test panels from lo to hi into what the plain rules miss.
  void subtract_plain(Int lo, Int hi);
  // out += A in, or Aᵀ in, for the kept entries and rows of `width` numbers.
  void add_product(const double* in, double* out, Int width, bool transposed) const;

  std::size_t bytes() const { return 8 * (values_.size() + 2 * pairs_.size()); }

 private:
  struct Pair {
    Int source, values;  // Its block has a row for each density of the test panel.
  };

  const Layers& layers_;
  Functionals functionals_;
  double tol_;
  std::vector<Int> starts_;  // Of each test panel's pairs, which are sorted.
  std::vector<Pair> pairs_;
  std::vector<double> values_;
};

}  // namespace madbno::elements
