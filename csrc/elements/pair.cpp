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

// The same rule on the unit square.
struct Grid {
  double u[16] = {}, v[16] = {}, weight[16] = {};
  constexpr Grid() {
    for (int i = 0; i < 16; ++i) {
      u[i] = kNode[i % 4], v[i] = kNode[i / 4], weight[i] = kWeight[i % 4] * kWeight[i / 4];
    }
  }
};
constexpr Grid kGrid;

// In four chains, which the compiler can put side by side.
inline double sum_of_16(const double* x) {
  double sums[4];
  for (int i = 0; i < 4; ++i) sums[i] = (x[i] + x[4 + i]) + (x[8 + i] + x[12 + i]);
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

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
  // ξ and η on the panel, as x is above.
  double local[2][4], away[3];
  for (int a = 0; a < 3; ++a) away[a] = c[a] - frame[a];
  for (int axis = 0; axis < 2; ++axis) {
    local[axis][3] = dot(away, frame + 6 + 3 * axis);
    for (int i = 0; i < 3; ++i) local[axis][i] = dot(e[i], frame + 6 + 3 * axis);
  }
  double moments[kModes][2][kModes] = {}, terms[kModes][16], u[16], v[16];
  Patch stack[kDeepest] = {{{0, 0}, {1, 1}}};
  for (int top = 1, done = 0; top; ++done) {
    const Patch patch = stack[--top];
    for (int i = 0; i < 16; ++i) {
      u[i] = patch.lo[0] + patch.width[0] * kGrid.u[i];
      v[i] = patch.lo[1] + patch.width[1] * kGrid.v[i];
      terms[0][i] = kGrid.weight[i] * (patch.width[0] * patch.width[1]) *
                    (jacobian[0] + u[i] * jacobian[1] + v[i] * jacobian[2]);
    }
    for (int a = 0; a < 3; ++a) {
      for (int i = 0; i < 16; ++i) {
        targets.x[a][i] = c[a] + u[i] * e[0][a] + v[i] * (e[1][a] + u[i] * e[2][a]);
      }
    }
    const double area = sum_of_16(terms[0]);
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
    for (int i = 0; rows > 1 && i < 16; ++i) {
      const auto at = [&](const double* l) {
        return l[3] + u[i] * l[0] + v[i] * (l[1] + u[i] * l[2]);
      };
      const double xi = at(local[0]), eta = at(local[1]), w = terms[0][i];
      terms[1][i] = w * xi, terms[2][i] = w * eta;
      terms[3][i] = w * xi * xi, terms[4][i] = w * xi * eta, terms[5][i] = w * eta * eta;
    }
    for (int j = 0; j < polygon.densities; ++j) {
      for (int part = 0; part < parts; ++part) {
        for (int k = 0; k < rows; ++k) {
          double products[16];
          for (int i = 0; i < 16; ++i) products[i] = terms[k][i] * values[j][part][i];
          moments[j][part][k] += sum_of_16(products);
        }
      }
    }
  }
  for (int i = 0; i < rows; ++i) {
    const double* basis = layers.basis + kModes * (layers.first[outer] + i);
    for (int j = 0; j < polygon.densities; ++j) {
      for (int part = 0; part < parts; ++part) {
        block[i][j][part] = std::inner_product(basis, basis + rows, moments[j][part], 0.0);
      }
    }
  }
}

}  // namespace madbno::elements
