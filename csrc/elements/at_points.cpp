#include "at_points.hpp"

#include <memory>

namespace madbno::elements {
namespace {

constexpr int kChunk = 64;

// The shift over the root of a panel's area. Its square is both the error of the mean, and the
// rounding over what is left of a term that large.
constexpr double kShift = 2e-4;

constexpr double kAxes[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};

// One component of ∇(−D u) = curl S(∇u × n) − k² S(n u), for one mode and some points.
void of_double_layer(const Layers& layers, const Panel& p, const double* values, int part, int mode,
                     int component, int count, double* out) {
  const int parts = layers.near_parts, modes = p.modes[kValue];
  const auto add = [&](int kind, int own, int m, double factor) {
    const double* row = values + ((kind * parts + own) * modes + m) * kChunk;
    for (int n = 0; factor && n < count; ++n) out[n] += factor * row[n];
  };
  std::fill_n(out, count, 0.0);
  const std::complex<double> shift = -layers.shift * p.normal[component];
  add(0, part, mode, shift.real());
  if (parts > 1) add(0, 1 - part, mode, (part ? 1 : -1) * shift.imag());
  double curls[2][3];
  p.curl(0, curls[0]), p.curl(1, curls[1]);
  const int next = (component + 1) % 3, last = (component + 2) % 3;
  for (int k = 0; k < std::min(mode, modes_up_to(p.degree - 1)); ++k) {
    const auto curl = [&](int a) {
      const auto& slopes = layers.tables.slopes;
      return (slopes[0][mode][k] * curls[0][a] + slopes[1][mode][k] * curls[1][a]) / p.area;
    };
    add(2 + next, part, k, curl(last)), add(2 + last, part, k, -curl(next));
  }
}

// The same from the channels of a curved panel.
void of_curved_double_layer(const Layers& layers, const Panel& p, const double* values, int part,
                            int mode, int component, int count, double* out) {
  const int parts = layers.near_parts, modes = p.modes[kValue];
  const auto add = [&](int group, int own, int m, double factor) {
    const double* row = values + (((3 * group + component) * parts + own) * modes + m) * kChunk;
    for (int n = 0; factor && n < count; ++n) out[n] += factor * row[n];
  };
  std::fill_n(out, count, 0.0);
  add(3, part, mode, -layers.shift.real());
  if (parts > 1) add(3, 1 - part, mode, (part ? -1 : 1) * layers.shift.imag());
  for (int k = 0; k < std::min(mode, modes_up_to(p.degree - 1)); ++k) {
    for (int axis = 0; axis < 2; ++axis)
      add(1 + axis, part, k, layers.tables.slopes[axis][mode][k]);
  }
}

}  // namespace

NearPoints::NearPoints(const Layers& layers, const double* reach, const double* x, Int count,
                       bool gradient)
    : shifts(3 * count), layers_(layers), x_(x), width_(gradient ? 3 : 1) {
  const auto& panels = layers.panels;
  const Balls balls(panels[0].center, sizeof(Panel) / sizeof(double), reach, panels.size());
  std::vector<std::pair<std::int32_t, std::int32_t>> pairs;
  of_panel_.assign(panels.size() + 1, 0);
  for (Int i = 0; i < count; ++i) {
    Box box;
    box.include(x + 3 * i, 0);
    balls.each_in(box, [&](Int panel) {
      pairs.emplace_back(panel, i), ++of_panel_[panel + 1];
      const Panel& p = panels[panel];
      const double step = kShift * std::sqrt(p.area);
      const double height = dot(x + 3 * i, p.normal) - dot(p.center, p.normal);
      if (p.bulge < 0 && std::abs(height) > step / 2) return;
      const Rule rule = layers.rule(p);
      for (int n = 0; n < rule.count; ++n) {
        if (distance(x + 3 * i, rule.nodes + 3 * n) > step / 2) continue;
        for (int a = 0; a < 3; ++a) shifts[3 * i + a] = step * rule.frames[n * rule.step + 6 + a];
      }
    });
  }
  starts.assign(1, 0);
  for (std::size_t i = 0; i < panels.size(); ++i) {
    const int modes = panels[i].modes[kFlux] + panels[i].modes[kValue];
    for (int m = 0; m < modes; ++m) starts.push_back(starts.back() + width_ * of_panel_[i + 1]);
    of_panel_[i + 1] += of_panel_[i];
  }
  points_.resize(pairs.size());
  std::vector<Int> next(of_panel_);
  for (const auto& [panel, point] : pairs) points_[next[panel]++] = point;
}

void NearPoints::fill(Int lo, Int hi, double accuracy, std::int32_t* columns,
                      double* entries) const {
  const auto triangle = std::make_unique<Triangle>();
  const int parts = layers_.near_parts, directions = width_ > 1 ? 3 : 0;
  const Channels channels = directions ? kOfGradients : kOfValues;
  std::vector<double> values(kMostChannels * parts * kModes * kChunk), plain(values.size());
  for (Int panel = lo; panel < hi; ++panel) {
    const Panel& p = layers_.panels[panel];
    const Int total = of_panel_[panel + 1] - of_panel_[panel];
    const bool is_curved = p.bulge >= 0;
    const int modes = p.modes[kValue], kinds = is_curved ? channels : 2 + directions;
    const Rule rule = layers_.rule(p);
    Curved map;
    if (total)
      is_curved ? layers_.prepare(p, accuracy, false, map) : layers_.prepare(panel, *triangle);
    for (Int done = 0; done < total; done += kChunk) {
      const std::int32_t* points = &points_[of_panel_[panel] + done];
      const int count = std::min<Int>(kChunk, total - done);
      const Series series = layers_.series(p, p, accuracy);
      double x[3 * kChunk];
      const Targets targets{x, count, kChunk};
      bool is_shifted = false;
      const auto place = [&](double sign) {
        for (int n = 0; n < padded(count); ++n) {
          const Int i = 3 * Int(points[n < count ? n : 0]);
          for (int a = 0; a < 3; ++a) {
            x[a * kChunk + n] = x_[i + a] + sign * shifts[i + a], is_shifted |= shifts[i + a] != 0;
          }
        }
      };
      const auto find = [&](bool is_plain, double* out) {
        const Kernels& k = layers_.kernels;
        if (is_curved)
          return k.channels(channels, series, map, is_plain ? &rule : nullptr,
                            {targets, nullptr, nullptr}, out);
        is_plain ? k.plain(series, *triangle, rule, targets, {kAxes, directions, out})
                 : k.exact(series, *triangle, targets, {kAxes, directions, out});
      };
      place(0), find(false, values.data());
      for (int pass = 0; pass <= is_shifted; ++pass) {
        if (is_shifted) place(2 * pass - 1);
        find(true, plain.data());
        const double share = is_shifted ? 0.5 : 1;
        for (int row = 0; row < kinds * parts * modes; ++row) {
          for (int n = 0; n < count; ++n)
            values[row * kChunk + n] -= share * plain[row * kChunk + n];
        }
      }

      for (int row = 0; row < p.modes[kFlux] + p.modes[kValue]; ++row) {
        const bool is_value = row >= p.modes[kFlux];
        const int mode = row - is_value * p.modes[kFlux];
        for (int part = 0; part < parts; ++part) {
          for (int c = 0; c < width_; ++c) {
            double curled[kChunk];
            const int kind = directions ? 2 * !is_curved + c : is_value;
            const double* found = &values[((kind * parts + part) * modes + mode) * kChunk];
            if (directions && is_value) {
              const auto of_u = is_curved ? of_curved_double_layer : of_double_layer;
              of_u(layers_, p, values.data(), part, mode, c, count, curled), found = curled;
            }
            const double factor = is_value ? (directions ? 1 : -1) : is_curved ? 2 * p.area : 1;
            for (Int n = 0, k = starts[p.first + row] + done * width_ + c; n < count;
                 ++n, k += width_) {
              columns[k] = points[n] * width_ + c,
              entries[part * starts.back() + k] = factor * found[n];
            }
          }
        }
      }
    }
  }
}

}  // namespace madbno::elements
