#include "operators.hpp"

#include <cmath>

namespace madbno {
namespace {

// From the centre of a box to the nearest point of the nearest box that does not touch it.
constexpr double kNearest = 1.5;

// More distant boxes get a lower degree. They are many, and unlike the nearest they are not
// much better on average than at worst, so they are held to a smaller error.
constexpr double kShareOfDistant = 0.02;

double distance_to_box(const std::array<int, 3>& offset) {
  double sum = 0;
  for (const int o : offset) sum += o ? (std::abs(o) - 0.5) * (std::abs(o) - 0.5) : 0;
  return std::sqrt(sum);
}

// The mean of (r / the box's radius)³² over a level's points, or a sample of them: near 1 if they
// sit on the corners of their boxes.
double crowding(const Partition& partition, const Level& level, Side side) {
  const Cloud& cloud = partition.clouds[side];
  const std::size_t step = 1 + cloud.size / 4096;
  double sum = 0, count = 1;
  for (const Box& box : level.boxes[side]) {
    for (std::size_t p = (box.points.begin + step - 1) / step * step;
         box.expanded && p < box.points.end; p += step) {
      double power = 0;
      for (int i = 0; i < partition.dim; ++i) {
        const double x = 2 * (cloud.coordinates[i * cloud.size + p] - box.center[i]) / level.width;
        power += x * x / partition.dim;
      }
      for (int i = 0; i < 4; ++i) power *= power;
      sum += power, count += 1;
    }
  }
  return sum / count;
}

// With sources and targets both on corners, the terms of high degree in both expansions lead, and
// fall only as (2 radius / distance)²ᵖ. These are the further degrees that this takes. The factors
// were fitted to lattices on the corners.
int for_corners(int dim, double tol, int derivatives, double crowded,
                const std::array<int, 3>& offset) {
  const double rate =
      dim / double(offset[0] * offset[0] + offset[1] * offset[1] + offset[2] * offset[2]);
  const int usual =
      Basis({Kind::laplace, dim, 0, 1}, 1).degree_for(tol, derivatives, distance_to_box(offset));
  int p = usual;
  while (crowded * (dim == 2 ? 1 : 0.6) / p * std::pow((4 - dim) * p, derivatives) *
             std::pow(rate, p) >
         tol)
    ++p;
  return p - usual;
}

}  // namespace

int degree_of_boxes(const Green& green, double width, double tol, int derivatives) {
  return Basis(green, width).degree_for(tol, derivatives, kNearest);
}

Operators::Operators(const Green& green, const Partition& partition, double tol, int derivatives)
    : levels(partition.levels.size()), dim_(green.dim) {
  for (std::size_t l = 1; l < levels.size(); ++l) {
    const Level& level = partition.levels[l];
    std::vector<bool> used(kCodes);
    for (const Batch& batch : level.batches) {
      for (int code = 0; !batch.far.moves.empty() && code < kCodes; ++code) {
        if (batch.far.starts[code + 1] > batch.far.starts[code]) used[code] = true;
      }
    }
    const int above = levels[l - 1].degree;
    if (!above && std::find(used.begin(), used.end(), true) == used.end()) continue;

    OfLevel& ops = levels[l];
    const Basis basis(green, level.width);
    ops.degree = degree_of_boxes(green, level.width, tol, derivatives);
    if (ops.degree < 0) throw std::logic_error("the partition translates boxes that are too wide");
    const double crowded =
        std::sqrt(crowding(partition, level, kSources) * crowding(partition, level, kTargets));
    const int usual = ops.degree;
    ops.degree += for_corners(dim_, tol, derivatives, crowded, {0, 0, 2});
    ops.stride = (size_for(dim_, ops.degree) + kPadding - 1) / kPadding * kPadding;
    ops.tables.emplace(basis, ops.degree + 1, std::sqrt(dim_) / 2);
    for (int n = 0; derivatives && n <= ops.degree; ++n) {
      for (const Link& link : links_above(dim_, n)) {
        const double weight = link.weight / level.width;
        const auto down = -weight * basis.down(n + 1);
        if (down.real()) ops.derivative.push_back({link.axis, link.low, link.high, down.real()});
        if (down.imag()) ops.imaginary.push_back({link.axis, link.low, link.high, down.imag()});
        if (n < ops.degree)
          ops.derivative.push_back({link.axis, link.high, link.low, weight * basis.up(n + 1)});
      }
    }

    ops.far.resize(kCodes);
    std::map<Direction, std::pair<int, Stage>> shifts;  // By the sorted sizes of the components.
    for (int code = 0; code < kCodes; ++code) {
      if (!used[code]) continue;
      const Direction offset = offset_of(code);
      Direction sizes{std::abs(offset[0]), std::abs(offset[1]), std::abs(offset[2])};
      std::sort(sizes.begin(), sizes.end());
      if (!shifts.count(sizes)) {
        const int own =
            basis.degree_for(kShareOfDistant * tol, derivatives, distance_to_box(sizes));
        const int degree =
            std::min(ops.degree, (own < 0 ? usual : std::min(own, usual)) +
                                     for_corners(dim_, tol, derivatives, crowded, sizes));
        const auto matrices =
            multipole_to_local(basis, std::hypot(sizes[0], sizes[1], sizes[2]), degree);
        shifts[sizes] = {degree, shift(matrices, degree, degree, false, green.parts == 2)};
      }
      const auto& [degree, stage] = shifts[sizes];
      ops.far[code] = towards(offset, degree, degree, stage);
    }

    if (!above) continue;
    const auto matrices =
        child_to_parent(basis, Basis(green, 2 * level.width), std::max(above, ops.degree));
    const bool is_lossy = green.kind == Kind::lossy;
    const Stage up = shift(matrices, ops.degree, above, false, is_lossy),
                down = shift(matrices, above, ops.degree, true, is_lossy);
    for (int octant = 0; octant < 1 << dim_; ++octant) {
      Direction direction{};
      for (int axis = 0; axis < dim_; ++axis) direction[axis] = octant >> axis & 1 ? 1 : -1;
      ops.up[octant] = towards(direction, ops.degree, above, up);
      ops.down[octant] = towards(direction, above, ops.degree, down);
    }
  }
}

template <class Entry>
Block Operators::block(std::vector<int> rows, std::vector<int> columns, bool is_complex,
                       const Entry& entry) {
  const int height = static_cast<int>(rows.size()), width = static_cast<int>(columns.size());
  const int part = (height + kBand - 1) / kBand * kBand * width;
  auto& numbers = numbers_.emplace_back((1 + is_complex) * part);
  for (int i = 0; i < height; ++i) {
    for (int j = 0; j < width; ++j) {
      const std::complex<double> value = entry(i, j);
      const int at = (i / kBand * width + j) * kBand + i % kBand;
      numbers[at] = value.real();
      if (is_complex) numbers[part + at] = value.imag();
    }
  }
  return {indices_.emplace_back(std::move(rows)).data(),
          indices_.emplace_back(std::move(columns)).data(),
          height,
          width,
          numbers.data(),
          is_complex};
}

Stage Operators::shift(const std::vector<Matrix>& matrices, int in, int out, bool transposed,
                       bool is_complex) {
  auto& blocks = stages_.emplace_back();
  for (int m = 0; m < static_cast<int>(matrices.size()); ++m) {
    const auto positions = [&](int degree, bool sine) {
      std::vector<int> found;
      for (int n = m; n <= degree; ++n) found.push_back(position(dim_, n, dim_ == 2 ? n : m, sine));
      return found;
    };
    const auto entry = [&](int i, int j) {
      return transposed ? matrices[m](j, i) : matrices[m](i, j);
    };
    const bool sine = dim_ == 2 && m == 1;
    blocks.push_back(block(positions(out, sine), positions(in, sine), is_complex, entry));
    if (dim_ == 3 && m) {  // The sines share the cosines' matrix.
      Block sines = blocks.back();
      sines.rows = indices_.emplace_back(positions(out, true)).data();
      sines.columns = indices_.emplace_back(positions(in, true)).data();
      blocks.push_back(sines);
    }
  }
  return {blocks.data(), static_cast<int>(blocks.size())};
}

Translation Operators::towards(Direction direction, int in, int out, Stage along) {
  const int degree = std::max(in, out),
            flat = direction[0] * direction[0] + direction[1] * direction[1];
  std::vector<std::complex<double>> phases(degree + 1);
  const double angle = std::atan2(direction[1], direction[0]);
  for (int m = 0; m <= degree; ++m) phases[m] = std::polar(1.0, m * angle);
  auto& turns = turns_.emplace_back();
  for (int n = 1; n <= degree; ++n) {
    for (int m = dim_ == 2 ? n : 1; m <= n; ++m) {
      turns.push_back({position(dim_, n, m, false), position(dim_, n, m, true), phases[m].real(),
                       phases[m].imag()});
    }
  }
  const auto turns_to = [&](int n) { return dim_ == 2 ? n : n * (n + 1) / 2; };
  Translation op{size_for(dim_, in),
                 size_for(dim_, out),
                 turns.data(),
                 turns_to(in),
                 turns_to(out),
                 {},
                 along,
                 {}};
  if (dim_ == 2) return op;

  auto [found, is_new] = tilts_.try_emplace({flat, direction[2], degree});
  if (is_new) {
    const double length = std::sqrt(flat + direction[2] * direction[2]);
    const auto matrices = tilt(direction[2] / length, std::sqrt(flat) / length, degree);
    for (const bool inverse : {false, true}) {
      auto& blocks = stages_.emplace_back();
      for (int n = 0; n <= degree; ++n) {
        // A turn about y does not mix cosines with sines.
        for (int sine = 0; sine <= std::min(n, 1); ++sine) {
          std::vector<int> at;
          for (int m = sine; m <= n; ++m) at.push_back(position(3, n, m, sine));
          blocks.push_back(block(at, at, false, [&](int i, int j) {
            return matrices[n][(at[inverse ? j : i] - n * n) * (2 * n + 1) + at[inverse ? i : j] -
                               n * n];
          }));
        }
      }
      found->second[inverse] = blocks.data();
    }
  }
  op.tilt = {found->second[0], 2 * in + 1};
  op.untilt = {found->second[1], 2 * out + 1};
  return op;
}

}  // namespace madbno
