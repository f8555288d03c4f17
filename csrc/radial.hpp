// The radial factors of the regular solutions, for one distance or a vector of them.
#pragma once

#include "hot.hpp"

namespace madbno {
namespace {

// g[n] for n ≤ degree. Downwards is the stable direction of the recurrence.
template <class T>
void radial_factors(const Radial& radial, const T& r2, int degree, T* g) {
  T here = T{} + radial.series[0][0], above = T{} + radial.series[1][0];
  for (int i = 1; i < radial.terms; ++i) {
    here = here * r2 + radial.series[0][i];
    above = above * r2 + radial.series[1][i];
  }
  for (int n = radial.top; n > 0; --n) {
    const T below = here * radial.keep[n] - r2 * radial.drop[n] * above;
    above = here;
    here = below;
    if (n <= degree + 1) g[n - 1] = here;
  }
}

}  // namespace
}  // namespace madbno
