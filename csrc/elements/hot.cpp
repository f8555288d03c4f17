// The vector kernels for layers on triangles. setup.py compiles this file once for each
// instruction level.
#include "hot.hpp"

#include "rays.hpp"
#include "stored.hpp"

namespace madbno::elements {
namespace {

// Σ terms[n] × weights[n], in two chains.
template <class T>
MADBNO_INLINE T weighed(const T* terms, const double* weights, int nodes) {
  T first = terms[0] * Pack(weights[0]);
  if (nodes == 1) return first;
  T second = terms[1] * Pack(weights[1]);
  int n = 2;
  for (; n + 1 < nodes; n += 2) {
    first = first + terms[n] * Pack(weights[n]);
    second = second + terms[n + 1] * Pack(weights[n + 1]);
  }
  return n < nodes ? first + second + terms[n] * Pack(weights[n]) : first + second;
}

void plain(const Series& series, const Triangle& p, const Rule& rule, const Targets& targets,
           const Layered& out) {
  for (int i = 0; i < targets.count; i += kPack) {
    const Vector x = at(targets, i);
    for (int part = 0; part < series.parts; ++part) {
      Pack terms[kKinds][kNodes];
      for (int n = 0; n < rule.count; ++n) {
        const double* y = rule.nodes + 3 * n;
        const Vector d{x.x - y[0], x.y - y[1], x.z - y[2]};
        const Pack r2 = dot(d, d), inverse = select(r2 < 1e-200, 0.0, rsqrt(r2));
        Pack value = 0.0, slope = 0.0;
        for (int j = series.terms - 1; j >= 0; --j) {
          const double c = series.c[part][j] * p.twice_area / 2;
          value = value * r2 + c, slope = slope * r2 + c * (2 * j - 1);
        }
        slope = slope * inverse * inverse * inverse;
        terms[0][n] = value * inverse, terms[1][n] = -slope * dot(d, p.normal);
        for (int k = 0; k < out.directions; ++k) terms[2 + k][n] = slope * dot(d, out.direction[k]);
      }
      for (int kind = 0; kind < 2 + out.directions; ++kind) {
        double* row = out.rows + (kind * series.parts + part) * p.modes * targets.stride + i;
        for (int m = 0; m < p.modes; ++m) {
          store(row + m * targets.stride, weighed(terms[kind], rule.weights[m], rule.count));
        }
      }
    }
  }
}

void weighted_modes(const Basis& basis, int degree, const Targets& points, double* rows) {
  for (int i = 0; i < points.count; i += kPack) {
    const Vector local = at(points, i);
    Pack monomials[kModes];
    monomials[0] = local.z;
    for (int n = 1, m = 1; n <= degree; ++n, ++m) {
      for (int b = 0; b < n; ++b, ++m) monomials[m] = monomials[m - n] * local.x;
      monomials[m] = monomials[m - n - 1] * local.y;
    }
    to_modes(basis, degree, monomials,
             [&](int m, const Pack& value) { store(rows + m * points.stride + i, value); });
  }
}

// Rows beyond the last are read as the last, and their products are dropped.
void products(const double* left, int height, const double* right, int width, int length,
              int stride, double factor, double (*out)[kModes]) {
  const auto row = [stride](const double* rows, int i, int end) {
    return const_cast<double*>(rows + (i < end ? i : end - 1) * stride);
  };
  for (int i = 0; i < height; i += 2) {
    for (int j = 0; j < width; j += 4) {
      double *a[2] = {row(left, i, height), row(left, i + 1, height)}, *b[4];
      for (int l = 0; l < 4; ++l) b[l] = row(right, j + l, width);
      Vec sums[2][4] = {};
      for (int n = 0; n < length; n += kLanes) {
#pragma GCC unroll 8
        for (int l = 0; l < 8; ++l)
          sums[l / 4][l % 4] += vec_at(a[l / 4] + n) * vec_at(b[l % 4] + n);
      }
      Vec* flat = sums[0];
      double totals[8];
#pragma GCC unroll 4
      for (int l = 0; l < 8; l += kLanes) {
        madbno::transpose(flat + l);
        for (int k = 1; k < kLanes; ++k) flat[l] += flat[l + k];
        vec_at(totals + l) = flat[l] * factor;
      }
      for (int k = 0; k < 2 && i + k < height; ++k) {
        for (int l = 0; l < 4 && j + l < width; ++l) out[i + k][j + l] += totals[4 * k + l];
      }
    }
  }
}

MADBNO_INLINE void add(double* row, std::size_t, const Pack& x) { store(row, at(row) + x); }
MADBNO_INLINE void add(double* row, std::size_t imaginary, const Complex& x) {
  add(row, 0, x.re), add(row + imaginary, 0, x.im);
}

template <class G, bool AreDipoles>
void fields(const Green& green, const Sources& sources, const Targets& targets) {
  using Value = typename G::Value;
  const auto k = parameter_of<G>(green);
  Value limit;
  if constexpr (std::is_same_v<Value, Pack>) {
    limit = -green.decay / (4 * kPi);
  } else {
    limit = {-green.decay / (4 * kPi), green.wave / (4 * kPi)};
  }
  for (int i = 0; i < targets.count; i += kPack) {
    const Vector x = at(targets, i);
    Value terms[kNodes];
    for (int n = 0; n < sources.count; ++n) {
      const double* y = sources.nodes + 3 * n;
      const Vector d{y[0] - x.x, y[1] - x.y, y[2] - x.z};
      const Pack r2 = dot(d, d);
      const Mask coincide = r2 < 1e-200;
      const auto g = G::at(select(coincide, 1.0, r2), k);
      if constexpr (AreDipoles) {
        terms[n] = g.slope * dot(d, sources.direction + n * sources.step);
      } else {
        terms[n] = select(coincide, limit, g.value);
      }
    }
    // Several rows share each load of a term.
    constexpr int kRows = std::is_same_v<Value, Pack> ? 6 : 3;
    int j = 0;
    for (; j + kRows <= sources.rows; j += kRows) {
      const double* weights = sources.weights + j * sources.count;
      Value sums[kRows];
#pragma GCC unroll 6
      for (int l = 0; l < kRows; ++l) sums[l] = terms[0] * Pack(weights[l * sources.count]);
      for (int n = 1; n < sources.count; ++n) {
#pragma GCC unroll 6
        for (int l = 0; l < kRows; ++l)
          sums[l] = sums[l] + terms[n] * Pack(weights[l * sources.count + n]);
      }
#pragma GCC unroll 6
      for (int l = 0; l < kRows; ++l) add(sources.out[j + l] + i, sources.imaginary, sums[l]);
    }
    for (; j < sources.rows; ++j) {
      add(sources.out[j] + i, sources.imaginary,
          weighed(terms, sources.weights + j * sources.count, sources.count));
    }
  }
}

template <class G>
void fields(const Green& green, const Sources& sources, const Targets& targets) {
  (sources.direction ? fields<G, true> : fields<G, false>)(green, sources, targets);
}

void any_fields(const Green& green, const Sources& sources, const Targets& targets) {
  if (green.kind == Kind::laplace) return fields<Laplace3>(green, sources, targets);
  if (green.kind == Kind::yukawa) return fields<Yukawa3>(green, sources, targets);
  if (green.kind == Kind::lossy) return fields<Lossy3>(green, sources, targets);
  fields<Helmholtz3>(green, sources, targets);
}

template <class G>
void radial(const Green& green, bool is_slope, const double y[3], const Targets& targets,
            double* out) {
  const auto k = parameter_of<G>(green);
  for (int i = 0; i < targets.count; i += kPack) {
    const Vector x = at(targets, i), d{y[0] - x.x, y[1] - x.y, y[2] - x.z};
    const Pack r2 = dot(d, d);
    const Mask coincide = r2 < 1e-200;
    const auto g = G::at(select(coincide, 1.0, r2), k);
    const auto found = (is_slope ? g.slope : g.value) * select(coincide, 0.0, 1.0);
    if constexpr (std::is_same_v<typename G::Value, Pack>) {
      store(out + i, found);
    } else {
      store(out + i, found.re), store(out + targets.count + i, found.im);
    }
  }
}

void any_radial(const Green& green, bool is_slope, const double y[3], const Targets& targets,
                double* out) {
  if (green.kind == Kind::laplace) return radial<Laplace3>(green, is_slope, y, targets, out);
  if (green.kind == Kind::yukawa) return radial<Yukawa3>(green, is_slope, y, targets, out);
  if (green.kind == Kind::lossy) return radial<Lossy3>(green, is_slope, y, targets, out);
  radial<Helmholtz3>(green, is_slope, y, targets, out);
}

template <int Packs>
MADBNO_INLINE void combine(const double* weights, int height, const double* rows, int length,
                           double* out) {
  Pack sums[Packs];
  for (int l = 0; l < Packs; ++l) sums[l] = at(out + l * kPack);
  for (int n = 0; n < height; ++n) {
    for (int l = 0; l < Packs; ++l) sums[l] += at(rows + n * length + l * kPack) * weights[n];
  }
  for (int l = 0; l < Packs; ++l) store(out + l * kPack, sums[l]);
}

// Eight vectors at a time hide the latency of the additions.
void any_combine(const double* weights, int height, const double* rows, int length, double* out) {
  int i = 0;
  for (; i + 4 * kPack <= length; i += 4 * kPack)
    combine<4>(weights, height, rows + i, length, out + i);
  for (; i < length; i += kStep) combine<kStep / kPack>(weights, height, rows + i, length, out + i);
}

void transposed(const double* in, int height, int width, double* out) {
  for (int i = 0; i < height; i += kLanes) {
    for (int j = 0; j < width; j += kLanes) {
      Vec rows[kLanes];
      for (int l = 0; l < kLanes; ++l)
        rows[l] = vec_at(const_cast<double*>(in) + (i + l) * width + j);
      madbno::transpose(rows);
      for (int l = 0; l < kLanes; ++l) vec_at(out + (j + l) * height + i) = rows[l];
    }
  }
}

}  // namespace

const Kernels MADBNO_LEVEL::kernels = {
    exact,       plain,         channels,   mapped,   weighted_modes, products,  any_fields,
    any_combine, any_both_ways, any_radial, any_dots, any_sums,       transposed};

}  // namespace madbno::elements
