#include "layers.hpp"

namespace madbno::elements {
namespace {

// Within this share of a panel's size from a node, taking the node's term off a sum again would
// cancel too many digits.
constexpr double kOnNode = 1e-5;

// Repeat the last target, up to a whole number of vectors.
void pad(Targets& t) {
  for (int i = t.count; i % 16; ++i) {
    t.factor[i] = 0;
    for (int a = 0; a < 3; ++a) t.x[a][i] = t.x[a][t.count - 1], t.direction[a][i] = 0;
  }
}

// The difference quotient of a field along the normal of its source.
template <class F>
void as_double_layer(const Layers& layers, const double* normal, int densities,
                     const Targets& targets, Values out, F field) {
  Values behind;
  for (const double sign : {1.0, -1.0}) {
    Targets moved = targets;
    for (int a = 0; a < 3; ++a) {
      for (int i = 0; i < targets.count; ++i) moved.x[a][i] -= sign * layers.gap / 2 * normal[a];
    }
    field(moved, sign > 0 ? out : behind);
  }
  for (int j = 0; j < densities; ++j) {
    for (int part = 0; part < layers.green.parts; ++part) {
      for (int i = 0; i < targets.count; ++i) {
        out[j][part][i] = (out[j][part][i] - behind[j][part][i]) / layers.gap;
      }
    }
  }
}

// Those of the points from lo to hi that are within a panel's reach.
void gather_near(const Layers& layers, Int panel, const double* x, const Functionals& functionals,
                 Int lo, Int hi, Targets& targets, Int* index) {
  const double reach = layers.reach[panel];
  targets.count = 0;
  for (Int i = lo; i < hi; ++i) {
    if (squared_distance(x + 3 * i, layers.origin(panel)) < reach * reach) {
      index[targets.count] = i;
      functionals.append(i, x + 3 * i, targets);
    }
  }
}

Box box_around(const double* x, Int lo, Int hi) {
  Box box;
  for (Int i = lo; i < hi; ++i) box.include(x + 3 * i, 0);
  return box;
}

}  // namespace

Polygon Layers::polygon(Int panel) const {
  Polygon p;
  const double *frame = origin(panel), *x = corners + 12 * panel;
  p.sides = squared_distance(x + 6, x + 9) ? 4 : 3;
  p.densities = densities(panel), p.basis = basis + kModes * first[panel], p.thickness = thickness;
  for (int a = 0; a < 3; ++a) {
    p.origin[a] = frame[a], p.normal[a] = frame[3 + a];
    p.gradient[0][a] = frame[6 + a], p.gradient[1][a] = frame[9 + a];
    for (int i = 0; i < 4; ++i) p.corner[i][a] = x[3 * i + a] - frame[a];
  }
  for (int i = 0; i < p.sides; ++i) {
    double side[3];
    for (int a = 0; a < 3; ++a) side[a] = p.corner[(i + 1) % p.sides][a] - p.corner[i][a];
    p.length[i] = std::sqrt(dot(side, side));
    for (int a = 0; a < 3; ++a) p.tangent[i][a] = side[a] / p.length[i];
    cross(p.tangent[i], p.normal, p.outward[i]);
    if (i == 1 || i == 2) {
      const double inside = dot(p.corner[i], p.outward[i]) - dot(p.corner[0], p.outward[i]);
      p.fan[i - 1] = p.length[i] * inside;
    }
  }
  return p;
}

Chosen Layers::all_of(Int panel) const {
  Chosen chosen{panel, densities(panel), {}, {}};
  for (int j = 0; j < chosen.count; ++j) chosen.density[j] = j, chosen.place[j] = first[panel] + j;
  return chosen;
}

std::vector<Chosen> Layers::by_panel(const Int* numbers, Int count) const {
  std::vector<Int> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Int i, Int j) { return numbers[i] < numbers[j]; });
  std::vector<Chosen> found;
  for (const Int place : order) {
    const Int number = numbers[place];
    if (found.empty() || number >= first[found.back().panel + 1] || found.back().count == kModes) {
      found.push_back({std::upper_bound(first, first + size, number) - first - 1, 0, {}, {}});
    }
    Chosen& chosen = found.back();
    chosen.density[chosen.count] = number - first[chosen.panel];
    chosen.place[chosen.count++] = place;
  }
  return found;
}

void Layers::plain(const Chosen& chosen, Targets& targets, Values out) const {
  const Int panel = chosen.panel;
  Rule rule{nodes + 3 * kNodes * panel, {}, int(node_count[panel]), chosen.count};
  for (int j = 0; j < chosen.count; ++j) {
    rule.weights[j] = weights + kNodes * (first[panel] + chosen.density[j]);
  }
  pad(targets);
  const auto field = [&](const Targets& t, Values to) { kernels->plain(green, rule, t, to); };
  if (!gap) return field(targets, out);
  as_double_layer(*this, origin(panel) + 3, chosen.count, targets, out, field);
}

void Layers::exact(const Polygon& p, Targets& targets, double side, Values out) const {
  pad(targets);
  const auto field = [&](const Targets& t, Values to) { kernels->exact(green, p, t, side, to); };
  if (!gap) return field(targets, out);
  as_double_layer(*this, p.normal, p.densities, targets, out, field);
}

void fill(const Layers& layers, const Int* densities, Int count, const double* x,
          const Functionals& functionals, Int points, double* out) {
  const std::vector<Chosen> panels = layers.by_panel(densities, count);
  const int parts = layers.green.parts;
  Targets all, near;
  Values values;
  Int index[kTargets];
  for (Int lo = 0; lo < points; lo += kTargets) {
    const Int hi = std::min(lo + kTargets, points);
    const Box box = box_around(x, lo, hi);
    all.count = 0;
    for (Int i = lo; i < hi; ++i) functionals.append(i, x + 3 * i, all);
    for (const Chosen& chosen : panels) {
      layers.plain(chosen, all, values);
      for (int j = 0; j < chosen.count; ++j) {
        double* row = out + (chosen.place[j] * points + lo) * parts;
        for (int part = 0; part < parts; ++part) {
          for (int i = 0; i < all.count; ++i) row[i * parts + part] = values[j][part][i];
        }
      }
      const double reach = layers.reach[chosen.panel];
      if (box.squared_distance(layers.origin(chosen.panel)) >= reach * reach) continue;
      gather_near(layers, chosen.panel, x, functionals, lo, hi, near, index);
      if (!near.count) continue;
      layers.exact(layers.polygon(chosen.panel), near, -1, values);
      for (int j = 0; j < chosen.count; ++j) {
        double* row = out + chosen.place[j] * points * parts;
        for (int part = 0; part < parts; ++part) {
          const double* found = values[chosen.density[j]][part];
          for (int i = 0; i < near.count; ++i) row[index[i] * parts + part] = found[i];
        }
      }
    }
  }
}

void snap(const Layers& layers, const Balls& balls, double* x, Int points) {
  for (Int lo = 0; lo < points; lo += kTargets) {
    const Int hi = std::min(lo + kTargets, points);
    const Box box = box_around(x, lo, hi);
    balls.each_in(box, [&](Int panel) {
      const double* weights = layers.weights + kNodes * layers.first[panel];
      for (int n = 0; n < layers.node_count[panel]; ++n) {
        const double* node = layers.nodes + 3 * (kNodes * panel + n);
        const double close = kOnNode * kOnNode * weights[n];
        if (box.squared_distance(node) > close) continue;
        for (Int i = lo; i < hi; ++i) {
          if (squared_distance(x + 3 * i, node) >= close) continue;
          // On the node it would count as behind the panel, which matters on a sheet.
          const double* normal = layers.origin(panel) + 3;
          double height = 0;
          for (int a = 0; a < 3; ++a) height += (x[3 * i + a] - node[a]) * normal[a];
          const double lift = height > layers.thickness + 1e-13 ? 1.01 * std::sqrt(close) : 0;
          for (int a = 0; a < 3; ++a) x[3 * i + a] = node[a] + lift * normal[a];
        }
      }
    });
  }
}

void correct(const Layers& layers, const Balls& balls, const double* x,
             const Functionals& functionals, Int points, double* strengths, double* fields,
             Int width, bool transposed) {
  const int parts = layers.green.parts;
  Targets near;
  Values exact, plain;
  Int index[kTargets];
  for (Int lo = 0; lo < points; lo += kTargets) {
    const Int hi = std::min(lo + kTargets, points);
    balls.each_in(box_around(x, lo, hi), [&](Int panel) {
      gather_near(layers, panel, x, functionals, lo, hi, near, index);
      if (!near.count) return;
      const Chosen chosen = layers.all_of(panel);
      layers.plain(chosen, near, plain);
      layers.exact(layers.polygon(panel), near, -1, exact);
      for (int i = 0; i < near.count; ++i) {
        double* field = fields + index[i] * width * parts;
        for (int j = 0; j < chosen.count; ++j) {
          double* strength = strengths + chosen.place[j] * width * parts;
          const double re = exact[j][0][i] - plain[j][0][i];
          const double im = parts == 2 ? exact[j][1][i] - plain[j][1][i] : 0;
          add_scaled(parts, re, im, transposed ? field : strength, transposed ? strength : field,
                     width);
        }
      }
    });
  }
}

}  // namespace madbno::elements
