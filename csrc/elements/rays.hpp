// The layers of polynomials on a curved triangle, by quadrature along rays. For hot.cpp only.
//
// The rays start from the *apex*, which is the triangle's point nearest to the target, at the
// distance d. They fan out to each side, from which the apex has the distance h. Near the apex any
// kernel varies on the scale d along a ray, and on the scale √(h² + d²) along a side. Substituting
// scale × sinh τ for both leaves singularities only at τ = ± iπ / 2, so Gauss's rule converges
// whatever d and h are. An integrand is any function of x − y and the two tangents at y.
#pragma once

#include "closed_form.hpp"

namespace madbno::elements {
namespace {

// The longest range of τ for one rule. From the last number of rays' lengths away, τ is linear.
constexpr double kLongest = 8, kLinear = 30;

// The nodes of a rule: for its poles, and for a polynomial's growth with τ.
constexpr double kOfPoles = 0.85, kOfGrowth = 0.075;

// The nodes along an axis of a grid for its poles, and the most over the digits.
constexpr double kOfAGrid = 0.43, kFinestGrid = 1.7;

// The apex moves until its step is under this share of d.
constexpr double kSettled = 0.1;
constexpr int kMostSteps = 12;

MADBNO_INLINE Vector operator+(const Vector& a, const Vector& b) {
  return {a.x + b.x, a.y + b.y, a.z + b.z};
}
MADBNO_INLINE Vector operator-(const Vector& a, const Vector& b) {
  return {a.x - b.x, a.y - b.y, a.z - b.z};
}
MADBNO_INLINE Vector operator*(const Vector& a, const Pack& t) {
  return {a.x * t, a.y * t, a.z * t};
}
MADBNO_INLINE Vector cross(const Vector& a, const Vector& b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
MADBNO_INLINE Vector select(const Mask& m, const Vector& yes, const Vector& no) {
  return {select(m, yes.x, no.x), select(m, yes.y, no.y), select(m, yes.z, no.z)};
}
MADBNO_INLINE Pack smaller(const Pack& x, const Pack& y) { return select(x < y, x, y); }
MADBNO_INLINE Pack root(const Pack& x) { return x * rsqrt(x + 1e-300); }
MADBNO_INLINE Pack arsinh(const Pack& x) {
  const Pack found = log(magnitude(x) + root(x * x + 1.0), 1);
  return select(x < 0.0, -found, found);
}
MADBNO_INLINE double& in_lane(Pack& x, int i) { return reinterpret_cast<double*>(&x)[i]; }
MADBNO_INLINE Vector of_lane(Vector& v, int i) {
  return {in_lane(v.x, i), in_lane(v.y, i), in_lane(v.z, i)};
}
template <class T>
MADBNO_INLINE T least(T a, T b) {
  return a < b ? a : b;
}
template <class T>
MADBNO_INLINE T most(T a, T b) {
  return a < b ? b : a;
}
// The channels whose sums fit in the registers.
constexpr int at_once(int channels) { return channels == 2 ? 2 : channels % 3 ? 4 : 3; }
MADBNO_INLINE int triangular(int n) { return n * (n + 1) / 2; }

MADBNO_INLINE void monomials_at(const Pack& a, const Pack& b, int degree, Pack* out) {
  out[0] = 1.0;
  for (int n = 1, m = 1; n <= degree; ++n, ++m) {
    for (int j = 0; j < n; ++j, ++m) out[m] = out[m - n] * a;
    out[m] = out[m - n - 1] * b;
  }
}

// A point of a triangle, and its two tangents.
struct Jet {
  Vector y, t[2];
};

inline Jet jet_at(const Curved& p, const Pack& a, const Pack& b) {
  Pack monomials[kModes];
  monomials_at(a, b, p.order, monomials);
  const auto sum = [&](const double (*terms)[3], int count) {
    Vector found{0.0, 0.0, 0.0};
    for (int m = count - 1; m >= 0; --m)
      found = found + Vector{terms[m][0], terms[m][1], terms[m][2]} * monomials[m];
    return found;
  };
  const int lower = triangular(p.order);
  return {sum(p.terms, lower + p.order + 1), {sum(p.slopes[0], lower), sum(p.slopes[1], lower)}};
}

// What an integrand knows of a target: the directions of its curls, and its normal.
struct Frame {
  Vector curl[2], normal;
};

// An integrand has x − y, the tangents, and G and G′ / r times the weight. It writes its channels.
template <int Channels>
struct OfPairs {
  static constexpr int channels = Channels;
  static MADBNO_INLINE void at(const Frame& f, const Vector& d, const Vector* t, const Pack& g,
                               const Pack& h, Pack* out) {
    const Vector normal = cross(t[0], t[1]);
    out[0] = g, out[1] = -(h * dot(d, normal));
    if constexpr (Channels > 2) out[2] = h * dot(d, f.normal);
    if constexpr (Channels > 3) {
      for (int a = 0; a < 2; ++a)
        out[3 + 2 * a] = -(g * dot(f.curl[a], t[1])), out[4 + 2 * a] = g * dot(f.curl[a], t[0]);
      out[7] = g * dot(f.normal, normal);
    }
  }
};

struct OfGradients {
  static constexpr int channels = kMostChannels;
  static MADBNO_INLINE void at(const Frame&, const Vector& d, const Vector* t, const Pack& g,
                               const Pack& h, Pack* out) {
    const Vector slope = d * h;
    const Vector found[4] = {slope, cross(t[1], slope), cross(slope, t[0]), cross(t[0], t[1]) * g};
    for (int k = 0; k < 4; ++k)
      out[3 * k] = found[k].x, out[3 * k + 1] = found[k].y, out[3 * k + 2] = found[k].z;
  }
};

template <class Integrand>
MADBNO_INLINE void sample(const double* c, int terms, const Frame& frame, const Vector& d,
                          const Vector* t, const Pack& weight, Pack* out) {
  const Pack r2 = dot(d, d), inverse = select(r2 < 1e-200, 0.0, rsqrt(r2));
  Pack value = c[terms - 1], slope = c[terms - 1] * (2 * terms - 3);
  for (int j = terms - 2; j >= 0; --j)
    value = value * r2 + c[j], slope = slope * r2 + c[j] * (2 * j - 1);
  const Pack g = inverse * weight;
  Integrand::at(frame, d, t, value * g, slope * g * (inverse * inverse), out);
}

// The apex of each target.
struct Apex {
  Pack local[2];
  Jet jet;
  Vector offset;  // x less the apex.
};

// The nearest point of the flat triangle that touches the curved one at the apex.
inline void nearest_flat(const Apex& apex, Pack local[2], Pack& step) {
  const Vector *t = apex.jet.t, normal = cross(t[0], t[1]);
  const Vector v = apex.offset + t[0] * apex.local[0] + t[1] * apex.local[1];
  const auto along = [](const Vector& from, const Vector& side, Pack& apart) {
    const Pack s = smaller(larger(dot(from, side) / dot(side, side), 0.0), 1.0);
    const Vector left = from - side * s;
    return apart = dot(left, left), s;
  };
  Pack apart[3];
  const Pack s[3] = {along(v, t[0], apart[0]), along(v, t[1], apart[1]),
                     along(v - t[0], t[1] - t[0], apart[2])};
  const Mask is_second = apart[1] < apart[0], is_third = apart[2] < smaller(apart[0], apart[1]);
  const Pack inverse = 1.0 / dot(normal, normal), a = dot(cross(v, t[1]), normal) * inverse,
             b = dot(cross(t[0], v), normal) * inverse;
  const Mask is_within = 0.0 < smaller(smaller(a, b), 1.0 - a - b);
  local[0] = select(is_within, a, select(is_third, 1.0 - s[2], select(is_second, 0.0, s[0])));
  local[1] = select(is_within, b, select(is_third, s[2], select(is_second, s[1], 0.0)));
  const Vector moved = t[0] * (local[0] - apex.local[0]) + t[1] * (local[1] - apex.local[1]);
  step = dot(moved, moved);
}

inline Apex apex_of(const Curved& p, const Vector& x) {
  const auto tried = [&](const Pack local[2]) {
    const Jet jet = jet_at(p, local[0], local[1]);
    return Apex{{local[0], local[1]}, jet, x - jet.y};
  };
  Pack local[2] = {1.0 / 3, 1.0 / 3}, step;
  nearest_flat(tried(local), local, step);
  Apex apex = tried(local);
  for (int done = 0; done < kMostSteps; ++done) {
    nearest_flat(apex, local, step);
    const Pack square = dot(apex.offset, apex.offset);
    step = select(square * (kSettled * kSettled) + 1e-30 < step, 1.0, 0.0);
    if (!total(step)) break;
    const Apex next = tried(local);
    const Mask moves = dot(next.offset, next.offset) < square * step;
    if (!count(moves)) break;
    for (int k = 0; k < 2; ++k) {
      apex.local[k] = select(moves, next.local[k], apex.local[k]);
      apex.jet.t[k] = select(moves, next.jet.t[k], apex.jet.t[k]);
    }
    apex.offset = select(moves, next.offset, apex.offset);
  }
  return apex;
}

// Polynomials about the origin, as those about a point. `transposed` moves moments the other way.
template <class T>
MADBNO_INLINE void shift(T* c, int degree, const Pack local[2], bool transposed) {
  for (int axis = 0; axis < 2; ++axis) {
    for (int other = 0; other < degree; ++other) {
      const auto at = [&](int k) -> T& { return c[triangular(k + other) + (axis ? k : other)]; };
      const int n = degree - other;
      for (int i = 0; i < n; ++i) {
        if (transposed) {
          for (int k = n; k > i; --k) at(k) = at(k) + at(k - 1) * local[axis];
        } else {
          for (int k = n - 1; k >= i; --k) at(k) = at(k) + at(k + 1) * local[axis];
        }
      }
    }
  }
}

// The nodes for τ from `start` ≥ 0 over a `range`, for a polynomial of that degree in sinh τ.
inline Pack order_for(const Curved& p, const Pack& start, const Pack& range, double degree) {
  const Pack end = start + range, pole = kPi * kPi / 4;
  const Pack a = (root(start * start + pole) + root(end * end + pole)) / (range + 1e-9);
  const Pack of_poles = kOfPoles * p.digits / log(a + root(a * a - 1.0), 2);
  const Pack half = (degree + 1) / 2, growth = range * (kOfGrowth * degree * p.digits);
  return root(half * half + growth + of_poles * of_poles);
}

// The rays of one target, to all the sides. Each has its step in ξ, and its weight.
struct Fan {
  static constexpr int kMost = 6 * 5 * kOrder + kStep;
  int count;
  double tau[kMost], weight[kMost], scale[kMost], foot[2][kMost], span[2][kMost];
};

// The ranges of τ on one side, for a pack of targets.
struct Side {
  Pack foot[2], scale, weight, lo, hi, order[3];
  double span[2];
  const Gauss* rules;

  Side(const Curved& p, const Apex& apex, int number) : rules(p.rules) {
    const double corner[2] = {1.0 * (number == 1), 1.0 * (number == 2)};
    span[0] = (number == 0) - corner[0], span[1] = (number == 1) - corner[1];
    const Pack from[2] = {corner[0] - apex.local[0], corner[1] - apex.local[1]};
    const Vector *t = apex.jet.t, start = t[0] * from[0] + t[1] * from[1],
                 step = t[0] * span[0] + t[1] * span[1], normal = cross(t[0], t[1]);
    const Pack share = from[0] * span[1] - from[1] * span[0], inverse = 1.0 / dot(step, step);
    const Pack s = -dot(start, step) * inverse,
               height = share * share * dot(normal, normal) * inverse;
    scale = root((height + dot(apex.offset, apex.offset)) * inverse + 1e-28);
    weight = select(share < 4e-16, 0.0, share * scale);
    for (int k = 0; k < 2; ++k) foot[k] = from[k] + s * span[k];
    lo = arsinh(-s / scale), hi = arsinh((1.0 - s) / scale);

    // One rule may take the whole side, or else one each takes a half from the foot on.
    const double degree = p.degree + p.extra;
    const Pack start_of[2] = {larger(-hi, 0.0), larger(lo, 0.0)}, end_of[2] = {-lo, hi};
    for (int k = 0; k < 2; ++k) {
      const Pack range = end_of[k] - start_of[k];
      order[k] =
          select(0.0 < range,
                 order_for(p, start_of[k], smaller(larger(range, 0.0), kLongest), degree), 0.0);
    }
    const Pack range = hi - lo, of_poles = kOfPoles * p.digits / (2.0 * arsinh(kPi / range));
    const Pack half = (degree + 1) / 2, growth = range * (kOfGrowth * degree * p.digits);
    order[2] = root(half * half + growth + of_poles * of_poles);
  }

  void add_to(Fan& fan, int i) {
    if (!in_lane(weight, i)) return;
    const auto add = [&](double from, double to, double nodes) {
      const int pieces = least(1 + int((to - from) / kLongest), 5);
      const Gauss& rule = rules[least(int(nodes) + 1, kOrder)];
      const double range = (to - from) / pieces;
      for (int piece = 0; piece < pieces; ++piece) {
        for (int k = 0; k < rule.order; ++k, ++fan.count) {
          const int n = fan.count;
          fan.tau[n] = from + range * (piece + rule.node[k]);
          fan.weight[n] = in_lane(weight, i) * range * rule.weight[k],
          fan.scale[n] = in_lane(scale, i);
          for (int a = 0; a < 2; ++a)
            fan.foot[a][n] = in_lane(foot[a], i), fan.span[a][n] = span[a];
        }
      }
    };
    const double from = in_lane(lo, i), to = in_lane(hi, i), left = in_lane(order[0], i),
                 right = in_lane(order[1], i), whole = in_lane(order[2], i);
    if (left && right && whole < least<double>(left + right + 1, kOrder) && to - from < kLongest) {
      return add(from, to, whole);
    }
    if (left) add(from, least(to, 0.0), left);
    if (right) add(most(from, 0.0), to, right);
  }
};

// The moments of one target's channels, in the monomials about its apex.
template <class Integrand>
class Target {
 public:
  static constexpr int C = Integrand::channels;

  // `slopes` are the coefficients of the tangents about the apex.
  Target(const Curved& p, Vector (*slopes)[kModes], Apex& apex, Frame& frame, int i)
      : p_(p),
        slopes_(slopes),
        lane_(i),
        offset_(of_lane(apex.offset, i)),
        frame_{{of_lane(frame.curl[0], i), of_lane(frame.curl[1], i)}, of_lane(frame.normal, i)} {
    for (int c = 0; c < C; ++c) {
      for (int m = 0; m < p.modes; ++m) sums_[c][m] = Vec{};
    }
  }

  void add(const double* c, int terms, const Pack step[2], const Pack& weight) {
    const Curved& p = p_;
    Pack monomials[kModes];
    monomials_at(step[0], step[1], most(p.degree, p.order - 1), monomials);
    // Along a ray all is a polynomial in r. By Euler's theorem, y follows from the tangents.
    Vector t[kDegree][2], y[kDegree];
    for (int n = 0; n < p.order; ++n) {
      for (int k = 0; k < 2; ++k) {
        Vector sum{0.0, 0.0, 0.0};
        for (int m = triangular(n); m < triangular(n + 1); ++m)
          sum = sum + of_lane(slopes_[k][m], lane_) * monomials[m];
        t[n][k] = sum;
      }
      y[n] = (t[n][0] * step[0] + t[n][1] * step[1]) * (1.0 / (n + 1));
    }

    const Pack square = dot(offset_, offset_);
    Pack scale = smaller(root(square / dot(y[0], y[0])), kLinear);
    scale = select(square < 1e-200, kLinear, larger(scale, 1e-14));
    const Pack range = arsinh(1.0 / scale);
    double longest = 0;
    for (int i = 0; i < kPack; ++i) longest = most(longest, lane(range, i));
    const int pieces = 1 + int(longest / kLongest);
    const double degree = p.degree + p.extra + 1 - !lane(square, 0);
    const double nodes = lane(order_for(p, 0.0, longest / pieces, degree), 0);
    const Gauss& rule = p.rules[least(int(nodes) + 1, kOrder)];
    const Pack each = range * (1.0 / pieces), half = scale * 0.5, factor = weight * each * half;

    for (int piece = 0; piece < pieces; ++piece) {
      Pack radii[kOrder], weights[kOrder], values[kOrder][C];
      for (int i = 0; i < rule.order; ++i) {
        const Pack falling = decay(each * (piece + rule.node[i])), rising = 1.0 / falling;
        radii[i] = half * (rising - falling);
        weights[i] = factor * rule.weight[i] * (rising + falling) * radii[i];
      }
      for (int i = 0; i < rule.order; ++i) {
        const Pack r = radii[i];
        const auto horner = [&](const Vector* own, int stride) {
          Vector sum = own[stride * (p.order - 1)];
          for (int n = p.order - 2; n >= 0; --n) sum = sum * r + own[stride * n];
          return sum;
        };
        const Vector here[2] = {horner(&t[0][0], 2), horner(&t[0][1], 2)};
        sample<Integrand>(c, terms, frame_, offset_ - horner(y, 1) * r, here, weights[i],
                          values[i]);
      }
      constexpr int kAtOnce = at_once(C);
      for (int first = 0; first < C; first += kAtOnce) {
        Pack powers[kOrder];
        for (int i = 0; i < rule.order; ++i) powers[i] = 1.0;
        for (int n = 0; n <= p.degree; ++n) {
          Pack sums[kAtOnce];
          for (int k = 0; k < kAtOnce; ++k) sums[k] = 0.0;
          for (int i = 0; i < rule.order; ++i) {
            for (int k = 0; k < kAtOnce; ++k) sums[k] += values[i][first + k] * powers[i];
            powers[i] = powers[i] * radii[i];
          }
          for (int m = triangular(n); m < triangular(n + 1); ++m) {
            for (int k = 0; k < kAtOnce; ++k) {
              Vec& sum = sums_[first + k][m];
              sum = sum + sums[k].a * monomials[m].a + sums[k].b * monomials[m].b;
            }
          }
        }
      }
    }
  }

  void write(Pack (*moments)[kModes]) const {
    for (int c = 0; c < C; ++c) {
      for (int m = 0; m < p_.modes; ++m) {
        double sum = 0;
        for (int k = 0; k < kLanes; ++k) sum += sums_[c][m][k];
        in_lane(moments[c][m], lane_) = sum;
      }
    }
  }

 private:
  const Curved& p_;
  Vector (*slopes_)[kModes];
  const int lane_;
  const Vector offset_;
  const Frame frame_;
  Vec sums_[C][kModes];
};

inline Frame frame_at(const Sites& sites, int i) {
  const auto row = [&](int k) {
    return at({sites.frames + 3 * k * sites.x.stride, 0, sites.x.stride}, i);
  };
  return sites.frames ? Frame{{row(0), row(1)}, row(2)} : Frame{};
}

// The moments of a pack of targets, each along its own rays.
template <class Integrand>
void along_rays(const double* c, int terms, const Curved& p, Apex& apex, Frame& frame, int count,
                Pack (*moments)[kModes]) {
  Vector slopes[2][kModes];
  for (int k = 0; k < 2; ++k) {
    for (int m = 0; m < triangular(p.order); ++m)
      slopes[k][m] = {p.slopes[k][m][0], p.slopes[k][m][1], p.slopes[k][m][2]};
    shift(slopes[k], p.order - 1, apex.local, false);
  }
  Side sides[3] = {{p, apex, 0}, {p, apex, 1}, {p, apex, 2}};
  for (int own = 0; own < count; ++own) {
    Fan fan;
    fan.count = 0;
    for (Side& side : sides) side.add_to(fan, own);
    Target<Integrand> target(p, slopes, apex, frame, own);
    for (int n = 0; n < fan.count; n += kPack) {
      const auto of = [&](double* row) { return load(row + n, fan.count - n, row[n]); };
      const Pack tau = of(fan.tau), falling = decay(magnitude(tau)), rising = 1.0 / falling;
      const Pack s = select(tau < 0.0, falling - rising, rising - falling) * of(fan.scale) * 0.5;
      const Pack step[2] = {of(fan.foot[0]) + s * of(fan.span[0]),
                            of(fan.foot[1]) + s * of(fan.span[1])};
      const Pack weight = load(fan.weight + n, fan.count - n, 0.0) * (rising + falling) * 0.5;
      target.add(c, terms, step, weight);
    }
    target.write(moments);
  }
  for (int k = 0; k < Integrand::channels; ++k) shift(moments[k], p.degree, apex.local, true);
}

// Targets at some distance share one product rule, for ξ = r (1 − s, s), which is far cheaper.
class Grid {
 public:
  // The nodes along each axis for targets whose least squared distance is given.
  static int order_for(const Curved& p, double square) {
    const double of_poles =
        kOfAGrid * p.digits / lane(arsinh(2 * root(square) / p.length + 1e-3), 0);
    const double half = (p.degree + p.extra + 2) / 2;
    return int(lane(root(of_poles * of_poles + half * half), 0)) + 1;
  }

  // A finer rule that is at hand may serve.
  void prepare(const Curved& p, int order) {
    if (rule_ && order <= rule_->order && rule_->order <= order + 1 + order / 4) return;
    rule_ = p.rules + order;
    for (int j = 0; j < order; ++j) {
      const double s = rule_->node[j];
      for (int i = 0; i < order; i += kPack) {
        const Pack r = load(const_cast<double*>(rule_->node) + i, order - i, 0.0);
        const Jet jet = jet_at(p, r * (1 - s), r * s);
        const Vector found[3] = {jet.y, jet.t[0], jet.t[1]};
        for (int k = 0; k < 3; ++k) {
          store(rows_[j][3 * k] + i, found[k].x), store(rows_[j][3 * k + 1] + i, found[k].y);
          store(rows_[j][3 * k + 2] + i, found[k].z);
        }
      }
      powers_[0][j] = 1;
      for (int n = 1; n <= p.degree; ++n) powers_[n][j] = powers_[n - 1][j] * s;
    }
  }

  template <class Integrand>
  void add(const double* c, int terms, const Curved& p, const Vector& x, const Frame& frame,
           Pack (*moments)[kModes]) const {
    constexpr int C = Integrand::channels, kAtOnce = at_once(C);
    const int order = rule_->order;
    for (int j = 0; j < order; ++j) {
      Pack values[kGauss][C];
      for (int i = 0; i < order; ++i) {
        const auto of = [&](int k) {
          return Vector{rows_[j][k][i], rows_[j][k + 1][i], rows_[j][k + 2][i]};
        };
        const Vector t[2] = {of(3), of(6)};
        const double weight = rule_->weight[j] * rule_->weight[i] * rule_->node[i];
        sample<Integrand>(c, terms, frame, x - of(0), t, weight, values[i]);
      }
      double along[kDegree + 1] = {1};
      for (int n = 0; n <= p.degree; ++n) {
        for (int first = 0; first < C; first += kAtOnce) {
          Pack sums[kAtOnce];
          for (int k = 0; k < kAtOnce; ++k) sums[k] = 0.0;
          for (int i = 0; i < order; ++i) {
            for (int k = 0; k < kAtOnce; ++k) sums[k] += values[i][first + k] * powers_[n][i];
          }
          for (int b = 0; b <= n; ++b) {
            for (int k = 0; k < kAtOnce; ++k)
              moments[first + k][triangular(n) + b] += sums[k] * along[b];
          }
        }
        if (n < p.degree) along[n + 1] = along[n] * rule_->node[j];
        for (int b = 0; b <= n; ++b) along[b] *= 1 - rule_->node[j];
      }
    }
  }

 private:
  const Gauss* rule_ = nullptr;
  double rows_[kGauss][9][kGauss], powers_[kDegree + 1][kGauss];
};

template <class Integrand>
void by_rays(const Series& series, const Curved& p, const Sites& sites, double* out) {
  constexpr int C = Integrand::channels;
  const int stride = sites.x.stride;
  Grid grid;
  for (int i = 0; i < sites.x.count; i += kPack) {
    const Vector x = at(sites.x, i);
    Apex apex;
    if (sites.local) {
      const Pack a = at(sites.local + i), b = at(sites.local + stride + i);
      apex = {{a, b}, jet_at(p, a, b), {0.0, 0.0, 0.0}};
    } else {
      apex = apex_of(p, x);
    }
    Frame frame = frame_at(sites, i);
    const int count = least(kPack, sites.x.count - i);
    const Pack squares = dot(apex.offset, apex.offset);
    double square = lane(squares, 0);
    for (int own = 1; own < count; ++own) square = least(square, lane(squares, own));
    const int order = Grid::order_for(p, square);
    const bool is_far = order <= kGauss && order < kFinestGrid * p.digits;
    if (is_far) grid.prepare(p, order);

    for (int part = 0; part < series.parts; ++part) {
      Pack moments[C][kModes];
      for (int c = 0; c < C; ++c) {
        for (int m = 0; m < p.modes; ++m) moments[c][m] = 0.0;
      }
      is_far ? grid.add<Integrand>(series.c[part], series.terms, p, x, frame, moments)
             : along_rays<Integrand>(series.c[part], series.terms, p, apex, frame, count, moments);
      for (int c = 0; c < C; ++c) {
        double* row = out + (c * series.parts + part) * p.modes * stride + i;
        to_modes(*p.basis, p.degree, moments[c],
                 [&](int m, const Pack& value) { store(row + m * stride, value); });
      }
    }
  }
}

template <class Integrand>
void by_plain_rule(const Series& series, const Curved& p, const Rule& rule, const Sites& sites,
                   double* out) {
  constexpr int C = Integrand::channels;
  for (int i = 0; i < sites.x.count; i += kPack) {
    const Vector x = at(sites.x, i);
    const Frame frame = frame_at(sites, i);
    for (int part = 0; part < series.parts; ++part) {
      Pack values[kNodes][C];
      for (int n = 0; n < rule.count; ++n) {
        const double *y = rule.nodes + 3 * n, *curl = rule.frames + n * rule.step;
        const Vector t[2] = {Vector{curl[3], curl[4], curl[5]} * 2.0,
                             Vector{curl[0], curl[1], curl[2]} * -2.0};
        sample<Integrand>(series.c[part], series.terms, frame, x - Vector{y[0], y[1], y[2]}, t, 0.5,
                          values[n]);
      }
      for (int m = 0; m < p.modes; ++m) {
        Pack sums[C];
        for (int c = 0; c < C; ++c) sums[c] = 0.0;
        for (int n = 0; n < rule.count; ++n) {
          for (int c = 0; c < C; ++c) sums[c] += values[n][c] * rule.weights[m][n];
        }
        for (int c = 0; c < C; ++c)
          store(out + ((c * series.parts + part) * p.modes + m) * sites.x.stride + i, sums[c]);
      }
    }
  }
}

void channels(Channels kind, const Series& series, const Curved& p, const Rule* rule,
              const Sites& sites, double* out) {
  const auto run = [&](auto integrand) {
    using Integrand = decltype(integrand);
    rule ? by_plain_rule<Integrand>(series, p, *rule, sites, out)
         : by_rays<Integrand>(series, p, sites, out);
  };
  if (kind == kOfValues) return run(OfPairs<kOfValues>());
  if (kind == kOfFluxes) return run(OfPairs<kOfFluxes>());
  if (kind == kOfCurls) return run(OfPairs<kOfCurls>());
  run(OfGradients());
}

void mapped(const Curved& p, const double* local, int count, int stride, double* x,
            double* frames) {
  for (int i = 0; i < count; i += kPack) {
    const Jet jet = jet_at(p, at(local + i), at(local + stride + i));
    const Vector found[4] = {jet.y, jet.t[1] * -0.5, jet.t[0] * 0.5,
                             cross(jet.t[0], jet.t[1]) * (1 / p.twice_area)};
    for (int k = 0; k < 4; ++k) {
      double* row = (k ? frames + 3 * (k - 1) * stride : x) + i;
      store(row, found[k].x), store(row + stride, found[k].y), store(row + 2 * stride, found[k].z);
    }
  }
}

}  // namespace
}  // namespace madbno::elements
