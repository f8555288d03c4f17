// Where points lie relative to an outline, through a tree of its chords.
#pragma once

#include <limits>

#include "curves.hpp"

namespace madbno {

constexpr double kEps = std::numeric_limits<double>::epsilon();

struct Chord {
  Point start, end;
  double bulge;   // The arc is no further from it.
  double lo, hi;  // Its ends, in the coordinate of the piece.
  double piece;
};

struct Bounds {
  Point lo, hi;

  double squared_distance(Point z) const {
    const Point d{std::max({lo.x - z.x, z.x - hi.x, 0.0}), std::max({lo.y - z.y, z.y - hi.y, 0.0})};
    return dot(d, d);
  }
};

// The boxes are a binary heap: node i has the children 2i and 2i + 1, and the leaves come last.
struct Locator {
  const Bounds* boxes;
  std::int64_t leaves;
  const Chord* chords;
  Series series, derivative;

  // Count the chords that a ray to the right crosses, and correct for the arcs' bulges.
  bool contains(Point z, double slack, bool is_far_inside) const {
    bool odd = is_far_inside;
    std::int64_t stack[64] = {1};
    for (int top = 1; top;) {
      const std::int64_t node = stack[--top];
      const Bounds& box = boxes[node];
      if (z.x > box.hi.x + slack || !(box.lo.y - slack <= z.y && z.y <= box.hi.y + slack)) continue;
      if (node < leaves) {
        stack[top++] = 2 * node;
        stack[top++] = 2 * node + 1;
        continue;
      }
      const Chord& own = chords[node - leaves];
      const Point chord = own.end - own.start;
      const double along = dot(chord, z - own.start), across = cross(chord, z - own.start);
      const bool left = across > 0 || (across == 0 && chord.x > 0);
      if ((own.start.y > z.y) != (own.end.y > z.y)) odd ^= left == (chord.y > 0);
      const double reach = own.bulge + slack, length2 = dot(chord, chord);
      if (z.x < box.lo.x - slack || across * across > reach * reach * length2) continue;
      const Point arc = project(own, z, true);
      if (norm(z - arc) <= slack) return true;
      if (0 < along && along < length2) odd ^= left != (cross(chord, z - arc) > 0);
    }
    return odd;
  }

  // Write the nearest point of the outline, if any is closer than `best`. Returns whether one is.
  bool nearest(Point z, double best, Point& found) const {
    bool has_one = false;
    std::int64_t stack[64] = {1};
    for (int top = 1; top;) {
      const std::int64_t node = stack[--top];
      if (!(boxes[node].squared_distance(z) < best * best)) continue;
      if (node < leaves) {
        const bool second =
            boxes[2 * node].squared_distance(z) > boxes[2 * node + 1].squared_distance(z);
        stack[top++] = 2 * node + !second;
        stack[top++] = 2 * node + second;
        continue;
      }
      const Chord& own = chords[node - leaves];
      Point point = on_chord(own, z);
      if (own.bulge != 0 && norm(z - point) - own.bulge < best) point = project(own, z, false);
      if (norm(z - point) < best) best = norm(z - point), found = point, has_one = true;
    }
    return has_one;
  }

  // Shrink a disk that touches the outline at x through the nearest point, until none is nearer.
  double clearance(Point x, Point normal, double radius, double extent) const {
    Point found{};
    for (double within; within = radius - 64 * kEps * (radius + extent),
                        within > 0 && nearest(x + radius * normal, within, found);) {
      radius = 0.98 * dot(found - x, found - x) / (2 * dot(found - x, normal));
    }
    return radius;
  }

 private:
  static Point on_chord(const Chord& own, Point z) {
    const Point chord = own.end - own.start;
    const double length2 = dot(chord, chord);
    return own.start +
           (length2 > 0 ? std::clamp(dot(z - own.start, chord) / length2, 0.0, 1.0) : 0) * chord;
  }

  // Write x(u), and return how far z lies ahead of it: along the chord, or else the tangent.
  double ahead(const Chord& own, double u, Point z, bool across, Point& found) const {
    const auto piece = static_cast<std::int64_t>(own.piece);
    Point direction = own.end - own.start;
    if (!across) {
      const Point velocity = derivative.at(piece, u);
      // It vanishes at a cusp.
      if (dot(velocity, velocity) > 1e-20 * dot(direction, direction)) direction = velocity;
    }
    found = series.at(piece, u);
    return dot(z - found, direction) / norm(direction);
  }

  // The point of an arc that is nearest to z or, if `across`, level with z along the chord.
  Point project(const Chord& own, Point z, bool across) const {
    if (own.bulge == 0) return on_chord(own, z);
    Point first, found;
    double a = own.lo, b = own.hi;
    double at_a = ahead(own, a, z, across, first), at_b = ahead(own, b, z, across, found);
    if (!(at_a > 0 && 0 > at_b)) return norm(z - first) < norm(z - found) ? first : found;
    // The Illinois method takes about six steps, except at a cusp.
    for (int step = 0; step < 100; ++step) {
      const double u = b - at_b * (b - a) / (at_b - at_a), at_u = ahead(own, u, z, across, found);
      if (std::abs(at_u) <= kEps * norm(z - found) || u == b) break;
      if ((at_u > 0) != (at_b > 0)) {
        a = b, at_a = at_b;
      } else {
        at_a /= 2;
      }
      b = u, at_b = at_u;
    }
    return found;
  }
};

}  // namespace madbno
