#include "galerkin.hpp"

#include <iterator>
#include <memory>

#include "pair.hpp"

namespace madbno::elements {
namespace {

// Panels with equally many nodes, side by side: `targets[n]` has node n of each.
struct Group {
  std::vector<const Chosen*> panels;
  int nodes = 0, densities = 0;
  Targets targets[kNodes];
  double weights[kModes][kNodes][kTargets];
  int having[kModes];  // The first so many panels have a density i, whose result has this place.
  Int places[kModes][kTargets];
};

void gather(const Layers& tests, const Functionals& functionals, Group& group) {
  std::sort(group.panels.begin(), group.panels.end(),
            [](const Chosen* a, const Chosen* b) { return a->count > b->count; });
  group.densities = group.panels[0]->count;
  std::fill_n(group.having, kModes, 0);
  for (const Chosen* chosen : group.panels) {
    for (int i = 0; i < chosen->count; ++i) group.places[i][group.having[i]++] = chosen->place[i];
  }
  for (int n = 0; n < group.nodes; ++n) {
    Targets& targets = group.targets[n];
    targets.count = 0;
    for (int i = 0; i < group.densities; ++i) std::fill_n(group.weights[i][n], kTargets, 0.0);
    for (const Chosen* chosen : group.panels) {
      const Int panel = chosen->panel;
      for (int i = 0; i < chosen->count; ++i) {
        const Int density = tests.first[panel] + chosen->density[i];
        group.weights[i][n][targets.count] = tests.weights[kNodes * density + n];
      }
      functionals.append(panel, tests.nodes + 3 * (kNodes * panel + n), targets);
    }
  }
}

// Write the entries between a group and some source densities to out[source, test].
void write_entries(Group& group, const Layers& sources, const Chosen& source, Values* values,
                   Int height, double* out) {
  const int parts = sources.green.parts;
  for (int n = 0; n < group.nodes; ++n) sources.plain(source, group.targets[n], values[n]);
  for (int j = 0; j < source.count; ++j) {
    for (int part = 0; part < parts; ++part) {
      for (int i = 0; i < group.densities; ++i) {
        double sums[kTargets];
        sources.kernels->weigh(group.weights[i], values, group.nodes, j, part, sums);
        double* row = out + source.place[j] * height * parts + part;
        for (int t = 0; t < group.having[i]; ++t) row[group.places[i][t] * parts] = sums[t];
      }
    }
  }
}

struct Scratch {
  Group group;
  Values values[kNodes] = {};
};

bool is_in_plane(const Layers& layers, Int panel, Int other) {
  const double* frame = layers.origin(other);
  for (int i = 0; i < 4; ++i) {
    const double height =
        dot(layers.corners + 12 * panel + 3 * i, frame + 3) - dot(frame, frame + 3);
    if (std::abs(height) > layers.thickness) return false;
  }
  return dot(layers.origin(panel) + 3, frame + 3) > 1 - 1e-14;
}

// A list of panels for each panel.
struct Lists {
  std::vector<Int> starts{0};
  std::vector<std::int32_t> items;

  const std::int32_t* begin(Int panel) const { return items.data() + starts[panel]; }
};

// For each panel, those whose reach takes in some of it.
Lists reaching_into(const Layers& layers, const Balls& balls) {
  Lists lists;
  for (Int i = 0; i < layers.size; ++i) {
    Box box;
    box.include(layers.origin(i), layers.radius[i]);
    balls.each_in(box, [&](Int j) {
      const double reach = layers.reach[j] + layers.radius[i];
      if (squared_distance(layers.origin(i), layers.origin(j)) < reach * reach) {
        lists.items.push_back(j);
      }
    });
    lists.starts.push_back(lists.items.size());
  }
  return lists;
}

// For each panel, those in whose lists it stands, in order.
Lists transposed(const Lists& lists) {
  Lists found{std::vector<Int>(lists.starts.size()), std::vector<std::int32_t>(lists.items.size())};
  for (const Int j : lists.items) ++found.starts[j + 1];
  std::partial_sum(found.starts.begin(), found.starts.end(), found.starts.begin());
  std::vector<Int> next = found.starts;
  for (std::size_t i = 0; i + 1 < lists.starts.size(); ++i) {
    for (auto j = lists.begin(i); j != lists.begin(i + 1); ++j) found.items[next[*j]++] = i;
  }
  return found;
}

}  // namespace

void fill_plain(const Layers& tests, const Functionals& functionals, const Int* rows, Int height,
                const Layers& sources, const Int* columns, Int width, double* out) {
  const std::vector<Chosen> of_rows = tests.by_panel(rows, height);
  const std::vector<Chosen> of_columns = sources.by_panel(columns, width);
  const auto scratch = std::make_unique<Scratch>();
  Group& group = scratch->group;
  const auto flush = [&] {
    if (group.panels.empty()) return;
    gather(tests, functionals, group);
    for (const Chosen& source : of_columns) {
      write_entries(group, sources, source, scratch->values, height, out);
    }
    group.panels.clear();
  };
  for (group.nodes = 1; group.nodes <= kNodes; ++group.nodes) {
    for (const Chosen& test : of_rows) {
      if (tests.node_count[test.panel] == group.nodes) group.panels.push_back(&test);
      if (group.panels.size() == kTargets) flush();
    }
    flush();
  }
}

NearBlocks::NearBlocks(const Layers& layers, const Balls& balls, const Functionals& functionals,
                       double tol)
    : layers_(layers), functionals_(functionals), tol_(tol), starts_{0} {
  const Lists reaching = reaching_into(layers, balls), reached = transposed(reaching);
  const Lists sorted = transposed(reached);
  Int used = 0;
  std::vector<Int> near;
  pairs_.reserve(reaching.items.size());
  for (Int i = 0; i < layers.size; ++i) {
    near.clear();
    std::set_union(sorted.begin(i), sorted.begin(i + 1), reached.begin(i), reached.begin(i + 1),
                   std::back_inserter(near));
    for (const Int j : near) {
      pairs_.push_back({j, used});
      used += layers.densities(i) * layers.densities(j) * layers.green.parts;
    }
    starts_.push_back(pairs_.size());
  }
  values_.resize(used);
}

void NearBlocks::integrate(Int lo, Int hi) {
  const Layers& layers = layers_;
  const int parts = layers.green.parts;
  const auto area = [&](Int panel) {
    const double* weights = layers.weights + kNodes * layers.first[panel];
    return std::accumulate(weights, weights + kNodes, 0.0);
  };
  for (Int i = lo; i < hi; ++i) {
    const double factor = functionals_.factor[i];
    const double* direction = functionals_.direction ? functionals_.direction + 3 * i : nullptr;
    const double slope = direction ? std::sqrt(dot(direction, direction)) : 0;
    for (Int pair = starts_[i]; pair < starts_[i + 1]; ++pair) {
      const Int j = pairs_[pair].source;
      if (!functionals_.direction && j < i) continue;
      if (!factor && (!slope || (i != j && is_in_plane(layers, j, i)))) continue;
      const double widest = std::max(layers.radius[i], layers.radius[j]);
      const double allowed = tol_ * (std::abs(factor) * area(i) * area(j) / (6 * widest) +
                                     slope * std::min(area(i), area(j)) / 2);
      // G is symmetric, so either panel can be the outer one. The smaller sees the smoother field,
      // and a flux is better had from the test panel's double layer, which is bounded.
      const bool is_swapped = layers.radius[j] < (slope ? 2 : 1) * layers.radius[i];
      PairBlock block;
      if (is_swapped) {
        double back[3] = {};
        for (int a = 0; slope && a < 3; ++a) back[a] = -direction[a];
        integrate_pair(layers, j, i, factor, slope ? back : nullptr, 1, allowed, block);
      } else {
        integrate_pair(layers, i, j, factor, slope ? direction : nullptr, -1, allowed, block);
      }
      double* out = &values_[pairs_[pair].values];
      for (int a = 0; a < layers.densities(i); ++a) {
        for (int b = 0; b < layers.densities(j); ++b) {
          for (int part = 0; part < parts; ++part) {
            const double value = is_swapped ? block[b][a][part] : block[a][b][part];
            *out++ = i == j ? (block[a][b][part] + block[b][a][part]) / 2 : value;
          }
        }
      }
    }
  }
}

void NearBlocks::finish() {
  const int parts = layers_.green.parts;
  for (Int i = 0; !functionals_.direction && i < layers_.size; ++i) {
    for (Int pair = starts_[i]; pair < starts_[i + 1] && pairs_[pair].source < i; ++pair) {
      const Int j = pairs_[pair].source;
      const auto mirror = std::partition_point(&pairs_[starts_[j]], &pairs_[starts_[j + 1] - 1],
                                               [&](const Pair& p) { return p.source < i; });
      const int height = layers_.densities(i), width = layers_.densities(j);
      for (int entry = 0; entry < height * width; ++entry) {
        const int transposed = entry % width * height + entry / width;
        std::copy_n(&values_[mirror->values + transposed * parts], parts,
                    &values_[pairs_[pair].values + entry * parts]);
      }
    }
  }
}

void NearBlocks::overwrite(const Int* rows, Int height, const Int* columns, Int width,
                           double* out) const {
  const std::vector<Chosen> sources = layers_.by_panel(columns, width);
  const int parts = layers_.green.parts;
  for (const Chosen& test : layers_.by_panel(rows, height)) {
    auto source = sources.begin();
    for (Int pair = starts_[test.panel]; pair < starts_[test.panel + 1]; ++pair) {
      const Int panel = pairs_[pair].source;
      if (source != sources.end() && source->panel < panel) {
        source = std::partition_point(source, sources.end(),
                                      [&](const Chosen& c) { return c.panel < panel; });
      }
      if (source == sources.end()) break;
      if (source->panel != panel) continue;
      for (int i = 0; i < test.count; ++i) {
        for (int j = 0; j < source->count; ++j) {
          const int entry = test.density[i] * layers_.densities(panel) + source->density[j];
          std::copy_n(&values_[pairs_[pair].values + entry * parts], parts,
                      out + (source->place[j] * height + test.place[i]) * parts);
        }
      }
    }
  }
}

void NearBlocks::subtract_plain(Int lo, Int hi) {
  const int parts = layers_.green.parts;
  Targets targets;
  Values values;
  for (Int i = lo; i < hi; ++i) {
    targets.count = 0;
    for (int n = 0; n < layers_.node_count[i]; ++n) {
      functionals_.append(i, layers_.nodes + 3 * (kNodes * i + n), targets);
    }
    for (Int pair = starts_[i]; pair < starts_[i + 1]; ++pair) {
      const Chosen source = layers_.all_of(pairs_[pair].source);
      layers_.plain(source, targets, values);
      double* out = &values_[pairs_[pair].values];
      for (Int test = layers_.first[i]; test < layers_.first[i + 1]; ++test) {
        const double* weights = layers_.weights + kNodes * test;
        for (int j = 0; j < source.count; ++j) {
          for (int part = 0; part < parts; ++part) {
            *out++ -= std::inner_product(weights, weights + targets.count, values[j][part], 0.0);
          }
        }
      }
    }
  }
}

void NearBlocks::add_product(const double* in, double* out, Int width, bool transposed) const {
  const int parts = layers_.green.parts;
  const Int *first = layers_.first, row = width * parts;
  for (Int i = 0; i < layers_.size; ++i) {
    for (Int pair = starts_[i]; pair < starts_[i + 1]; ++pair) {
      const Int j = pairs_[pair].source;
      const double* value = &values_[pairs_[pair].values];
      for (Int a = first[i]; a < first[i + 1]; ++a) {
        for (Int b = first[j]; b < first[j + 1]; ++b, value += parts) {
          add_scaled(parts, value[0], value[parts - 1], in + (transposed ? a : b) * row,
                     out + (transposed ? b : a) * row, width);
        }
      }
    }
  }
}

}  // namespace madbno::elements
