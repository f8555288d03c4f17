#include "radial_matrix.hpp"

namespace madbno::elements {
namespace {

constexpr int kLeaf = 64;

// Two clusters are distant if the smaller is at most so many times as wide as their gap, and if
// k × their widths over their distance is within the second number.
constexpr double kWidth = 3, kWaves = 60;

// A block is done when so many rows in turn have small residuals.
constexpr int kSmallRows = 4;

// The densities that share a pass over a block.
constexpr int kTogether = 12;

double width_of(const Box& box) { return distance(box.lo, box.hi); }

double gap_between(const Box& a, const Box& b) {
  double gap[3];
  for (int i = 0; i < 3; ++i) gap[i] = std::max({a.lo[i] - b.hi[i], b.lo[i] - a.hi[i], 0.0});
  return std::sqrt(dot(gap, gap));
}

// The largest entry of a row that is not used yet, and the row's squared norm.
std::pair<int, double> largest(const double* row, int length, int parts,
                               const std::vector<char>& is_used) {
  double most = -1, sum = 0;
  int found = 0;
  for (int i = 0; i < length; ++i) {
    const double square = row[i] * row[i] + (parts > 1 ? row[length + i] * row[length + i] : 0);
    sum += square;
    if (square > most && !is_used[i]) most = square, found = i;
  }
  return {found, sum};
}

}  // namespace

RadialMatrix::RadialMatrix(const Green& g, const Kernels& kernels, const double* points, Int count,
                           bool is_slope, bool is_single)
    : green(g),
      length(padded(count)),
      order(length, count - 1),
      kernels_(kernels),
      is_slope_(is_slope),
      is_single_(is_single),
      x_(3 * length) {
  std::iota(order.begin(), order.begin() + count, 0);
  const int root = divide(points, 0, length);
  for (Int i = 0; i < length; ++i) {
    for (int a = 0; a < 3; ++a) x_[a * length + i] = points[3 * order[i] + a];
  }
  pair_off(root, root);
}

int RadialMatrix::divide(const double* points, Int begin, Int end) {
  Cluster cluster{begin, end, {}, {-1, -1}};
  for (Int i = begin; i < end; ++i) cluster.box.include(points + 3 * order[i], 0);
  if (end - begin > kLeaf) {
    const auto extent = [&](int a) { return cluster.box.hi[a] - cluster.box.lo[a]; };
    int axis = extent(1) > extent(0);
    if (extent(2) > extent(axis)) axis = 2;
    const Int middle = begin + padded((end - begin) / 2);
    std::nth_element(order.begin() + begin, order.begin() + middle, order.begin() + end,
                     [&](Int i, Int j) { return points[3 * i + axis] < points[3 * j + axis]; });
    cluster.children[0] = divide(points, begin, middle),
    cluster.children[1] = divide(points, middle, end);
  }
  clusters_.push_back(cluster);
  return clusters_.size() - 1;
}

void RadialMatrix::pair_off(int first, int second) {
  const Cluster &a = clusters_[first], &b = clusters_[second];
  const double gap = gap_between(a.box, b.box), widths[2] = {width_of(a.box), width_of(b.box)};
  const bool is_distant =
      std::min(widths[0], widths[1]) < kWidth * gap &&
      green.wave * widths[0] * widths[1] < kWaves * (gap + (widths[0] + widths[1]) / 2);
  if (is_distant || (a.children[0] < 0 && b.children[0] < 0)) {
    blocks_.push_back({first, second, !is_distant, 0, {}});
  } else if (first == second) {
    for (int k : {0, 1, 3}) pair_off(a.children[k / 2], a.children[k % 2]);
  } else if (b.children[0] < 0 || (a.children[0] >= 0 && widths[0] > widths[1])) {
    for (int child : a.children) pair_off(child, second);
  } else {
    for (int child : b.children) pair_off(first, child);
  }
}

void RadialMatrix::row(Int point, const Cluster& cluster, double* out) const {
  const double y[3] = {x_[point], x_[length + point], x_[2 * length + point]};
  kernels_.radial(green, is_slope_, y, {&x_[cluster.begin], cluster.size(), int(length)}, out);
}

// Each step takes the residual of one row and of one column, which cross at the row's largest
// entry.
void RadialMatrix::cross(Block& block, double tol, std::vector<double> rows[2]) const {
  const Cluster* own[2] = {&clusters_[block.first], &clusters_[block.second]};
  const int parts = green.parts, sizes[2] = {own[0]->size(), own[1]->size()};
  std::vector<char> is_used[2] = {std::vector<char>(sizes[0]), std::vector<char>(sizes[1])};
  std::vector<double> weights;
  // The residual over one side, for a point of the other.
  const auto residual = [&](int side, int point) {
    const int size = sizes[side], other = sizes[1 - side], count = parts * block.rank;
    rows[side].resize((count + parts) * size), weights.resize(count),
        is_used[1 - side][point] = true;
    double* out = &rows[side][count * size];
    row(own[1 - side]->begin + point, *own[side], out);
    for (int part = 0; part < parts; ++part) {
      for (int k = 0; k < count; ++k)
        weights[k] = (part < k % parts ? 1 : -1) * rows[1 - side][(k ^ part) * other + point];
      kernels_.combine(weights.data(), count, rows[side].data(), size, out + part * size);
    }
    return out;
  };
  double total = 0;
  for (int i = sizes[0] / 2, small = 0; small < kSmallRows;) {
    if (block.rank * (sizes[0] + sizes[1]) > Int(sizes[0]) * sizes[1]) {
      block.is_dense = true;
      return;
    }
    double* right = residual(1, i);
    const auto [j, squares] = largest(right, sizes[1], parts, is_used[1]);
    if (sizes[0] * squares <= tol * tol * total + 1e-200) {
      // That may be so of this row alone, as of the mirror image of an earlier one.
      ++small, i = (i + int(0.382 * sizes[0]) + small) % sizes[0];
      continue;
    }
    const std::complex<double> pivot(right[j], parts > 1 ? right[sizes[1] + j] : 0);
    if (!std::norm(pivot)) break;
    const double* left = residual(0, j);
    const std::complex<double> over = std::conj(pivot) / std::norm(pivot);
    for (int n = 0; n < sizes[1]; ++n) {
      const double re = right[n], im = parts > 1 ? right[sizes[1] + n] : 0;
      right[n] = re * over.real() - im * over.imag();
      if (parts > 1) right[sizes[1] + n] = re * over.imag() + im * over.real();
    }
    const auto next = largest(left, sizes[0], parts, is_used[0]);
    ++block.rank, total += squares * next.second / std::norm(pivot), i = next.first, small = 0;
  }
  for (int side = 0; side < 2; ++side) rows[side].resize(parts * block.rank * sizes[side]);
}

void RadialMatrix::fill(Int lo, Int hi, double tol) {
  std::vector<double> rows[2];
  for (Block* block = blocks_.data() + lo; block != blocks_.data() + hi; ++block) {
    if (!block->is_dense) cross(*block, tol, rows);
    if (block->is_dense) {
      const Cluster &a = clusters_[block->first], &b = clusters_[block->second];
      block->rank = a.size(), rows[0].clear(), rows[1].resize(green.parts * a.size() * b.size());
      for (int i = 0; i < a.size(); ++i) row(a.begin + i, b, &rows[1][green.parts * i * b.size()]);
    }
    keep(*block, rows);
  }
}

void RadialMatrix::keep(Block& block, const std::vector<double> rows[2]) const {
  block.words.resize((rows[0].size() + rows[1].size()) / (1 + is_single_));
  const auto copy = [&](auto* out) {
    std::copy(rows[1].begin(), rows[1].end(), std::copy(rows[0].begin(), rows[0].end(), out));
  };
  is_single_ ? copy(reinterpret_cast<float*>(block.words.data())) : copy(block.words.data());
}

Stored RadialMatrix::stored(const Block& block, int side) const {
  const int height = green.parts * block.rank, first = clusters_[block.first].size();
  if (!side)
    return {block.is_dense ? nullptr : block.words.data(), height, first, first, is_single_};
  const Int before = block.is_dense ? 0 : Int(height) * first / (1 + is_single_);
  const int second = clusters_[block.second].size();
  return {block.words.data() + before, height, second, second, is_single_};
}

void RadialMatrix::add_product(const double* in, double* out, int densities, Int lo, Int hi) const {
  const int parts = green.parts;
  std::vector<double> sums, factors;
  for (const Block* block = blocks_.data() + lo; block != blocks_.data() + hi; ++block) {
    const Cluster* own[2] = {&clusters_[block->first], &clusters_[block->second]};
    const int height = parts * block->rank;
    sums.resize(height * kTogether), factors.resize(height * kTogether);
    for (int done = 0; done < parts * densities && height; done += kTogether) {
      const int count = std::min(kTogether, parts * densities - done);
      const double* x = in + done * length;
      double* y = out + done * length;
      // The product of a side's rows with the densities: entry k of density d, and its part.
      const auto gather = [&](int side) {
        kernels_.dots(stored(*block, side), x + own[side]->begin, length, count, sums.data());
      };
      const auto gathered = [&](int d, int k) {
        if (parts == 1) return sums[d * height + k];
        const double *re = &sums[(d & ~1) * height + 2 * k], *im = re + height;
        return d % 2 ? im[0] + re[1] : re[0] - im[1];
      };
      const auto spread = [&](int side, const auto& value) {
        for (int d = 0; d < count; ++d) {
          for (int k = 0; k < block->rank; ++k) {
            factors[d * height + parts * k] = value(d, k);
            if (parts > 1)
              factors[d * height + 2 * k + 1] = d % 2 ? value(d - 1, k) : -value(d + 1, k);
          }
        }
        kernels_.sums(stored(*block, side), factors.data(), count, y + own[side]->begin, length);
      };
      gather(1);
      if (!block->is_dense) {
        spread(0, gathered), gather(0), spread(1, gathered);
        continue;
      }
      for (int d = 0; d < count; ++d) {
        for (int k = 0; k < block->rank; ++k) y[d * length + own[0]->begin + k] += gathered(d, k);
      }
      if (own[0] != own[1])
        spread(1, [&](int d, int k) { return x[d * length + own[0]->begin + k]; });
    }
  }
}

std::size_t RadialMatrix::bytes() const {
  std::size_t total = 0;
  for (const Block& block : blocks_) total += sizeof(Block) + 8 * block.words.size();
  return total;
}

}  // namespace madbno::elements
