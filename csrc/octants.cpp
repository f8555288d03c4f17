#include "octants.hpp"

#include <utility>

namespace madbno {
namespace {

constexpr std::size_t kSlice = 8192;

using Counts = std::array<Index, 8>;

// Arguments are copies, which the stores cannot be taken to change.
template <int Dim>
int octant_of(const double* x, std::size_t stride, std::array<double, 3> center) {
  int code = 0;
  for (int i = 0; i < Dim; ++i) code |= (x[i * stride] >= center[i]) << i;
  return code;
}

// Eight counters share a word, since a counter in memory would wait for its last increment.
template <int Dim>
Counts count(const Box& box, Range points, const Cloud& cloud) {
  const std::array center{box.center[0], box.center[1], box.center[2]};
  Counts counts{};
  for (std::size_t first = points.begin; first < points.end; first += 255) {
    std::uint64_t bytes = 0;
    for (std::size_t p = first; p < std::min<std::size_t>(first + 255, points.end); ++p)
      bytes += std::uint64_t(1) << 8 * octant_of<Dim>(&cloud.coordinates[p], cloud.size, center);
    for (int i = 0; i < 8; ++i) counts[i] += bytes >> 8 * i & 255;
  }
  return counts;
}

template <int Dim>
void scatter(const Box& box, Range points, Counts next, const Cloud& from, const Cloud& to) {
  const std::array center{box.center[0], box.center[1], box.center[2]};
  const double* x = from.coordinates.get();
  double* y = to.coordinates.get();
  const Index* origin = from.origin.get();
  Index* moved = to.origin.get();
  const std::size_t stride = from.size;
  for (std::size_t first = points.begin; first < points.end; first += 255) {
    std::uint64_t bytes = 0;
    for (std::size_t p = first; p < std::min<std::size_t>(first + 255, points.end); ++p) {
      const int octant = octant_of<Dim>(x + p, stride, center);
      const std::size_t place = next[octant] + (bytes >> 8 * octant & 255);
      bytes += std::uint64_t(1) << 8 * octant;
      for (int i = 0; i < Dim; ++i) y[i * stride + place] = x[i * stride + p];
      moved[place] = origin[p];
    }
    for (int i = 0; i < 8; ++i) next[i] += bytes >> 8 * i & 255;
  }
}

// Turn the counts of consecutive slices into the places at which their octants start.
Octants allot(Index begin, Counts* slices, std::size_t size) {
  Octants starts{begin};
  for (int octant = 0; octant < 8; ++octant) {
    for (std::size_t i = 0; i < size; ++i) {
      const Index held = std::exchange(slices[i][octant], begin);
      begin += held;
    }
    starts[octant + 1] = begin;
  }
  return starts;
}

}  // namespace

Octants sort_by_octant(int dim, const Box& box, const Cloud& from, const Cloud& to) {
  Counts next = (dim == 2 ? count<2> : count<3>)(box, box.points, from);
  const Octants starts = allot(box.points.begin, &next, 1);
  (dim == 2 ? scatter<2> : scatter<3>)(box, box.points, next, from, to);
  return starts;
}

Octants sort_by_octant(int dim, const Box& box, const Cloud& from, const Cloud& to,
                       Workers& workers) {
  std::vector<Counts> next((box.count() + kSlice - 1) / kSlice);
  const Index first = box.points.begin;
  workers.slices(box.count(), kSlice, [&](Index begin, Index end, std::size_t) {
    next[begin / kSlice] =
        (dim == 2 ? count<2> : count<3>)(box, {first + begin, first + end}, from);
  });
  const Octants starts = allot(first, next.data(), next.size());
  workers.slices(box.count(), kSlice, [&](Index begin, Index end, std::size_t) {
    const Range points{first + begin, first + end};
    (dim == 2 ? scatter<2> : scatter<3>)(box, points, next[begin / kSlice], from, to);
  });
  return starts;
}

void copy_points(int dim, Range points, const Cloud& from, const Cloud& to) {
  const std::size_t size = points.end - points.begin;
  for (int i = 0; i < dim; ++i) {
    const std::size_t first = i * from.size + points.begin;
    std::copy_n(&from.coordinates[first], size, &to.coordinates[first]);
  }
  std::copy_n(&from.origin[points.begin], size, &to.origin[points.begin]);
}

}  // namespace madbno
