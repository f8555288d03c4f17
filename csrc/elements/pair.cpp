#include "pair.hpp"

namespace madbno::elements {
namespace {

// Gauss's rule of four points on [0, 1], and the weights that give Legendre's coefficients 2 and 3.
constexpr double kNode[4] = {0.06943184420297371, 0.33000947820757187, 0.6699905217924281,
                             0.9305681557970262};
constexpr double kWeight[4] = {0.17392742256872692, 0.32607257743127305, 0.32607257743127305,
                               0.17392742256872692};
constexpr double kSecond = 0.5325080420189113, kThird[2] = {0.3710270034019473, 0.9397724703777531};

// The rule's error on x ln x, the worst that a layer does at a side, over the third coefficient.
constexpr double kErrorOfTail = 0.01;

// Rounding can keep the tails of a sliver from ever falling.
constexpr int kMostPatches = 600, kDeepest = 48;

struct Patch {
  double lo[2], width[2];
};

// The mean size of the last coefficients along an axis, for values on the 4 × 4 nodes.
// An integrand that is even has no third one. Only for a constant density is the second no part of
// the polynomial itself.
double tail(const double* values, int axis, bool is_constant) {
  const int along = axis ? 4 : 1, across = axis ? 1 : 4;
  double sum = 0;
  for (int line = 0; line < 4; ++line) {
    const double* f = values + line * across;
    sum += std::abs(kThird[0] * (f[3 * along] - f[0]) - kThird[1] * (f[2 * along] - f[along]));
    if (is_constant) sum += 0.1 * kSecond * std::abs(f[0] - f[along] - f[2 * along] + f[3 * along]);
  }
  return sum / 4;
}

}  // namespace

void integrate_pair(const Layers& layers, Int outer, Int inner, double factor,
                    const double* direction, double side, double allowed, PairBlock block) {
  const Polygon polygon = layers.polygon(inner);
  const int rows = layers.densities(outer), parts = layers.green.parts;
  const double *c = layers.corners + 12 * outer, *frame = layers.origin(outer);
  // The panel is c₀ + u e₀ + v e₁ + u v e₂, and its Jacobian is linear.
  double e[3][3], product[3], jacobian[3];
  for (int a = 0; a < 3; ++a) {
    e[0][a] = c[3 + a] - c[a], e[1][a] = c[9 + a] - c[a], e[2][a] = c[6 + a] - c[9 + a] - e[0][a];
  }
  cross(e[0], e[1], product), jacobian[0] = dot(product, frame + 3);
  cross(e[0], e[2], product), jacobian[1] = dot(product, frame + 3);
  cross(e[2], e[1], product), jacobian[2] = dot(product, frame + 3);

  Targets targets;
  targets.count = 16, targets.has_directions = direction;
  std::fill_n(targets.factor, 16, factor);
  for (int a = 0; direction && a < 3; ++a) std::fill_n(targets.direction[a], 16, direction[a]);
  Values values;
  double moments[kModes][2][kModes] = {}, weights[16], offsets[16][3];
  Patch stack[kDeepest] = {{{0, 0}, {1, 1}}};
  for (int top = 1, done = 0; top; ++done) {
    const Patch patch = stack[--top];
    double area = 0;
    for (int i = 0; i < 16; ++i) {
      const double u = patch.lo[0] + patch.width[0] * kNode[i % 4];
      const double v = patch.lo[1] + patch.width[1] * kNode[i / 4];
      for (int a = 0; a < 3; ++a) {
        targets.x[a][i] = c[a] + u * e[0][a] + v * (e[1][a] + u * e[2][a]);
        offsets[i][a] = targets.x[a][i] - frame[a];
      }
      weights[i] = kWeight[i % 4] * kWeight[i / 4] * patch.width[0] * patch.width[1] *
                   (jacobian[0] + u * jacobian[1] + v * jacobian[2]);
      area += weights[i];
    }
    layers.exact(polygon, targets, side, values);

    double tails[2] = {0, 0};
    for (int j = 0; j < polygon.densities; ++j) {
      for (int axis = 0; axis < 2; ++axis) {
        tails[axis] = std::max(tails[axis], tail(values[j][0], axis, j == 0));
      }
    }
    const int axis = tails[1] > tails[0];
    if (kErrorOfTail * tails[axis] * area > allowed && done < kMostPatches && top + 2 <= kDeepest) {
      Patch half = patch;
      half.width[axis] /= 2, stack[top++] = half;
      half.lo[axis] += half.width[axis], stack[top++] = half;
      continue;
    }
    for (int i = 0; i < 16; ++i) {
      const double xi = dot(offsets[i], frame + 6), eta = dot(offsets[i], frame + 9);
      const double w = weights[i];
      const double terms[kModes] = {w, w * xi, w * eta, w * xi * xi, w * xi * eta, w * eta * eta};
      for (int j = 0; j < polygon.densities; ++j) {
        for (int part = 0; part < parts; ++part) {
          for (int k = 0; k < kModes; ++k) moments[j][part][k] += terms[k] * values[j][part][i];
        }
      }
    }
  }
  for (int i = 0; i < rows; ++i) {
    const double* basis = layers.basis + kModes * (layers.first[outer] + i);
    for (int j = 0; j < polygon.densities; ++j) {
      for (int part = 0; part < parts; ++part) {
        block[i][j][part] = std::inner_product(basis, basis + kModes, moments[j][part], 0.0);
      }
    }
  }
}

}  // namespace madbno::elements
