// The solutions in which fields are expanded, for boxes of one width.
//
// Lengths are in box widths, and κ is the wavenumber in them. With real harmonics Y of mean
// square 1, the regular solutions are R = jₙ(κr) Y / sₙ and the singular ones S ∝ hₙ(κr) Y sₙ,
// where j and h are the cylindrical or spherical Bessel functions, and
//
//     G(x − y) = Σ S(x) R(y)   for |y| < |x|.
//
// The scale sₙ = Π κ / up(i), over i ≤ n, makes R tend to rⁿ Y as κ → 0. Nothing then overflows
// at low frequency, and Laplace is the case κ = 0 of the same formulas. Yukawa is the case of
// a negative κ², in which j and h are the modified functions, and a lossy wave that of a complex
// one.
//
// A multipole expansion holds the moments Σ q R(y); a local one, the coefficients of R(x).
// They are ordered by degree n, so that truncating takes a prefix. In 2D a degree holds
// cos nφ and sin nφ; in 3D, m = 0 and then cos mφ and sin mφ for each m up to n.
#pragma once

#include <complex>
#include <vector>

#include "hot.hpp"

namespace madbno {

// How many solutions there are up to a degree.
int size_for(int dim, int degree);

// The position of cos mφ or sin mφ. In 2D, m is n.
int position(int dim, int n, int m, bool sine);

// A derivative couples neighbouring degrees: ∂R[high] ∋ weight × up R[low], and
// ∂R[low] ∋ −weight × down R[high], with `up` and `down` at the higher degree.
struct Link {
  int axis, low, high;
  double weight;
};

// The links between the degrees n and n + 1.
std::vector<Link> links_above(int dim, int n);

// Their weights in 3D: along z from (n, m); across to (n + 1, m + 1); and to (n − 1, m + 1).
double weight_along(int n, int m);
double weight_up(int n, int m);
double weight_down(int n, int m);

class Basis {
 public:
  Basis(const Green& green, double width);

  int dim() const { return green_.dim; }
  double up(int n) const { return std::max(kappa_, 2.0 * n + dim() - 2); }
  std::complex<double> down(int n) const { return square_ / up(n); }

  // The radial parts of R and of S at a distance, for every degree up to the given one.
  std::vector<std::complex<double>> regular(double r, int degree) const;
  std::vector<std::complex<double>> singular(double r, int degree) const;

  // The degree at which the series for G, or for `derivatives` of it, is within `tol` between any
  // point of a box and points `distance` from its centre; or −1 if that is impractically high.
  int degree_for(double tol, int derivatives, double distance) const;

  // The tables for evaluating R anywhere in a box.
  class Tables {
   public:
    Tables(const Basis&, int degree, double reach);
    Radial radial() const;
    Expansion about(const double center[3], int degree) const;

   private:
    int dim_, top_ = 0;
    double width_;
    std::complex<double> turn_;
    std::vector<double> series_[2], keep_, drop_, along_z_, back_;
  };

 private:
  Green green_;
  double size_at(double r) const;

  double width_, kappa_, decay_;
  std::complex<double> square_;
};

}  // namespace madbno
