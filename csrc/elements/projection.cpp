// The matrix between a few functions that are spread over the points, from the stored blocks.
#include "radial_matrix.hpp"

namespace madbno::elements {

// The functions that reach into each cluster. A leaf has their weights too, as a dense row for each
// function and component.
class RadialMatrix::Projector {
 public:
  Projector(const RadialMatrix& matrix, const Spread& spread)
      : matrix_(matrix),
        components_(spread.components),
        functions_(matrix.clusters_.size()),
        weights_(matrix.clusters_.size()),
        place_(spread.functions) {
    std::vector<char> is_done(matrix.length);  // The padding repeats a point.
    std::vector<std::size_t> last(spread.functions, functions_.size());  // Each one's last leaf.
    for (std::size_t number = 0; number < functions_.size(); ++number) {
      const Cluster& cluster = matrix.clusters_[number];
      auto& own = functions_[number];
      if (cluster.children[0] >= 0) {
        const auto &a = functions_[cluster.children[0]], &b = functions_[cluster.children[1]];
        std::set_union(a.begin(), a.end(), b.begin(), b.end(), std::back_inserter(own));
        continue;
      }
      for (Int i = cluster.begin; i < cluster.end; ++i) {
        const Int* range = spread.starts + matrix.order[i];
        for (Int k = range[0]; k < range[1]; ++k) {
          if (const int function = spread.columns[k] / components_; last[function] != number)
            last[function] = number, own.push_back(function);
        }
      }
      std::sort(own.begin(), own.end());
      number_functions(number);
      weights_[number].resize(own.size() * components_ * cluster.size());
      for (Int i = cluster.begin; i < cluster.end; ++i) {
        const Int point = matrix.order[i];
        if (std::exchange(is_done[point], true)) continue;
        for (Int k = spread.starts[point]; k < spread.starts[point + 1]; ++k) {
          const Int function = spread.columns[k] / components_;
          const Int row = place_[function] * components_ + spread.columns[k] % components_;
          weights_[number][row * cluster.size() + i - cluster.begin] = spread.weights[k];
        }
      }
    }
  }

  const std::vector<int>& functions(int cluster) const { return functions_[cluster]; }

  // For each function of a cluster, a row with the products of its components with stored rows.
  // Without `entries` those are the rows of the identity, each followed by any imaginary part.
  std::vector<double>& products(int number, const Stored& rows) {
    const int height = rows.height, parts = matrix_.green.parts;
    const int width = padded(components_ * height);
    found_.assign(functions_[number].size() * width, 0.0);
    number_functions(number);
    each_leaf(number, [&](int leaf) {
      const Cluster& cluster = matrix_.clusters_[leaf];
      const Int offset = cluster.begin - matrix_.clusters_[number].begin;
      const int size = cluster.size(), count = functions_[leaf].size() * components_;
      const double* weights = weights_[leaf].data();
      if (rows.entries) {
        const char* start = static_cast<const char*>(rows.entries);
        const Stored own{start + offset * (rows.is_single ? 4 : 8), height, size, rows.stride,
                         rows.is_single};
        sums_.resize(count * height);
        matrix_.kernels_.dots(own, weights, size, count, sums_.data());
      }
      for (int d = 0; d < count; ++d) {
        double* out = &found_[place_[functions_[leaf][d / components_]] * width];
        out += d % components_ * height;
        if (rows.entries) {
          for (int i = 0; i < height; ++i) out[i] += sums_[d * height + i];
        } else {
          for (int i = 0; i < size; ++i) out[parts * (offset + i)] = weights[d * size + i];
        }
      }
    });
    return found_;
  }

 private:
  void number_functions(int cluster) {
    for (std::size_t i = 0; i < functions_[cluster].size(); ++i) place_[functions_[cluster][i]] = i;
  }
  template <class Use>
  void each_leaf(int number, const Use& use) const {
    const int* children = matrix_.clusters_[number].children;
    if (children[0] < 0) return use(number);
    each_leaf(children[0], use), each_leaf(children[1], use);
  }

  const RadialMatrix& matrix_;
  const int components_;
  std::vector<std::vector<int>> functions_;
  std::vector<std::vector<double>> weights_;
  std::vector<int> place_;
  std::vector<double> found_, sums_;
};

void RadialMatrix::add_projected(const Spread& left, const Spread& right,
                                 const std::complex<double>* factors, double* out, Int lo,
                                 Int hi) const {
  Projector sides[2] = {{*this, left}, {*this, right}};
  const int parts = green.parts;
  std::vector<double> turned, sums;
  for (const Block* block = blocks_.data() + lo; block != blocks_.data() + hi; ++block) {
    const auto &rows = sides[0].functions(block->first),
               &columns = sides[1].functions(block->second);
    if (!block->rank || rows.empty() || columns.empty()) continue;
    const int height = parts * block->rank, width = padded(left.components * height);
    const auto& first = sides[0].products(block->first, stored(*block, 0));
    const auto& second = sides[1].products(block->second, stored(*block, 1));

    // Each column gets a row for the real part of its products, and one for any imaginary part.
    const double share = block->first == block->second ? 0.5 : 1;
    turned.assign(parts * second.size(), 0.0);
    for (std::size_t j = 0; j < columns.size(); ++j) {
      for (int c = 0; c < left.components; ++c) {
        const double re = share * factors[c].real(), im = share * factors[c].imag();
        const double* in = &second[j * width + c * height];
        double* own = &turned[parts * j * width + c * height];
        for (int k = 0; parts == 1 && k < height; ++k) own[k] = re * in[k];
        for (int k = 0; parts == 2 && k < height; k += 2) {
          own[k] = own[width + k + 1] = re * in[k] - im * in[k + 1];
          own[width + k] = re * in[k + 1] + im * in[k], own[k + 1] = -own[width + k];
        }
      }
    }
    const int count = rows.size();
    sums.resize(parts * columns.size() * count);
    kernels_.dots({first.data(), count, width, width, false}, turned.data(), width,
                  parts * columns.size(), sums.data());
    for (std::size_t j = 0; j < parts * columns.size(); ++j) {
      double* own = out + parts * columns[j / parts] * left.functions + j % parts;
      for (int i = 0; i < count; ++i) own[parts * rows[i]] += sums[j * count + i];
    }
  }
}

}  // namespace madbno::elements
