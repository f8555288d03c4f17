// The edges of an outline, as pieces of Chebyshev series. madbno/geometry/_2d/_outline.py has the
// meaning of a place.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace madbno {

struct Point {
  double x, y;
};
inline Point operator+(Point a, Point b) { return {a.x + b.x, a.y + b.y}; }
inline Point operator-(Point a, Point b) { return {a.x - b.x, a.y - b.y}; }
inline Point operator*(double a, Point b) { return {a * b.x, a * b.y}; }
inline double dot(Point a, Point b) { return a.x * b.x + a.y * b.y; }
inline double cross(Point a, Point b) { return a.x * b.y - a.y * b.x; }
inline double norm(Point a) { return std::sqrt(dot(a, a)); }

// A table with so many terms for each piece.
struct Series {
  const Point* table;
  std::int64_t terms;

  // By Clenshaw's recurrence, for u in [−1, 1].
  Point at(std::int64_t piece, double u) const {
    const Point* c = table + piece * terms;
    std::int64_t k = terms - 1;
    while (k && c[k].x == 0 && c[k].y == 0) --k;
    Point later{}, last{};
    for (; k; --k) {
      const Point next = c[k] + 2 * u * later - last;
      last = later;
      later = next;
    }
    return c[0] + u * later - last;
  }
};

struct Curves {
  Series series, derivative;
  const std::int64_t* first;  // The first piece of each edge, followed by the number of pieces.
  const double *lo, *hi;      // The ends of each piece, in t.

  struct Place {
    std::int64_t piece;
    double u, width;
  };

  Place place(std::int64_t edge, double t) const {
    if (std::signbit(t)) t += 1;
    const std::int64_t piece =
        std::upper_bound(lo + first[edge] + 1, lo + first[edge + 1], t) - lo - 1;
    const double width = hi[piece] - lo[piece];
    return {piece, 2 * (t - lo[piece]) / width - 1, width};
  }

  Point velocity(std::int64_t edge, double t) const {
    const Place at = place(edge, t);
    return 2 / at.width * derivative.at(at.piece, at.u);
  }

  // From the end of the edge at which t is measured. `chord` leads from its start to its end.
  Point offset(std::int64_t edge, double t, Point chord) const {
    const Place at = place(edge, t);
    if (!(std::abs(t) < 0.01 * at.width)) {
      const Point found = series.at(at.piece, at.u);
      return std::signbit(t) ? found - chord : found;
    }
    // Close to the corner the series cancels, and Gauss's integral of the velocity does not.
    constexpr double nodes[] = {0.2386191860831969, 0.6612093864662645, 0.932469514203152};
    constexpr double weights[] = {0.46791393457269104, 0.3607615730481386, 0.17132449237917036};
    Point sum{};
    for (int i = 0; i < 3; ++i) {
      sum = sum +
            weights[i] / 2 *
                (velocity(edge, t * (1 - nodes[i]) / 2) + velocity(edge, t * (1 + nodes[i]) / 2));
    }
    return t * sum;
  }
};

}  // namespace madbno
