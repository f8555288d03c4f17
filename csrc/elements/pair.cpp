#include "pair.hpp"

namespace madbno::elements {
namespace {

// A rule's error over the last coefficients of the integrand. Where t is squared it is that of
// ln x, the worst that a layer does at a side. Elsewhere the coefficients go on falling, so it is
// the second number × their share of the integrand's range.
constexpr double kAtAnEnd = 0.003, kElsewhere = 0.6;

// Across a gap under this share of the length, a panel is cut beneath the sides of the other.
constexpr double kGrazing = 0.02;

// Rounding can keep the tails of a sliver from ever falling. So beyond so many patches, the error
// that each may have grows.
constexpr double kManyPatches = 300;
constexpr int kDeepest = 60;

// From this length over the width on, a panel is integrated as two needles.
constexpr double kThin = 4;

// Up to this, a curved pair is integrated from its shared corners. Its tails then overstate the
// error of a rule for many digits by the next factor.
constexpr double kGentle = 12, kOfGentleTails = 20;

// Gauss's rule on an interval. Towards an end that touches the other panel, t is squared.
struct Interval {
  double lo, hi;
  int end;  // −1, 1, or 0 for neither.

  void fill(const Gauss& rule, double* t, double* slope) const {
    for (int i = 0; i < rule.order; ++i) {
      const double x = rule.node[i], y = end > 0 ? 1 - x : x;
      t[i] = end > 0 ? hi - (hi - lo) * y * y : lo + (hi - lo) * (end ? y * y : y);
      slope[i] = (hi - lo) * (end ? 2 * y : 1) * rule.weight[i];
    }
  }
  std::array<Interval, 2> halves() const {
    const double cut = lo + (hi - lo) * (0.5 + 0.25 * end);
    return {Interval{lo, cut, std::min(end, 0)}, Interval{cut, hi, std::max(end, 0)}};
  }
};

// For each order, the weights that give the last two coefficients in Legendre's polynomials.
const auto& tail_weights() {
  static const auto weights = [] {
    std::array<std::array<std::array<double, kOrder>, 2>, kOrder + 1> found{};
    for (int order = 2; order <= kOrder; ++order) {
      for (int i = 0; i < order; ++i) {
        const double x = 2 * gauss(order).node[i] - 1;
        double value = 1, before = 0;
        for (int n = 1; n < order; ++n) {
          before = std::exchange(value, ((2 * n - 1) * x * value - (n - 1) * before) / n);
        }
        found[order][0][i] = (2 * order - 1) * gauss(order).weight[i] * value;
        found[order][1][i] = (2 * order - 3) * gauss(order).weight[i] * before;
      }
    }
    return found;
  }();
  return weights;
}

// The rule's error along one axis of a grid, from the last two coefficients on each line.
double error_along(const double* values, int order, int along, int lines, int across,
                   bool is_squared) {
  const auto& weights = tail_weights()[order];
  double tail = 0, range = 1e-300;
  for (int line = 0; line < lines; ++line) {
    const double* f = values + line * across;
    double last = 0, before = 0;
    for (int i = 0; i < order; ++i)
      last += weights[0][i] * f[i * along], before += weights[1][i] * f[i * along];
    tail += std::abs(last) + 0.1 * std::abs(before);
    const double middle = f[order / 2 * along];
    range += std::abs(f[0] - middle) + std::abs(f[(order - 1) * along] - middle);
  }
  return tail / lines * (is_squared ? kAtAnEnd : kElsewhere * std::min(tail / range, 1.0));
}

bool same_point(const double* a, const double* b) { return std::equal(a, a + 3, b); }

// Whether the other's skeleton lies about parallel to that of p, and just to one side of it.
bool grazes(const Panel& p, const Panel& other) {
  double heights[3];
  for (int i = 0; i < 3; ++i)
    heights[i] = dot(other.corner[i], p.normal) - dot(p.corner[0], p.normal);
  const auto [lo, hi] = std::minmax({heights[0], heights[1], heights[2]});
  const double gap = std::max(lo, -hi) / p.length;
  return gap > 1e-9 && gap < kGrazing && hi - lo < gap * p.length;
}

}  // namespace

// Points a + r ((1 − s) b + s c − a) of a triangle abc, for r and s in two intervals.
struct PairIntegrals::Patch {
  Interval along[2];
};

PairIntegrals::PairIntegrals(const Layers& layers, double accuracy)
    : layers_(layers),
      accuracy_(accuracy),
      further_(std::max(0, int(-std::log10(accuracy) - 4.5))),
      points_(3 * kTargets),
      local_(3 * kTargets),
      weights_(kModes * kTargets),
      values_(3 * layers.near_parts * kModes * kTargets) {}

void PairIntegrals::set_inner(Int panel) {
  inner_ = &layers_.panels[panel];
  if (inner_->bulge < 0) layers_.prepare(panel, triangle_);
}

void PairIntegrals::integrate(Int outer, int wanted) {
  const Panel& p = *(outer_ = &layers_.panels[outer]);
  wanted_ = wanted, series_ = layers_.series(p, *inner_, accuracy_);
  single_density_ = wanted & 8 && layers_.green.k ? kValue : kFlux;
  for (int part = 0; part < series_.parts; ++part) {
    for (int i = 0; i < p.modes[kValue]; ++i) {
      for (Basis* each : {&single_[part], &block[0][1][part], &block[1][0][part]}) {
        std::fill_n((*each)[i], inner_->modes[kValue], 0.0);
      }
    }
  }
  is_curved_ = p.bulge >= 0 || inner_->bulge >= 0;
  is_gentle_ = is_curved_ && p.length <= kGentle * p.width;
  if (is_curved_) begin_curved();
  bool is_shared[3];
  double sides[3];  // Each is opposite the corner of its number.
  for (int i = 0; i < 3; ++i) {
    const auto is_here = [&](const double* corner) { return same_point(corner, p.corner[i]); };
    is_shared[i] = std::any_of(inner_->corner, inner_->corner + 3, is_here);
    sides[i] = distance(p.corner[(i + 1) % 3], p.corner[(i + 2) % 3]);
  }
  const int shared = is_shared[0] + is_shared[1] + is_shared[2];
  allowed_ = is_gentle_ && further_ ? kOfGentleTails * accuracy_ : accuracy_;
  const auto add = [&](int a, int b, int c, double share, bool is_cut) {
    // Corner b is moved to that share of the way from a to it.
    const double xi[3][2] = {
        {1.0 * (a == 1), 1.0 * (a == 2)},
        {(1 - share) * (a == 1) + share * (b == 1), (1 - share) * (a == 2) + share * (b == 2)},
        {1.0 * (c == 1), 1.0 * (c == 2)}};
    const bool at_corners[3] = {is_shared[a], is_shared[b] && (!is_cut || is_shared[a]),
                                is_shared[c]};
    add_triangle(xi, at_corners);
  };
  const int tip = std::max_element(sides, sides + 3) - sides;
  int apex = std::min_element(sides, sides + 3) - sides;
  if (!shared && grazes(p, *inner_)) {
    add_beneath({{0, 0}, {1, 0}, {0, 1}}, 0);
  } else if (is_gentle_ && shared > 1) {
    add_around_corners(is_shared);
  } else if (p.length > kThin * p.width && sides[apex] > 2 * p.width) {
    for (int k = 1; k < 3; ++k) {
      const int a = (tip + k) % 3, b = (tip + 3 - k) % 3;
      const double square = sides[tip] * sides[tip];
      add(a, b, tip, (square + (sides[b] - sides[a]) * (sides[b] + sides[a])) / (2 * square), true);
    }
  } else {
    if (p.length <= kThin * p.width && (shared == 1 || shared == 2)) {
      apex = std::find(is_shared, is_shared + 3, shared == 1) - is_shared;
    }
    add(apex, (apex + 1) % 3, (apex + 2) % 3, 1, false);
  }
  if (outer_ == inner_ &&
      !is_curved_) {  // The principal values of the double layer vanish in the plane.
    for (int part = 0; part < series_.parts; ++part) {
      for (int i = 0; i < p.modes[kValue]; ++i) {
        std::fill_n(block[0][1][part][i], p.modes[kValue], 0.0);
        std::fill_n(block[1][0][part][i], p.modes[kValue], 0.0);
        Basis& v = single_[part];
        for (int j = 0; j < i; ++j) v[i][j] = v[j][i] = (v[i][j] + v[j][i]) / 2;
      }
    }
  }
  subtract_plain();
  is_curved_ ? finish_curved() : from_single_layer();
}

// Each half of a shared side gets a triangle whose apex is the shared corner. The integrand is then
// singular only along the ends of r and s, and not at any point between.
void PairIntegrals::add_around_corners(const bool is_shared[3]) {
  const int free = std::find(is_shared, is_shared + 3, false) - is_shared;
  for (int a = 0; a < 3; ++a) {
    for (int b = 0; b < 3; ++b) {
      if (a == b || !is_shared[a] || !is_shared[b]) continue;
      double xi[3][2];
      for (int k = 0; k < 2; ++k) {
        xi[0][k] = a == k + 1, xi[1][k] = ((a == k + 1) + (b == k + 1)) / 2.0;
        xi[2][k] = free < 3 ? free == k + 1 : 1.0 / 3;
      }
      add_patches(xi, {{{{0, 1, -1}, {0, 1, -1}}}});
    }
  }
}

// The layers have kinks beneath the inner panel's sides. So a convex polygon is cut along those
// from `side` on, and each piece is integrated towards its own sides.
void PairIntegrals::add_beneath(const Polygon& polygon, int side) {
  const Panel& p = *outer_;
  const int count = polygon.size();
  if (side == 3) {
    double xi[3][2] = {};
    for (const auto& corner : polygon) xi[0][0] += corner[0] / count, xi[0][1] += corner[1] / count;
    for (int i = 0; i < count; ++i) {
      for (int k = 0; k < 2; ++k) xi[1][k] = polygon[i][k], xi[2][k] = polygon[(i + 1) % count][k];
      add_patches(xi, {{{{0, 1, 1}, {0, 0.5, -1}}}, {{{0, 1, 1}, {0.5, 1, 1}}}});
    }
    return;
  }
  const double *start = inner_->corner[side], *end = inner_->corner[(side + 1) % 3];
  double along[3], across[3];
  for (int a = 0; a < 3; ++a) along[a] = end[a] - start[a];
  for (int a = 0; a < 3; ++a)
    across[a] =
        along[(a + 1) % 3] * p.normal[(a + 2) % 3] - along[(a + 2) % 3] * p.normal[(a + 1) % 3];
  const auto offset = [&](const std::array<double, 2>& xi, const double* axis) {
    double sum = 0;
    for (int a = 0; a < 3; ++a) {
      const double origin = p.corner[0][a];
      sum += axis[a] * (origin - start[a] + xi[0] * (p.corner[1][a] - origin) +
                        xi[1] * (p.corner[2][a] - origin));
    }
    return sum / dot(along, along);
  };
  Polygon halves[2];
  double first = HUGE_VAL,
         last = -HUGE_VAL;  // Where the line meets the polygon, as shares of the side.
  bool has_corner[2] = {false, false};
  for (int i = 0; i < count; ++i) {
    const auto &a = polygon[i], &b = polygon[(i + 1) % count];
    const double from = offset(a, across), to = offset(b, across);
    halves[from > 0].push_back(a), has_corner[from > 0] |= std::abs(from) > 1e-9;
    if ((from > 0) == (to > 0)) continue;
    const double t = from / (from - to);
    const std::array<double, 2> cut{a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1])};
    for (Polygon& half : halves) half.push_back(cut);
    first = std::min(first, offset(cut, along)), last = std::max(last, offset(cut, along));
  }
  if (!has_corner[0] || !has_corner[1] || last < 1e-9 || first > 1 - 1e-9)
    return add_beneath(polygon, side + 1);
  for (const Polygon& half : halves) add_beneath(half, side + 1);
}

void PairIntegrals::add_triangle(const double xi[3][2], const bool is_shared[3]) {
  // The area's factor r weakens a singularity at the apex, so the base comes first.
  const bool at_base = is_shared[1] || is_shared[2];
  const Interval r{0, 1, at_base ? 1 : -int(is_shared[0])};
  if (is_shared[1] && is_shared[2])
    return add_patches(xi, {{{r, {0, 0.5, -1}}}, {{r, {0.5, 1, 1}}}});
  add_patches(xi, {{{r, {0, 1, is_shared[2] - is_shared[1]}}}});
}

void PairIntegrals::add_patches(const double xi[3][2], std::initializer_list<Patch> first) {
  const double share = std::abs((xi[1][0] - xi[0][0]) * (xi[2][1] - xi[0][1]) -
                                (xi[1][1] - xi[0][1]) * (xi[2][0] - xi[0][0]));
  if (share < 1e-15) return;
  Patch stack[kDeepest];
  int top = std::copy(first.begin(), first.end(), stack) - stack;
  for (int done = 0, axis; top; ++done) {
    Patch patch = stack[--top];
    const double many = done / kManyPatches;
    const double allowed =
        top + 2 > kDeepest ? HUGE_VAL : allowed_ * (1 + many * many * many * many);
    if (add_patch(xi, patch, share, allowed, axis)) continue;
    for (const Interval& half : patch.along[axis].halves()) {
      patch.along[axis] = half, stack[top++] = patch;
    }
  }
}

// If its error is too large it adds nothing, and gives the axis to cut.
bool PairIntegrals::add_patch(const double xi[3][2], const Patch& patch, double share,
                              double allowed, int& axis) {
  const Panel& p = *outer_;
  const bool is_in_sixths = is_gentle_ && outer_ == inner_;
  const int usual =
      std::max(4, (p.degree + inner_->degree + 1) / 2 + (is_in_sixths ? 0 : 2)) + further_;
  // Squaring doubles the degree of the modes. That shows most in a panel's own block, whose least
  // eigenvalues are small.
  const int squared = outer_ == inner_ && !is_in_sixths ? 1 + p.degree : 2 + p.degree / 3;
  int order[2];
  double t[2][kOrder], weight[2][kOrder];
  for (int k = 0; k < 2; ++k) {
    order[k] = std::min(usual + (patch.along[k].end ? squared : 0), kOrder);
    patch.along[k].fill(gauss(order[k]), t[k], weight[k]);
  }
  const int count = order[0] * order[1], stride = padded(count);
  double *first = local_.data(), *second = first + stride, *weights = second + stride, area = 0;
  for (int i = 0, n = 0; i < order[0]; ++i) {
    const double r = t[0][i];
    for (int j = 0; j < order[1]; ++j, ++n) {
      first[n] = xi[0][0] + r * (xi[1][0] - xi[0][0] + t[1][j] * (xi[2][0] - xi[1][0]));
      second[n] = xi[0][1] + r * (xi[1][1] - xi[0][1] + t[1][j] * (xi[2][1] - xi[1][1]));
      area += weights[n] = 2 * share * r * weight[0][i] * weight[1][j];
    }
  }
  for (int n = count; n < stride; ++n) first[n] = first[0], second[n] = second[0], weights[n] = 0;
  const Targets targets{points_.data(), count, stride};
  is_curved_ ? curved_layers(targets) : flat_layers(targets);

  // One mixture of the constant's layers stands for them all.
  double mixture[kTargets];
  const int apart = series_.parts * inner_->modes[kValue] * stride;
  const double unit = is_curved_ ? 2 * inner_->area : 1;
  const double of_single = 3 * unit / inner_->width, of_double = outer_ != inner_ && wanted_ & 2;
  const double of_slope = outer_ != inner_ && wanted_ & 4 ? 0.83 * unit : 0;
  for (int n = 0; n < count; ++n)
    mixture[n] = values_[n] * of_single + values_[apart + n] * of_double;
  for (int n = 0; of_slope && n < count; ++n) mixture[n] += values_[2 * apart + n] * of_slope;
  const double errors[2] = {
      error_along(mixture, order[0], order[1], order[1], 1, patch.along[0].end),
      error_along(mixture, order[1], 1, order[0], order[1], patch.along[1].end)};
  axis = errors[1] > errors[0];
  if (errors[axis] * area > allowed) return false;

  layers_.kernels.weighted_modes(layers_.tables.basis, p.degree, {first, count, stride},
                                 weights_.data());
  add_products(weights_.data(), targets, p.area);
  return true;
}

void PairIntegrals::flat_layers(const Targets& targets) {
  const Panel& p = *outer_;
  const int stride = targets.stride;
  for (int a = 0; a < 3; ++a) {
    const double start = p.corner[0][a], e1 = p.corner[1][a] - start, e2 = p.corner[2][a] - start;
    for (int n = 0; n < stride; ++n)
      points_[a * stride + n] = start + local_[n] * e1 + local_[stride + n] * e2;
  }
  layers_.kernels.exact(series_, triangle_, targets, {&p.normal, wanted_ >> 2 & 1, values_.data()});
}

void PairIntegrals::add_products(const double* weights, const Targets& targets, double factor) {
  if (is_curved_) return add_curved_products(weights, targets, factor);
  const int *rows = outer_->modes, *columns = inner_->modes;
  for (int part = 0; part < series_.parts; ++part) {
    const auto add = [&](int kind, int height, int width, double sign, Basis& out) {
      const double* values =
          &values_[(kind * series_.parts + part) * triangle_.modes * targets.stride];
      layers_.kernels.products(weights, height, values, width, targets.count, targets.stride,
                               sign * factor, out);
    };
    add(0, rows[single_density_], columns[single_density_], 1, single_[part]);
    if (wanted_ & 2) add(1, rows[kFlux], columns[kValue], -1, block[0][1][part]);
    if (wanted_ & 4) add(2, rows[kValue], columns[kFlux], -1, block[1][0][part]);
  }
}

void PairIntegrals::subtract_plain() {
  const Rule rule = layers_.rule(*outer_);
  const int stride = padded(rule.count);
  for (int a = 0; a < 3; ++a) {
    for (int n = 0; n < stride; ++n)
      points_[a * stride + n] = rule.nodes[3 * (n < rule.count ? n : 0) + a];
  }
  for (int m = 0; m < outer_->modes[kValue]; ++m)
    std::copy_n(rule.weights[m], stride, &weights_[m * stride]);
  const Targets targets{points_.data(), rule.count, stride};
  if (is_curved_) {
    plain_curved_layers(targets);
  } else {
    layers_.kernels.plain(series_, triangle_, layers_.rule(*inner_), targets,
                          {&outer_->normal, wanted_ >> 2 & 1, values_.data()});
  }
  add_products(weights_.data(), targets, -outer_->area);
}

// Maue's formula: W(v, u) = ∬ G (curl v · curl u − k² n · n′ v u).
void PairIntegrals::from_single_layer() {
  const Panel &p = *outer_, &o = *inner_;
  const auto& slopes = layers_.tables.slopes;
  const int height = modes_up_to(p.degree - 1), width = modes_up_to(o.degree - 1);
  double curls[2][2][3], metric[2][2];
  for (int axis = 0; axis < 2; ++axis) p.curl(axis, curls[0][axis]), o.curl(axis, curls[1][axis]);
  for (int k = 0; k < 4; ++k)
    metric[k / 2][k % 2] = dot(curls[0][k / 2], curls[1][k % 2]) / (p.area * o.area);
  const std::complex<double> shift = layers_.shift * dot(p.normal, o.normal);

  for (int part = 0; part < series_.parts; ++part) {
    for (int i = 0; i < p.modes[kFlux]; ++i)
      std::copy_n(single_[part][i], o.modes[kFlux], block[0][0][part][i]);
    if (!(wanted_ & 8)) continue;
    Basis& w = block[1][1][part];
    for (int i = 0; i < p.modes[kValue]; ++i) {
      for (int j = 0; j < o.modes[kValue]; ++j) {
        w[i][j] = shift.real() * single_[part][i][j];
        if (series_.parts > 1) w[i][j] += (part ? 1 : -1) * shift.imag() * single_[1 - part][i][j];
      }
    }
    for (int k = 0; k < height; ++k) {
      double mixed[2][kModes];
      for (int j = 1; j < o.modes[kValue]; ++j) {
        double sums[2] = {0, 0};
        for (int l = 0; l < std::min(j, width); ++l) {
          for (int b = 0; b < 2; ++b) sums[b] += single_[part][k][l] * slopes[b][j][l];
        }
        for (int a = 0; a < 2; ++a) mixed[a][j] = metric[a][0] * sums[0] + metric[a][1] * sums[1];
      }
      for (int i = k + 1; i < p.modes[kValue]; ++i) {
        for (int j = 1; j < o.modes[kValue]; ++j) {
          w[i][j] -= slopes[0][i][k] * mixed[0][j] + slopes[1][i][k] * mixed[1][j];
        }
      }
    }
  }
}

}  // namespace madbno::elements
