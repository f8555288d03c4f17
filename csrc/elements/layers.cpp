#include "layers.hpp"

namespace madbno::elements {
namespace {

// The factor that the closed forms may lose to cancellation.
constexpr double kLoss = 1e8;

// A plain rule's error on the term (kR)^2j / (2j)! R, over that term at the spacing of its nodes.
constexpr double kOfATerm = 0.3;

// The degrees that a curved panel's quadrature adds, over those after which its bend has faded.
constexpr double kOfABend = 0.6;

Gauss by_newton(int order) {
  Gauss rule{order, {}, {}};
  for (int i = 0; i < order; ++i) {
    double x = -std::cos(M_PI * (i + 0.75) / (order + 0.5)), slope = 1;
    for (int step = 0; step < 8; ++step) {
      double value = 1, before = 0;
      for (int n = 1; n <= order; ++n) {
        before = std::exchange(value, ((2 * n - 1) * x * value - (n - 1) * before) / n);
      }
      slope = order * (before - x * value) / (1 - x * x);
      x -= value / slope;
    }
    rule.node[i] = (1 + x) / 2, rule.weight[i] = 1 / ((1 - x * x) * slope * slope);
  }
  return rule;
}

// The corner opposite the longest side.
int tip_of(const Panel& p) {
  const auto side = [&](int i) { return distance(p.corner[(i + 1) % 3], p.corner[(i + 2) % 3]); };
  const int tip = side(1) > side(0);
  return side(2) > side(tip) ? 2 : tip;
}

// The height is made normal to the longest side twice, so that a sliver's plane holds its corners.
void measure(Panel& p) {
  const int tip = tip_of(p);
  const double *start = p.corner[(tip + 1) % 3], *end = p.corner[(tip + 2) % 3];
  p.length = distance(start, end);
  double along[3], height[3];
  for (int a = 0; a < 3; ++a) {
    along[a] = (end[a] - start[a]) / p.length, height[a] = p.corner[tip][a] - start[a];
    p.center[a] = (p.corner[0][a] + p.corner[1][a] + p.corner[2][a]) / 3;
  }
  for (int pass = 0; pass < 2; ++pass) {
    const double share = dot(height, along);
    for (int a = 0; a < 3; ++a) height[a] -= share * along[a];
  }
  p.width = std::sqrt(dot(height, height)), p.area = p.length * p.width / 2;
  cross(along, height, p.normal);
  p.radius = 0;
  for (int a = 0; a < 3; ++a) {
    p.normal[a] /= p.width, p.radius = std::max(p.radius, distance(p.center, p.corner[a]));
  }
}

// The modes in the monomials of a triangle whose corners have the given ξ, times a factor.
void substitute(const Basis& basis, int degree, const double xi[3][2], double factor, Basis& out) {
  Basis monomials;
  monomials[0][0] = factor;
  for (int n = 1, m = 1; n <= degree; ++n) {
    for (int b = 0; b <= n; ++b, ++m) {
      const int axis = b == n;
      const double *lower = monomials[m - n - axis], start = xi[0][axis];
      std::fill_n(monomials[m], modes_up_to(n), 0.0);
      for (int d = 0, k = 0; d < n; ++d) {
        for (int l = 0; l <= d; ++l, ++k) {
          monomials[m][k] += start * lower[k];
          monomials[m][k + d + 1] += (xi[1][axis] - start) * lower[k];
          monomials[m][k + d + 2] += (xi[2][axis] - start) * lower[k];
        }
      }
    }
  }
  for (int n = 0, m = 0; n <= degree; ++n) {
    for (int b = 0; b <= n; ++b, ++m) {
      std::fill_n(out[m], modes_up_to(n), 0.0);
      for (int d = 0, k = 0; d <= n; ++d) {
        for (const int end = modes_up_to(d); k < end; ++k) {
          for (int l = 0; l < end; ++l) out[m][l] += basis[m][k] * monomials[k][l];
        }
      }
    }
  }
}

}  // namespace

const Gauss& gauss(int order) {
  static const auto rules = [] {
    std::array<Gauss, kGauss + 1> found;
    for (int n = 0; n <= kGauss; ++n) found[n] = by_newton(n);
    return found;
  }();
  return rules[order];
}

void Tables::add_rule(const double* local, const double* weights, int count) {
  PlainRule& rule = rules.emplace_back();
  rule.count = count;
  for (int i = 0; i < count; ++i) {
    const double* xi = local + 2 * i;
    std::copy_n(xi, 2, rule.local[i]);
    double monomials[kModes] = {weights[i]};
    for (int n = 1, m = 1; n <= kDegree; ++n) {
      for (int b = 0; b <= n; ++b, ++m) monomials[m] = monomials[m - n - (b == n)] * xi[b == n];
    }
    for (int m = 0; m < kModes; ++m) {
      rule.weights[m][i] = std::inner_product(monomials, monomials + kModes, basis[m], 0.0);
    }
  }
}

Layers::Layers(const Green& g, const Kernels& k, const Tables& t, const double* corners,
               const Int* shapes, Int count, std::vector<Bulge> own_bulges)
    : green(g),
      kernels(k),
      tables(t),
      shift(g.wave * g.wave - g.decay * g.decay, 2 * g.wave * g.decay),
      near_parts(shift.imag() ? 2 : 1),
      panels(count),
      bulges(std::move(own_bulges)) {
  for (Panel& p : panels) {
    std::copy_n(corners, 9, &p.corner[0][0]);
    measure(p);
    p.degree = shapes[0], p.modes[kFlux] = shapes[1], p.rule = shapes[2], p.bulge = shapes[3];
    p.modes[kValue] = modes_up_to(p.degree);
    p.first = modes, p.first_node = nodes.size() / 3, p.first_frame = frames.size();
    modes += p.modes[kFlux] + p.modes[kValue];
    p.bulge < 0 ? add_flat_nodes(p) : add_curved_nodes(p);
    corners += 9, shapes += 4;
  }
}

void Layers::add_flat_nodes(const Panel& p) {
  const PlainRule& own = tables.rules[p.rule];
  const auto& c = p.corner;
  for (int i = 0; i < own.count; ++i) {
    for (int a = 0; a < 3; ++a) {
      nodes.push_back(c[0][a] + own.local[i][0] * (c[1][a] - c[0][a]) +
                      own.local[i][1] * (c[2][a] - c[0][a]));
    }
  }
  double frame[9];
  p.curl(0, frame), p.curl(1, frame + 3), std::copy_n(p.normal, 3, frame + 6);
  frames.insert(frames.end(), frame, frame + 9);
}

// The centroid and the corners follow the nodes.
void Layers::add_curved_nodes(Panel& p) {
  const PlainRule& own = tables.rules[p.rule];
  constexpr int stride = kNodes + kStep;
  double local[2][stride] = {}, x[3][stride], found[9][stride];
  for (int k = 0; k < 2; ++k) {
    for (int i = 0; i < own.count; ++i) local[k][i] = own.local[i][k];
    local[k][own.count] = 1.0 / 3, local[k][own.count + 1 + k] = 1;
  }
  Curved map;
  prepare(p, 0.5, false, map);
  kernels.mapped(map, local[0], own.count + 4, stride, x[0], found[0]);
  for (int i = 0; i < own.count; ++i) {
    for (const auto& row : x) nodes.push_back(row[i]);
    for (const auto& row : found) frames.push_back(row[i]);
  }
  p.radius = 0;
  for (int i = own.count; i < own.count + 4; ++i) {
    const double point[3] = {x[0][i], x[1][i], x[2][i]};
    if (i == own.count) std::copy_n(point, 3, p.center);
    p.radius = std::max(p.radius, distance(p.center, point));
  }
}

void Layers::prepare(const Panel& p, double accuracy, bool is_for_pairs, Curved& out) const {
  out.degree = p.degree, out.modes = p.modes[kValue], out.twice_area = 2 * p.area;
  out.basis = &tables.basis, out.rules = &gauss(0), out.digits = -std::log(accuracy);
  out.order = 1, out.extra = 0, out.length = p.length;
  std::fill_n(out.terms[0], 9, 0.0);
  if (p.bulge >= 0) {
    const Bulge& own = bulges[p.bulge];
    out.order = own.order[is_for_pairs];
    out.extra = kOfABend * std::max(std::log(accuracy) / std::log(own.bend) - 1, 0.0);
    std::copy_n(own.terms[is_for_pairs][0], 3 * modes_up_to(out.order), out.terms[0]);
  }
  for (int a = 0; a < 3; ++a) {
    for (int k = 0; k < 3; ++k) out.terms[k][a] += p.corner[k][a] - (k > 0) * p.corner[0][a];
    for (int n = 0, m = 0; n < out.order; ++n) {
      for (int b = 0; b <= n; ++b, ++m) {
        out.slopes[0][m][a] = (n + 1 - b) * out.terms[m + n + 1][a];
        out.slopes[1][m][a] = (b + 1) * out.terms[m + n + 2][a];
      }
    }
  }
}

void Layers::prepare(Int panel, Triangle& out) const {
  const Panel& p = panels[panel];
  out.degree = p.degree, out.modes = p.modes[kValue], out.basis = &tables.basis;
  out.twice_area = 2 * p.area, out.width = p.width;
  out.far = 0.25 * std::pow(kLoss, 1.0 / std::max(p.degree, 2));
  out.gauss = &gauss(p.degree + 2);
  std::copy_n(&p.corner[0][0], 9, &out.corner[0][0]);
  std::copy_n(p.normal, 3, out.normal);
  for (int axis = 0; axis < 2; ++axis) {
    double curl[3];
    p.curl(axis, curl);
    cross(p.normal, curl, out.gradient[axis]);
    for (double& g : out.gradient[axis]) g /= p.area;
  }

  const int tip = tip_of(p), ends[2] = {(tip + 1) % 3, (tip + 2) % 3};
  const double *start = p.corner[ends[0]], *end = p.corner[ends[1]];
  double share = 0;
  for (int a = 0; a < 3; ++a) share += (p.corner[tip][a] - start[a]) * (end[a] - start[a]);
  share /= p.length * p.length;
  for (int a = 0; a < 3; ++a) {
    out.apex[0][a] = start[a], out.apex[1][a] = end[a], out.tip[a] = p.corner[tip][a];
    out.foot[a] = start[a] + share * (end[a] - start[a]);
  }
  for (int needle = 0; needle < 2; ++needle) {
    double xi[3][2];
    for (int axis = 0; axis < 2; ++axis) {
      xi[0][axis] = ends[needle] == axis + 1, xi[2][axis] = tip == axis + 1;
      xi[1][axis] = (1 - share) * (ends[0] == axis + 1) + share * (ends[1] == axis + 1);
    }
    const double part = needle ? 1 - share : share;
    substitute(tables.basis, p.degree, xi, part * out.twice_area, out.on_needle[needle]);
  }
}

Rule Layers::rule(const Panel& p) const {
  const PlainRule& own = tables.rules[p.rule];
  return {&nodes[3 * p.first_node], own.weights, own.count, &frames[p.first_frame],
          p.bulge < 0 ? 0 : 9};
}

Series Layers::series(const Panel& first, const Panel& second, double accuracy) const {
  const auto squared_spacing = [&](const Panel& p) {
    return p.length * p.length / tables.rules[p.rule].count;
  };
  const double square = std::max(squared_spacing(first), squared_spacing(second));
  Series found{0, near_parts, {}};
  std::complex<double> c = 1 / (4 * M_PI);
  for (double error = kOfATerm; found.terms < kTerms && (!found.terms || error > accuracy);) {
    found.c[0][found.terms] = c.real(), found.c[1][found.terms] = c.imag();
    const double n = 2 * ++found.terms;
    c *= -shift / (n * (n - 1)), error *= green.k * green.k * square / (n * (n - 1));
  }
  return found;
}

void Layers::weigh(const Panel& p, int density, const double* in, double* out) const {
  const PlainRule& own = tables.rules[p.rule];
  std::fill_n(out, own.count, 0.0);
  for (int m = 0; m < p.modes[density]; ++m) {
    if (!in[m]) continue;
    for (int n = 0; n < own.count; ++n) out[n] += p.area * in[m] * own.weights[m][n];
  }
}

void Layers::test(const Panel& p, int density, const double* values, double* out) const {
  const PlainRule& own = tables.rules[p.rule];
  for (int m = 0; m < p.modes[density]; ++m) {
    out[m] += p.area * std::inner_product(values, values + own.count, own.weights[m], 0.0);
  }
}

void Layers::weigh_curl(const Panel& p, const double* in, double* out, Int stride) const {
  const Rule own = rule(p);
  const int lower = modes_up_to(p.degree - 1);
  for (int a = 0; a < 3; ++a) std::fill_n(out + a * stride, own.count, 0.0);
  for (int axis = 0; axis < 2; ++axis) {
    double slope[kModes], values[kNodes];
    std::fill_n(slope, lower, 0.0), std::fill_n(values, own.count, 0.0);
    for (int m = 1; m < p.modes[kValue]; ++m) {
      for (int k = 0; in[m] && k < lower; ++k) slope[k] += in[m] * tables.slopes[axis][m][k];
    }
    for (int k = 0; k < lower; ++k) {
      for (int n = 0; n < own.count; ++n) values[n] += slope[k] * own.weights[k][n];
    }
    const double* curl = own.frames + 3 * axis;
    for (int n = 0; n < own.count; ++n, curl += own.step) {
      for (int a = 0; a < 3; ++a) out[a * stride + n] += curl[a] * values[n];
    }
  }
}

void Layers::test_curl(const Panel& p, const double* values, Int stride, double* out) const {
  const Rule own = rule(p);
  for (int axis = 0; axis < 2; ++axis) {
    double along[kNodes];
    const double* curl = own.frames + 3 * axis;
    for (int n = 0; n < own.count; ++n, curl += own.step) {
      along[n] =
          curl[0] * values[n] + curl[1] * values[stride + n] + curl[2] * values[2 * stride + n];
    }
    for (int k = 0; k < modes_up_to(p.degree - 1); ++k) {
      const double moment = std::inner_product(along, along + own.count, own.weights[k], 0.0);
      for (int m = k + 1; m < p.modes[kValue]; ++m) out[m] += tables.slopes[axis][m][k] * moment;
    }
  }
}

}  // namespace madbno::elements
