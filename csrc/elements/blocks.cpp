#include "blocks.hpp"

namespace madbno::elements {
namespace {

// The functions, and the points, whose fields are held at once. One panel may have more points.
constexpr int kRows = 64, kTile = 32;

// What a function is on one panel.
struct Piece {
  Int panel, position, coefficients;
};

// The chosen functions of one density, by their first panels; and their pieces.
struct Pieces {
  int density;
  std::vector<Int> positions;
  std::vector<Piece> all;  // `position` counts within `positions`.
  std::vector<double> coefficients;

  Pieces(const Layers& layers, const Functions& f, Chosen chosen, int own) : density(own) {
    const auto first_mode = [&](Int i) { return f.modes[f.starts[chosen.index[i]]]; };
    for (Int i = 0; i < chosen.count; ++i) {
      if (f.starts[chosen.index[i]] == f.starts[chosen.index[i] + 1]) continue;
      const Panel& p = layers.panels[f.panel_of_mode[first_mode(i)]];
      if ((first_mode(i) >= p.first_of(kValue)) == density) positions.push_back(i);
    }
    std::sort(positions.begin(), positions.end(), [&](Int a, Int b) {
      return std::pair(first_mode(a), a) < std::pair(first_mode(b), b);
    });
    for (std::size_t i = 0; i < positions.size(); ++i) {
      const Int function = chosen.index[positions[i]];
      for (Int k = f.starts[function], last = -1; k < f.starts[function + 1]; ++k) {
        const Int panel = f.panel_of_mode[f.modes[k]];
        const Panel& p = layers.panels[panel];
        if (std::exchange(last, panel) != panel) {
          all.push_back({panel, Int(i), Int(coefficients.size())});
          coefficients.resize(coefficients.size() + p.modes[density]);
        }
        coefficients.at(all.back().coefficients + f.modes[k] - p.first_of(density)) = f.weights[k];
      }
    }
  }

  // The pieces of the functions from lo to hi, by panel.
  std::vector<Piece> by_panel(Int lo, Int hi) const {
    const auto from = [&](Int i) {
      return std::partition_point(all.begin(), all.end(),
                                  [i](const Piece& p) { return p.position < i; });
    };
    std::vector<Piece> found(from(lo), from(hi));
    std::sort(found.begin(), found.end(), [](const Piece& a, const Piece& b) {
      return std::pair(a.panel, a.coefficients) < std::pair(b.panel, b.coefficients);
    });
    return found;
  }
};

// The weights at a panel's nodes: of the density, or of curl u and then, unless k = 0, of n u.
enum class Weights { density, maue };

// Pieces by panel, with `components` rows of weights for each.
struct Weighted {
  struct Group {
    const Panel* panel;
    int nodes;
    std::size_t begin, end, weights;
  };
  int components;
  std::vector<Piece> pieces;
  std::vector<Group> groups;
  std::vector<double> weights;

  Weighted(const Layers& layers, const Pieces& of, Int lo, Int hi, Weights kind)
      : components(kind == Weights::density ? 1
                   : layers.green.k         ? 6
                                            : 3),
        pieces(of.by_panel(lo, hi)) {
    for (std::size_t i = 0; i < pieces.size(); ++i) {
      const Panel& p = layers.panels[pieces[i].panel];
      const Rule rule = layers.rule(p);
      const int nodes = rule.count;
      if (groups.empty() || groups.back().panel != &p)
        groups.push_back({&p, nodes, i, i, weights.size()});
      ++groups.back().end;
      weights.resize(weights.size() + components * nodes);
      double* out = &weights[weights.size() - components * nodes];
      const double* modes = &of.coefficients[pieces[i].coefficients];
      if (components != 3) layers.weigh(p, of.density, modes, out);
      for (int k = 3 * nodes; k < components * nodes; ++k)
        out[k] = out[k % nodes] * rule.frames[k % nodes * rule.step + 3 + k / nodes];
      if (components > 1) layers.weigh_curl(p, modes, out, nodes);
    }
  }

  // Drop the pieces of the functions before a position. They come first on each panel.
  void keep_from(Int position) {
    for (Group& group : groups) {
      for (; group.begin < group.end && pieces[group.begin].position < position; ++group.begin)
        group.weights += components * group.nodes;
    }
    const auto is_empty = [](const Group& group) { return group.begin == group.end; };
    groups.erase(std::remove_if(groups.begin(), groups.end(), is_empty), groups.end());
  }
};

// The fields of some functions at a tile of points, by part and component.
class Fields {
 public:
  Fields(const Layers& layers, int components)
      : layers_(layers),
        components_(components),
        values_(layers.green.parts * components * kRows * kNodes) {}

  double* plane(int part, int component) {
    return &values_[(part * components_ + component) * kRows * stride_];
  }
  void clear(int stride) {
    stride_ = stride;
    std::fill_n(values_.begin(), layers_.green.parts * components_ * kRows * stride, 0.0);
  }

  // All components as charges; or as dipoles along the normals or a `direction`.
  void add(const Weighted& rows, Int lo, const Targets& targets, bool are_dipoles,
           const double* direction = nullptr) {
    for (const auto& group : rows.groups) {
      out_.clear();
      for (std::size_t i = group.begin; i < group.end; ++i) {
        for (int c = 0; c < components_; ++c)
          out_.push_back(plane(0, c) + (rows.pieces[i].position - lo) * stride_);
      }
      const Rule rule = layers_.rule(*group.panel);
      const double* along = direction ? direction : are_dipoles ? rule.frames + 6 : nullptr;
      const Sources sources{rule.nodes,
                            along,
                            &rows.weights[group.weights],
                            group.nodes,
                            int(out_.size()),
                            direction ? 0 : rule.step,
                            out_.data(),
                            std::size_t(components_ * kRows * stride_)};
      layers_.kernels.fields(layers_.green, sources, targets);
    }
  }

 private:
  const Layers& layers_;
  const int components_;
  int stride_ = 0;
  std::vector<double> values_;
  std::vector<double*> out_;
};

Targets tile_of(const double* points, int count, double* x) {
  for (int n = 0; n < padded(count); ++n) {
    for (int a = 0; a < 3; ++a) x[a * padded(count) + n] = points[3 * (n < count ? n : 0) + a];
  }
  return {x, count, padded(count)};
}

// Where the entries go.
struct Result {
  double* out;
  Int down, across;
  bool is_complex;

  void add(Int row, Int column, std::complex<double> value) const {
    double* entry = out + (1 + is_complex) * (row * down + column * across);
    entry[0] += value.real();
    if (is_complex) entry[1] += value.imag();
  }
};

std::complex<double> times(std::complex<double> a, double re, double im) {
  return {a.real() * re - a.imag() * im, a.real() * im + a.imag() * re};
}

// Rows act on columns, so if only one side has the density u, it is the rows'. If the result
// `is_symmetric`, each entry is found once and added on both sides of the diagonal.
void add_plain(const Layers& layers, const Pieces& rows, const Pieces& columns,
               std::complex<double> factor, const Result& result, bool is_symmetric) {
  const Int height = rows.positions.size(), width = columns.positions.size();
  if (!height || !width) return;
  const Weights kind = columns.density == kValue ? Weights::maue : Weights::density;
  Weighted tests(layers, columns, 0, width, kind);
  const int parts = layers.green.parts, components = tests.components;
  Fields fields(layers, components);
  std::vector<double> turned(kNodes * kRows), sums(parts * width * kRows), scaled(kNodes);
  if (rows.density == kValue) factor = -factor;
  for (Int lo = 0; lo < height; lo += kRows) {
    const int count = std::min<Int>(kRows, height - lo), length = padded(count);
    const Weighted sources(layers, rows, lo, lo + count, kind);
    std::fill(sums.begin(), sums.end(), 0.0);
    const Int least = is_symmetric && rows.density == columns.density ? lo : 0;
    if (least) tests.keep_from(least);
    for (auto first = tests.groups.begin(), last = first; first != tests.groups.end();
         first = last) {
      double points[3 * kNodes], x[3 * kNodes];
      int nodes = 0;
      for (; last != tests.groups.end() && (!nodes || nodes + last->nodes <= kTile);
           nodes += last++->nodes) {
        std::copy_n(layers.rule(*last->panel).nodes, 3 * last->nodes, points + 3 * nodes);
      }
      fields.clear(padded(nodes));
      fields.add(sources, lo, tile_of(points, nodes, x), rows.density != columns.density);
      for (int k = 0; k < parts * components; ++k) {
        const int part = k / components, c = k % components;
        layers.kernels.transpose(fields.plane(part, c), length, padded(nodes), turned.data());
        // The normals' components have the factor −k², which may mix the parts.
        for (int to = 0; to < parts; ++to) {
          const std::complex<double> own = c < 3 ? 1.0 : -layers.shift;
          const double scale = to == part ? own.real() : (to - part) * own.imag();
          const double* values = turned.data();
          for (auto group = first; scale && group != last; values += length * group++->nodes) {
            const double* weights = &tests.weights[group->weights + c * group->nodes];
            for (std::size_t i = group->begin; i < group->end;
                 ++i, weights += components * group->nodes) {
              for (int n = 0; c >= 3 && n < group->nodes; ++n) scaled[n] = scale * weights[n];
              layers.kernels.combine(c < 3 ? weights : scaled.data(), group->nodes, values, length,
                                     &sums[(to * width + tests.pieces[i].position) * kRows]);
            }
          }
        }
      }
    }
    for (Int start = least; start < width; start += 32) {
      for (int i = 0; i < count; ++i) {
        for (Int j = start; j < std::min(start + 32, width); ++j) {
          const double im = parts > 1 ? sums[(width + j) * kRows + i] : 0;
          const auto entry = times(factor, sums[j * kRows + i], im);
          result.add(rows.positions[lo + i], columns.positions[j], entry);
          if (is_symmetric && (rows.density != columns.density || j >= lo + count))
            result.add(columns.positions[j], rows.positions[lo + i], entry);
        }
      }
    }
  }
}

void add_near(const Layers& layers, const NearField& near, const Pieces& rows,
              const Pieces columns[2], std::complex<double> factor, const Result& result) {
  const std::vector<Piece> own = rows.by_panel(0, rows.positions.size());
  std::vector<Piece> others[2];
  for (int k = 0; k < 2; ++k) others[k] = columns[k].by_panel(0, columns[k].positions.size());
  const auto is_before = [](const Piece& a, const Piece& b) { return a.panel < b.panel; };
  for (auto first = own.begin(), last = first; first != own.end(); first = last) {
    last = std::upper_bound(first, own.end(), *first, is_before);
    const int height = layers.panels[first->panel].modes[rows.density];
    for (int part = 0; part < layers.near_parts; ++part) {
      const auto add = [&](Int panel, int density, const auto* entries, int down, int across) {
        const auto [begin, end] = std::equal_range(others[density].begin(), others[density].end(),
                                                   Piece{panel, 0, 0}, is_before);
        const int width = layers.panels[panel].modes[density];
        for (auto row = first; begin != end && row != last; ++row) {
          double line[kModes];
          std::fill_n(line, width, 0.0);
          for (int i = 0; i < height; ++i) {
            const double c = rows.coefficients[row->coefficients + i];
            for (int j = 0; c && j < width; ++j) line[j] += c * entries[i * down + j * across];
          }
          for (auto column = begin; column != end; ++column) {
            const double* c = &columns[density].coefficients[column->coefficients];
            const double sum = std::inner_product(line, line + width, c, 0.0);
            result.add(rows.positions[row->position], columns[density].positions[column->position],
                       times(factor, part ? 0 : sum, part ? sum : 0));
          }
        }
      };
      near.each_block(first->panel, rows.density, part, add);
    }
  }
}

// The same pieces, with the one row of weights that is their `component`.
Weighted only(Weighted all, int component) {
  std::vector<double> weights;
  for (auto& group : all.groups) {
    const double* own = &all.weights[std::exchange(group.weights, weights.size())];
    for (std::size_t i = 0; i < group.end - group.begin; ++i) {
      const double* row = own + (i * all.components + component) * group.nodes;
      weights.insert(weights.end(), row, row + group.nodes);
    }
  }
  all.weights = std::move(weights), all.components = 1;
  return all;
}

}  // namespace

void add_block(const Layers& layers, const NearField& near, const Functions& f, Chosen rows,
               Chosen columns, std::complex<double> factor, bool is_complex, bool only_near,
               double* out) {
  const Pieces left[2] = {{layers, f, rows, kFlux}, {layers, f, rows, kValue}};
  const Pieces right[2] = {{layers, f, columns, kFlux}, {layers, f, columns, kValue}};
  const Result result{out, columns.count, 1, is_complex}, turned{out, 1, columns.count, is_complex};
  for (const Pieces& own : left) add_near(layers, near, own, right, factor, result);
  if (only_near) return;
  const bool is_symmetric =
      std::equal(rows.index, rows.index + rows.count, columns.index, columns.index + columns.count);
  add_plain(layers, left[kFlux], right[kFlux], factor, result, is_symmetric);
  add_plain(layers, left[kValue], right[kFlux], factor, result, is_symmetric);
  if (!is_symmetric) add_plain(layers, right[kValue], left[kFlux], factor, turned, false);
  add_plain(layers, left[kValue], right[kValue], factor, result, is_symmetric);
}

void plain_at_points(const Layers& layers, const Functions& f, Chosen chosen, const double* points,
                     Int count, int axis, double* out) {
  const int parts = layers.green.parts;
  const Result result{out, count, 1, parts > 1};
  std::fill_n(out, parts * chosen.count * count, 0.0);
  constexpr double axes[5][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}, {1, 0, 0}, {0, 1, 0}};
  Fields fields(layers, 1);
  for (int density = 0; density < 2; ++density) {
    const Pieces rows(layers, f, chosen, density);
    const bool is_curl = density == kValue && axis >= 0;
    for (Int lo = 0; lo < Int(rows.positions.size()); lo += kRows) {
      const int height = std::min<Int>(kRows, rows.positions.size() - lo);
      // Each term has one row of weights, and is a sum of charges or of dipoles.
      const auto add = [&](const Weighted& term, bool are_dipoles, const double* direction,
                           std::complex<double> factor) {
        for (Int start = 0; start < count; start += kNodes) {
          const int width = std::min<Int>(kNodes, count - start);
          double x[3 * kNodes];
          fields.clear(padded(width));
          fields.add(term, lo, tile_of(points + 3 * start, width, x), are_dipoles, direction);
          for (int i = 0; i < height; ++i) {
            const double *re = fields.plane(0, 0) + i * padded(width),
                         *im = fields.plane(parts - 1, 0) + i * padded(width);
            for (int n = 0; n < width; ++n) {
              result.add(rows.positions[lo + i], start + n,
                         times(factor, re[n], parts > 1 ? im[n] : 0));
            }
          }
        }
      };
      const Weighted all(layers, rows, lo, lo + height, is_curl ? Weights::maue : Weights::density);
      if (axis < 0) {
        add(all, density == kValue, nullptr, density == kValue ? -1 : 1);
      } else if (!is_curl) {
        add(all, true, axes[axis], -1);
      } else {  // ∇(−D u) = curl S(∇u × n) − k² S(n u).
        add(only(all, (axis + 2) % 3), true, axes[axis + 1], -1);
        add(only(all, (axis + 1) % 3), true, axes[axis + 2], 1);
        if (all.components > 3) add(only(all, 3 + axis), false, nullptr, -layers.shift);
      }
    }
  }
}

}  // namespace madbno::elements
