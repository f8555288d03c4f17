#include "basis.hpp"

#include <algorithm>
#include <cmath>

#include "radial.hpp"

namespace madbno {
namespace {

// Past these degrees a translation costs more than any direct sum that it could replace.
constexpr int kHighestDegree[] = {320, 90};

// The first term that is left out, for a point on a corner of its box, over the error of a sum.
// Tuned on lattices whose points lie on those corners.
constexpr double kSlack[] = {0.7, 8.0};

}  // namespace

int size_for(int dim, int degree) {
  return dim == 2 ? 2 * degree + 1 : (degree + 1) * (degree + 1);
}

int position(int dim, int n, int m, bool sine) {
  return (dim == 3 ? n * n : 0) + (m ? 2 * m - 1 + sine : 0);
}

double weight_along(int n, int m) {
  return std::sqrt((n + 1.0 + m) * (n + 1 - m) / ((2 * n + 1.0) * (2 * n + 3)));
}
double weight_up(int n, int m) {
  return std::sqrt((n + m + 1.0) * (n + m + 2) / ((2 * n + 1.0) * (2 * n + 3)));
}
double weight_down(int n, int m) {
  return std::sqrt((n - m + 0.0) * (n - m - 1) / ((2 * n - 1.0) * (2 * n + 1)));
}

std::vector<Link> links_above(int dim, int n) {
  std::vector<Link> links;
  const auto link = [&](int axis, int m, bool sine, int high_m, bool high_sine, double weight) {
    if ((sine && !m) || (high_sine && !high_m)) return;
    links.push_back(
        {axis, position(dim, n, m, sine), position(dim, n + 1, high_m, high_sine), weight});
  };
  const auto across = [&](int m, int step, double weight) {
    weight *= m && m + step ? 0.5 : std::sqrt(0.5);
    for (const bool sine : {false, true}) {
      link(0, m, sine, m + step, sine, step * weight);
      link(1, m, sine, m + step, !sine, sine ? -weight : weight);
    }
  };
  if (dim == 2) across(n, 1, 1.0);
  for (int m = 0; dim == 3 && m <= n; ++m) {
    across(m, 1, weight_up(n, m));
    if (m) across(m, -1, weight_down(n + 1, m - 1));
    for (const bool sine : {false, true}) link(2, m, sine, m, sine, weight_along(n, m));
  }
  return links;
}

Basis::Basis(const Green& green, double width)
    : green_(green),
      width_(width),
      kappa_(green.k * width),
      decay_(green.decay * width),
      square_(std::complex(green.wave * width, decay_) * std::complex(green.wave * width, decay_)) {
}

std::vector<std::complex<double>> Basis::regular(double r, int degree) const {
  std::vector<std::complex<double>> values(degree + 1, 1.0);
  if (kappa_ > 0) {
    const Tables tables(*this, degree, r);
    const Radial radial = tables.radial();
    const std::complex turn(radial.turn[0], radial.turn[1]);
    radial_factors(radial, r * r * (turn == 0.0 ? 1.0 : turn), degree, values.data());
  }
  double power = 1;
  for (auto& value : values) value *= power, power *= r;
  return values;
}

std::vector<std::complex<double>> Basis::singular(double r, int degree) const {
  double g[4];
  baseline::kernels.green(green_, r * width_, g);
  std::vector<std::complex<double>> values{{g[0], g[1]},
                                           std::complex(g[2], g[3]) * (-width_ / up(1))};
  for (int n = 1; n < degree; ++n) {
    values.push_back(((2 * n + dim() - 2) / r * values[n] - down(n) * values[n - 1]) / up(n + 1));
  }
  return values;
}

// r G′ stands for the size of G, which in 2D has an arbitrary offset.
double Basis::size_at(double r) const {
  return std::abs(singular(r, 1)[1]) * up(1) * r / std::max(1.0, kappa_ * r);
}

int Basis::degree_for(double tol, int derivatives, double distance) const {
  const double radius = std::sqrt(dim()) / 2;
  const int highest = kHighestDegree[dim() - 2];
  if (kappa_ * radius > highest) return -1;
  const int last = std::min(highest, static_cast<int>(2 * kappa_ * radius) + 90) + 1;
  const auto inner = regular(radius, last);
  const auto outer = singular(distance, last);
  double size = size_at(distance);
  if (decay_ > 0) {
    // A decaying sum is as large as its closest pairs, which may be nearer than these boxes, or
    // much further apart than their centres. Then the series cancels.
    if (decay_ * distance > 400) return -1;
    size =
        size_at(std::clamp(green_.closest / width_, std::min(distance, 1 / decay_), distance + 3));
    if (!(1e-16 * std::abs(inner[0]) * size_at(distance) < tol * size)) return -1;
  }
  for (int n = last; n > 2; --n) {
    const double gain = std::pow(std::max(1.0, n / std::max(2.0, kappa_)), derivatives);
    const double term = std::abs(inner[n] * outer[n]) * (dim() == 2 ? 2 : 2 * n + 1);
    if (gain * term > kSlack[dim() - 2] * tol * size) return n == last ? -1 : n;
  }
  return 2 + derivatives;
}

Basis::Tables::Tables(const Basis& basis, int degree, double reach)
    : dim_(basis.dim()), width_(basis.width_) {
  double sectorial = 1;
  for (int n = 0; dim_ == 3 && n <= degree; ++n) {
    if (n) sectorial *= std::sqrt((2 * n + 1.0) / (2 * n));
    for (int j = 0; j <= 2 * n; ++j) {
      const int m = (j + 1) / 2;
      along_z_.push_back(m == n ? sectorial : 1 / weight_along(n - 1, m));
      back_.push_back(m < n - 1 ? weight_along(n - 2, m) * along_z_.back() : 0.0);
    }
  }
  if (basis.kappa_ == 0) return;

  // R = rⁿ gₙ(r²) Y, and gₙ is a multiple of ₀F₁(n + d/2; −κ²r²/4). From this degree on, its
  // series does not cancel.
  const double quarter = basis.kappa_ * basis.kappa_ / 4;
  top_ = std::max(degree + 1, static_cast<int>(quarter * reach * reach));
  double leading = 1, square = basis.square_.real();
  if (basis.green_.kind == Kind::lossy) square = 4 * quarter, turn_ = basis.square_ / square;
  keep_ = drop_ = {0.0};
  for (int n = 1; n <= top_; ++n) {
    keep_.push_back((2 * n + dim_ - 2) / basis.up(n));
    drop_.push_back(square / basis.up(n + 1) / basis.up(n));
    leading /= keep_[n];
  }
  double terms[2] = {leading, leading * basis.up(top_ + 1) / (2 * top_ + dim_)}, bound = 1;
  for (int j = 1; bound > 1e-17; ++j) {
    for (int i = 0; i < 2; ++i) {
      series_[i].insert(series_[i].begin(), terms[i]);
      terms[i] *= -square / 4 / (j * (top_ + i + j - 1 + dim_ / 2.0));
    }
    bound *= quarter * reach * reach / (j * (top_ + j));
  }
}

Radial Basis::Tables::radial() const {
  const int terms = static_cast<int>(series_[0].size());
  return {top_,         terms,        {series_[0].data(), series_[1].data()},
          keep_.data(), drop_.data(), {turn_.real(), turn_.imag()}};
}

Expansion Basis::Tables::about(const double center[3], int degree) const {
  return {degree,          size_for(dim_, degree), radial(),
          along_z_.data(), back_.data(),           {center[0], center[1], center[2]},
          1 / width_};
}

}  // namespace madbno
