// The matrices of translations: rotations of harmonics, and shifts along the axis.
//
// The axis is x in 2D and z in 3D. A shift along it couples only solutions of the same order m,
// and a rotation only those of the same degree, so in 3D either costs p³ where a general
// translation would cost p⁴.
#pragma once

#include <complex>
#include <vector>

#include "basis.hpp"

namespace madbno {

struct Matrix {
  int height, width;
  std::vector<std::complex<double>> entries;

  Matrix(int rows, int columns)
      : height(rows), width(columns), entries(std::size_t(rows) * columns) {}
  std::complex<double>& operator()(int i, int j) { return entries[std::size_t(i) * width + j]; }
  std::complex<double> operator()(int i, int j) const {
    return entries[std::size_t(i) * width + j];
  }
};

// For each order m, the matrix over degrees from multipoles to the local expansion about a centre
// `distance` along the axis. In 2D the "orders" are 0 for the cosines and 1 for the sines.
std::vector<Matrix> multipole_to_local(const Basis&, double distance, int degree);

// The same from a child's multipoles to its parent's, where the child's centre lies along the
// axis. Its transpose takes the parent's local expansion to the child's.
std::vector<Matrix> child_to_parent(const Basis& child, const Basis& parent, int degree);

// For each degree n, the (2n + 1)² entries that turn harmonics about y, so that the direction
// (sin, 0, cos) becomes z.
std::vector<std::vector<double>> tilt(double cos, double sin, int degree);

}  // namespace madbno
