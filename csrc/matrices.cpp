#include "matrices.hpp"

#include <cmath>

namespace madbno {
namespace {

using Column = std::vector<std::complex<double>>;

// Expand the shifted singular solutions, S(x + t) = Σ T F(x), where F is R or S.
//
// A shift commutes with derivatives, which gives recurrences that raise the degree and the order
// of S, starting from the addition theorem for G. They are stable below the diagonal, and only
// that part is filled in.
std::vector<Matrix> lower_shift(const Basis& basis, Column first, int degree, bool to_regular) {
  const bool flat = basis.dim() == 2;
  const int last = 2 * degree;
  // The derivative of F reaches from degree l to l − 1 with fall[l], and to l + 1 with rise[l + 1].
  Column fall(last + 1), rise(last + 1);
  for (int l = 1; l <= last; ++l) fall[l] = basis.up(l), rise[l] = basis.down(l);
  if (!to_regular) std::swap(fall, rise);
  const auto in_plane = [](int n) { return n ? 0.5 : std::sqrt(0.5); };
  for (int l = 1; l <= last; ++l)
    first[l] *= (l % 2 ? -1 : 1) * std::sqrt(flat ? 2.0 : 2 * l + 1.0);

  std::vector<Matrix> matrices;
  std::vector<double> along(last + 1);
  for (int m = 0; m <= (flat ? 1 : degree); ++m) {
    for (int l = m; l <= last; ++l) along[l] = flat ? in_plane(l) : weight_along(l, m);
    Matrix& matrix = matrices.emplace_back(degree + 1 - m, degree + 1 - m);
    Column before(last + 1), now = first;
    for (int n = m;; ++n) {
      for (int l = n; l <= degree; ++l) matrix(l - m, n - m) = now[l];
      if (n == degree) break;
      const auto back = n > m ? along[n - 1] * basis.down(n) : 0.0;
      const double scale = 1 / (along[n] * basis.up(n + 1));
      for (int l = n + 1; l < last - n; ++l) {
        before[l] = scale * (back * before[l] - along[l] * fall[l + 1] * now[l + 1] +
                             along[l - 1] * rise[l] * now[l - 1]);
      }
      std::swap(before, now);
    }
    now = first;
    const double scale = 1 / ((flat ? in_plane(m) : weight_up(m, m)) * basis.up(m + 1));
    for (int l = m + 1; l < last - m; ++l) {
      first[l] = scale * ((flat ? in_plane(l - 1) : weight_up(l - 1, m)) * rise[l] * now[l - 1] +
                          (flat ? 0.5 : weight_down(l + 1, m)) * fall[l + 1] * now[l + 1]);
    }
  }
  return matrices;
}

double parity(int n) { return n % 2 ? -1 : 1; }

}  // namespace

std::vector<Matrix> multipole_to_local(const Basis& basis, double distance, int degree) {
  auto matrices = lower_shift(basis, basis.singular(distance, 2 * degree), degree, true);
  for (Matrix& matrix : matrices) {
    for (int i = 0; i < matrix.height; ++i) {
      for (int j = 0; j < i; ++j) matrix(j, i) = parity(i + j) * matrix(i, j);
    }
  }
  return matrices;
}

std::vector<Matrix> child_to_parent(const Basis& child, const Basis& parent, int degree) {
  auto matrices =
      lower_shift(child, child.regular(std::sqrt(child.dim()) / 2, 2 * degree), degree, false);
  std::vector<double> rescale(degree + 1, 1.0);  // The child's sₙ over the parent's.
  for (int n = 1; n <= degree; ++n) rescale[n] = rescale[n - 1] * parent.up(n) / (2 * child.up(n));
  for (Matrix& matrix : matrices) {
    const int m = degree + 1 - matrix.height;
    for (int i = 0; i < matrix.height; ++i) {
      // Without the scales sₙ the matrix would be symmetric, but for signs.
      std::complex<double> ratio = 1;
      for (int j = i; j >= 0; --j) {
        const auto entry = matrix(i, j);
        matrix(j, i) = entry * ratio * rescale[m + j];
        matrix(i, j) = entry * parity(i + j) * rescale[m + i];
        if (j) ratio *= child.down(m + j) / child.up(m + j);
      }
    }
  }
  return matrices;
}

// The gradient of a harmonic turns as a vector of harmonics of one degree less. Projecting that
// product of two rotations back gives the next degree, and cannot amplify an error.
std::vector<std::vector<double>> tilt(double cos, double sin, int degree) {
  const double turn[3][3] = {{cos, 0, -sin}, {0, 1, 0}, {sin, 0, cos}};
  std::vector<std::vector<double>> matrices{{1.0}};
  for (int n = 0; n < degree; ++n) {
    const int low = 2 * n + 1, high = low + 2, low_start = n * n, high_start = low_start + low;
    const auto links = links_above(3, n);
    std::vector<double> half(3 * low * high), next(high * high);
    for (const Link& link : links) {
      double* column = &half[link.axis * low * high + link.high - high_start];
      for (int i = 0; i < low; ++i)
        column[i * high] += link.weight * matrices[n][i * low + link.low - low_start];
    }
    for (const Link& link : links) {
      for (int axis = 0; axis < 3; ++axis) {
        const double weight = link.weight * turn[link.axis][axis] * (2 * n + 3) / (n + 1);
        const double* from = &half[(axis * low + link.low - low_start) * high];
        double* to = &next[(link.high - high_start) * high];
        for (int j = 0; weight != 0 && j < high; ++j) to[j] += weight * from[j];
      }
    }
    matrices.push_back(std::move(next));
  }
  return matrices;
}

}  // namespace madbno
