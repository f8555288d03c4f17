// The Galerkin integrals of two near panels: the inner one in closed form, and the outer by Gauss's
// rule on patches, which are halved until the integrand is smooth enough on each.
#pragma once

#include "layers.hpp"

namespace madbno::elements {

// block[i][j][part] for density i of the outer panel and j of the inner one.
using PairBlock = double[kModes][kModes][2];

// The functional is applied to the inner panel's field. Each patch errs by about `allowed`.
void integrate_pair(const Layers&, Int outer, Int inner, double factor, const double* direction,
                    double side, double allowed, PairBlock block);

}  // namespace madbno::elements
