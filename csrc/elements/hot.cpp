// The vector kernels for layers on flat panels. setup.py compiles this file once for each
// instruction level.
#include "hot.hpp"

#include "closed_form.hpp"

namespace madbno::elements {
namespace {

MADBNO_INLINE void store_parts(double out[2][kTargets], int i, const Pack& x) {
  store(out[0] + i, x);
}
MADBNO_INLINE void store_parts(double out[2][kTargets], int i, const Complex& x) {
  store(out[0] + i, x.re), store(out[1] + i, x.im);
}

template <class G, bool HasDirections>
void by_rule(const Green& green, const Rule& rule, const Targets& targets, Values out) {
  using Value = typename G::Value;
  const auto k = parameter_of<G>(green);
  for (int i = 0; i < targets.count; i += kPack) {
    const Vector x = at(targets.x, i);
    const Pack factor = at(targets.factor + i);
    Value terms[kNodes];
    for (int n = 0; n < rule.count; ++n) {
      const double* y = rule.nodes + 3 * n;
      const Vector d{x.x - y[0], x.y - y[1], x.z - y[2]};
      const Pack r2 = dot(d, d);
      const Mask coincide = r2 < 1e-200;
      const auto g = G::at(select(coincide, 1.0, r2), k);
      terms[n] = g.value * select(coincide, 0.0, factor);
      if constexpr (HasDirections) terms[n] = terms[n] + g.slope * dot(d, at(targets.direction, i));
    }
    for (int j = 0; j < rule.densities; ++j) {
      Value sum = terms[0] * Pack(rule.weights[j][0]);
      for (int n = 1; n < rule.count; ++n) sum = sum + terms[n] * Pack(rule.weights[j][n]);
      store_parts(out[j], i, sum);
    }
  }
}

template <class G>
void by_rule(const Green& green, const Rule& rule, const Targets& targets, Values out) {
  (targets.has_directions ? by_rule<G, true> : by_rule<G, false>)(green, rule, targets, out);
}

void plain(const Green& green, const Rule& rule, const Targets& targets, Values out) {
  if (green.kind == Kind::laplace) return by_rule<Laplace3>(green, rule, targets, out);
  if (green.kind == Kind::yukawa) return by_rule<Yukawa3>(green, rule, targets, out);
  if (green.kind == Kind::lossy) return by_rule<Lossy3>(green, rule, targets, out);
  by_rule<Helmholtz3>(green, rule, targets, out);
}

void weigh(const double (*weights)[kTargets], Values* values, int nodes, int density, int part,
           double* out) {
  for (int i = 0; i < kTargets; i += kPack) {
    Pack sum = 0.0;
    for (int n = 0; n < nodes; ++n) sum += at(weights[n] + i) * at(values[n][density][part] + i);
    store(out + i, sum);
  }
}

}  // namespace

const Kernels MADBNO_LEVEL::kernels = {plain, exact, weigh};

}  // namespace madbno::elements
