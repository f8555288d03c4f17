// A fundamental solution from the name and the parameter that Python has for it.
#pragma once

#include <complex>
#include <stdexcept>
#include <string>

#include "hot.hpp"

namespace madbno {

inline Green green_named(const std::string& name, int dim, std::complex<double> k, double closest) {
  if (name == "laplace") return {Kind::laplace, dim, 0, 1};
  if (name == "yukawa") return {Kind::yukawa, dim, k.real(), 1, closest, 0, k.real()};
  if (name == "helmholtz") return {Kind::helmholtz, dim, k.real(), 2, 0, k.real()};
  if (name != "lossy") throw std::invalid_argument("there is no such equation");
  const double angle = std::atan2(-k.real(), k.imag());
  return {Kind::lossy, dim, std::abs(k), 2, closest, k.real(), k.imag(), angle};
}

}  // namespace madbno
