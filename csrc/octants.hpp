// Sorting the points of a box by octant, from one cloud into another. Equal octants keep their
// order.
#pragma once

#include "partition.hpp"

namespace madbno {

// Where each octant starts, and the last one ends.
using Octants = std::array<Index, 9>;

Octants sort_by_octant(int dim, const Box&, const Cloud& from, const Cloud& to);

// The same, on all threads.
Octants sort_by_octant(int dim, const Box&, const Cloud& from, const Cloud& to, Workers&);

void copy_points(int dim, Range, const Cloud& from, const Cloud& to);

}  // namespace madbno
