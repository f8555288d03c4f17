// Dense blocks for basis functions, each of which is a sum of modes of one density.
#pragma once

#include "galerkin.hpp"

namespace madbno::elements {

// A sparse matrix with a row for each function, whose modes are in rising order.
struct Functions {
  const Int *starts, *modes;
  const double* weights;
  const std::int32_t* panel_of_mode;
};

// Some of them by their numbers.
struct Chosen {
  const Int* index;
  Int count;
};

// Add factor × [[V, −K], [−Kᵀ, −W]] to `out`, whose entries are pairs if `is_complex`; or only what
// the near field has of that.
void add_block(const Layers&, const NearField&, const Functions&, Chosen rows, Chosen columns,
               std::complex<double> factor, bool is_complex, bool only_near, double* out);

// Write S q − D u by the plain rule, or its derivative along an `axis` of 0 or more. The entries
// are pairs if G is complex.
void plain_at_points(const Layers&, const Functions&, Chosen rows, const double* x, Int count,
                     int axis, double* out);

}  // namespace madbno::elements
