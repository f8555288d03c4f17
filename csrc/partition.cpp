#include "partition.hpp"

#include <cmath>
#include <numeric>
#include <optional>

#include "octants.hpp"

namespace madbno {
namespace {

// Boxes are no narrower than this, which is far above the distance at which pairs coincide.
constexpr double kNarrowest = 1e-90;

// What a further level costs, over its translations alone: it also sorts, expands and pairs its
// boxes, and shortens the direct sums' loops. Tuned on 10⁵ to 10⁷ uniform points, by dimension.
constexpr double kPerBox[] = {2.0, 1.3};

// The time of a pair whose G serves both its points, over that of a pair that serves one, twice.
constexpr double kMutual = 0.62;

// Points for each task when boxes are split.
constexpr std::size_t kTaskPoints = 8192;

Cloud allocate(int dim, std::size_t size) {
  return {size, buffer<double>(dim * size), buffer<Index>(size)};
}

bool all_coincide(int dim, const Cloud& cloud, Range points) {
  for (int i = 0; i < dim; ++i) {
    const double* x = cloud.coordinates.get() + i * cloud.size;
    for (Index p = points.begin + 1; p < points.end; ++p) {
      if (x[p] != x[points.begin]) return false;
    }
  }
  return true;
}

// The children's centres must be exact, or the offsets between boxes would not be.
bool can_split(const Box& box, double width) {
  const double far =
      std::max({std::abs(box.center[0]), std::abs(box.center[1]), std::abs(box.center[2])});
  return width > std::max(kNarrowest, far * 0x1p-44);
}

// The width of boxes that would hold the best number of points, were the points spread evenly.
// That number lies midway between those at which a box is split, and is not split off.
double best_width(int dim, double volume, double points, const Cost& cost) {
  double width = 0;
  for (int pass = 0; pass < 2; ++pass) {
    const double translation = std::min(cost(width), 4 * cost(0));
    const double count = std::sqrt((1 << dim) * kPerBox[dim - 2] * translation);
    width = std::pow(volume * count / points, 1.0 / dim);
  }
  return width;
}

Moves by_code(const std::vector<std::pair<int, Move>>& coded) {
  Moves grouped;
  if (coded.empty()) return grouped;
  grouped.starts.assign(kCodes + 1, 0);
  for (const auto& entry : coded) ++grouped.starts[entry.first + 1];
  for (int code = 0; code < kCodes; ++code) grouped.starts[code + 1] += grouped.starts[code];
  grouped.moves.resize(coded.size());
  auto next = grouped.starts;
  for (const auto& entry : coded) grouped.moves[next[entry.first]++] = entry.second;
  return grouped;
}

}  // namespace

std::array<int, 3> offset_of(int code) { return {code % 7 - 3, code / 7 % 7 - 3, code / 49 - 3}; }

Partition::Partition(int dimension, const double* sources, std::size_t n, const double* targets,
                     std::size_t m, const Cost& plain, double horizon, bool both_ways,
                     Workers& workers)
    : dim(dimension),
      sides_(n == m && std::equal(sources, sources + n * dim, targets) ? 1 : 2),
      horizon_(horizon) {
  for (int side = 0; side < sides_; ++side) {
    clouds[side] = allocate(dim, side ? m : n);
    spare_[side] = allocate(dim, side ? m : n);
  }
  clouds[kTargets] = clouds[sides_ - 1], spare_[kTargets] = spare_[sides_ - 1];
  const Cost cost = [&](double width) {
    return plain(width) / (both_ways && is_mutual() ? kMutual : 1);
  };
  const double* const points[2] = {sources, targets};
  plant(workers, points, cost);
  // Boxes that are too many wavelengths wide to translate may hold clusters that are not.
  const double at_low_frequency = cost(0);
  double here = cost(levels[0].width);
  do {
    const double below = cost(levels.back().width / 2);
    pair(workers, here, kPerBox[dim - 2] * std::min(below, 4 * at_low_frequency));
    here = below;
  } while (split(workers));
  spare_[kSources] = spare_[kTargets] = {};
  mark_expanded();
}

void Partition::plant(Workers& workers, const double* const points[2], const Cost& cost) {
  std::vector<std::array<double, 6>> bounds;  // The least coordinates, and the greatest negated.
  for (int side = 0; side < sides_; ++side) {
    const Cloud& cloud = clouds[side];
    const std::size_t first = bounds.size(), slice = 4 * kTaskPoints;
    bounds.resize(first + (cloud.size + slice - 1) / slice);
    workers.slices(cloud.size, slice, [&](Index begin, Index end, std::size_t) {
      for (int i = 0; i < dim; ++i) {
        double least = HUGE_VAL, most = -HUGE_VAL, *row = cloud.coordinates.get() + i * cloud.size;
        for (std::size_t p = begin; p < end; ++p) {
          row[p] = points[side][p * dim + i];
          least = std::min(least, row[p]), most = std::max(most, row[p]);
        }
        bounds[first + begin / slice][i] = least, bounds[first + begin / slice][3 + i] = -most;
      }
      std::iota(cloud.origin.get() + begin, cloud.origin.get() + end, begin);
    });
  }
  auto all = bounds[0];
  for (const auto& some : bounds) {
    for (int i = 0; i < 6; ++i) all[i] = std::min(all[i], some[i]);
  }
  const double lo[3] = {all[0], all[1], all[2]}, hi[3] = {-all[3], -all[4], -all[5]};

  // The corner and the width are small multiples of a power of two, so all centres are exact. An
  // odd multiple keeps most lattices off the corners of boxes, where expansions are slowest.
  double extent = kNarrowest, volume = 1;
  for (int i = 0; i < dim; ++i) {
    volume *= hi[i] - lo[i];
    extent = std::max({extent, hi[i] - lo[i], std::abs(hi[i]) * 0x1p-44});
  }
  const double step = std::exp2(std::ceil(std::log2(extent / 29)));
  Level& level = levels.emplace_back();
  // A level divides the count in a box by 4 or 8, so the root is widened until some level is best.
  const double best =
      best_width(dim, volume, std::sqrt(1.0 * clouds[0].size * clouds[1].size), cost);
  if (best > kNarrowest && best < extent / 4)
    extent = best * std::exp2(std::ceil(std::log2(extent / best)));
  level.width = step * (2 * std::floor(extent / step / 2) + 1);
  Box root{};
  for (int i = 0; i < dim; ++i) {
    root.center[i] = std::floor(lo[i] / step) * step;
    while (root.center[i] + level.width < hi[i]) level.width += 2 * step;
  }
  for (int i = 0; i < dim; ++i) root.center[i] += level.width / 2;
  for (const Side side : {kSources, kTargets}) {
    root.points = {0, static_cast<Index>(clouds[side].size)};
    root.siblings = 2;
    root.is_one_point = all_coincide(dim, clouds[side], root.points);
    level.boxes[side].push_back(root);
  }
}

void Partition::pair(Workers& workers, double far_cost, double split_cost) {
  Level& level = levels.back();
  Level* above = levels.size() > 1 ? &levels[levels.size() - 2] : nullptr;
  const auto &sources = level.boxes[kSources], &targets = level.boxes[kTargets];
  // Large enough to fill vectors with translations of one offset, and yet several for the threads.
  level.batch_size = std::clamp<std::size_t>(targets.size() / 8, 32, 256);
  level.batches.resize((targets.size() + level.batch_size - 1) / level.batch_size);
  const double per_width = 1 / level.width;

  const auto is_same_point = [&](const Box& source, const Box& target) {
    bool same = source.is_one_point && target.is_one_point;
    for (int i = 0; same && i < dim; ++i) {
      const Cloud &y = holder(levels.size() - 1, kSources),
                  &x = holder(levels.size() - 1, kTargets);
      same = y.coordinates[i * y.size + source.points.begin] ==
             x.coordinates[i * x.size + target.points.begin];
    }
    return same;
  };
  // A box is expected to have as many children as its parent had.
  const auto fan = [](const Box& box) {
    return std::min<double>(box.count(), std::max<int>(box.siblings, 2));
  };

  std::vector<std::vector<std::pair<int, Move>>> coded(workers.threads);
  workers.slices(targets.size(), level.batch_size, [&](Index begin, Index end, std::size_t thread) {
    Batch batch;
    auto far = std::move(coded[thread]);  // Off the cache line that the threads share.
    far.clear();
    const auto meet = [&](Index s, Index t) {
      const Box &source = sources[s], &target = targets[t];
      int code = 0, reach = 0;
      for (int i = 2; i >= 0; --i) {
        const int offset =
            static_cast<int>((target.center[i] - source.center[i]) * per_width + 3.5) - 3;
        code = 7 * code + offset + 3, reach = std::max(reach, std::abs(offset));
      }
      const double pairs = double(source.count()) * target.count();
      if (reach > 1) {
        if ((reach - 1) * level.width > horizon_) return;
        if (pairs > far_cost) return far.push_back({code, {s, t}});
      } else if (is_same_point(source, target)) {
        return;
      } else if (pairs > fan(source) * fan(target) * split_cost +
                             4.0 * (source.count() + target.count()) &&
                 can_split(source, level.width) && can_split(target, level.width)) {
        return batch.open.entries.push_back(s);
      }
      auto& ranges = batch.direct.entries;
      if (ranges.size() > batch.direct.starts.back() && ranges.back().end == source.points.begin) {
        ranges.back().end = source.points.end;
      } else {
        ranges.push_back(source.points);
      }
    };
    for (Index t = begin; t < end; ++t) {
      if (above) {
        const Index parent = targets[t].parent, i = parent % above->batch_size;
        const auto& open = above->batches[parent / above->batch_size].open;
        for (Index entry = open.starts[i]; entry < open.starts[i + 1]; ++entry) {
          const Range children = above->boxes[kSources][open.entries[entry]].children;
          for (Index s = children.begin; s < children.end; ++s) meet(s, t);
        }
      } else {
        meet(0, 0);
      }
      batch.direct.starts.push_back(static_cast<Index>(batch.direct.entries.size()));
      batch.open.starts.push_back(static_cast<Index>(batch.open.entries.size()));
    }
    batch.far = by_code(far);
    coded[thread] = std::move(far);
    level.batches[begin / level.batch_size] = std::move(batch);
  });
}

bool Partition::split(Workers& workers) {
  const std::size_t l = levels.size() - 1;
  Level& level = levels.back();
  std::vector<char> wanted[2] = {std::vector<char>(level.boxes[0].size()),
                                 std::vector<char>(level.boxes[1].size())};
  for (std::size_t b = 0, t = 0; b < level.batches.size(); ++b) {
    const auto& open = level.batches[b].open;
    for (const Index s : open.entries) wanted[kSources][s] = true;
    for (std::size_t i = 1; i < open.starts.size(); ++i)
      wanted[kTargets][t++] = open.starts[i] > open.starts[i - 1];
  }

  struct Task {
    int side;
    Range boxes;
    std::vector<Box> children;
    std::optional<Octants> sorted;  // Of one large box, which all the threads sorted together.
  };
  std::vector<Task> tasks;
  bool any = false;
  for (int side = 0; side < sides_; ++side) {
    const std::size_t large = std::max(2 * kTaskPoints, clouds[side].size / (4 * workers.threads));
    std::size_t points = kTaskPoints;
    for (Index b = 0; b < wanted[side].size(); ++b) {
      const Box& box = level.boxes[side][b];
      const bool is_large = wanted[side][b] && workers.threads > 1 && box.count() > large;
      if (is_large || points >= kTaskPoints) tasks.push_back({side, {b, b}, {}, {}}), points = 0;
      if (is_large) {
        tasks.back().sorted =
            sort_by_octant(dim, box, holder(l, side), holder(l + 1, side), workers);
      }
      ++tasks.back().boxes.end;
      points += box.count();
      any |= wanted[side][b];
    }
  }

  workers.run(tasks.size(), [&](std::size_t i, std::size_t) {
    Task& task = tasks[i];
    const Cloud &from = holder(l, task.side), &cloud = holder(l + 1, task.side);
    for (Index parent = task.boxes.begin; parent < task.boxes.end; ++parent) {
      const Box& box = level.boxes[task.side][parent];
      if (!wanted[task.side][parent]) {
        if (l % 2) copy_points(dim, box.points, from, cloud);
        continue;
      }
      const Octants starts = task.sorted ? *task.sorted : sort_by_octant(dim, box, from, cloud);
      Box child{};
      child.parent = parent;
      for (int octant = 0; octant < 8; ++octant)
        child.siblings += starts[octant + 1] > starts[octant];
      for (child.octant = 0; child.octant < 8; ++child.octant) {
        child.points = {starts[child.octant], starts[child.octant + 1]};
        if (!child.count()) continue;
        for (int axis = 0; axis < dim; ++axis) {
          child.center[axis] =
              box.center[axis] + (child.octant >> axis & 1 ? 0.25 : -0.25) * level.width;
        }
        child.is_one_point = all_coincide(dim, cloud, child.points);
        task.children.push_back(child);
      }
    }
  });

  if (!any) return false;

  Level next{level.width / 2, {}, 0, {}};
  std::size_t counts[2] = {};
  for (const Task& task : tasks) counts[task.side] += task.children.size();
  for (const Side side : {kSources, kTargets}) next.boxes[side].reserve(counts[side]);
  for (const Task& task : tasks) {
    auto& boxes = next.boxes[task.side];
    for (const Box& child : task.children) {
      Range& children = level.boxes[task.side][child.parent].children;
      if (children.begin == children.end) children.begin = static_cast<Index>(boxes.size());
      boxes.push_back(child);
      children.end = static_cast<Index>(boxes.size());
    }
  }
  if (sides_ == 1) {  // Every choice was symmetric.
    level.boxes[kTargets] = level.boxes[kSources];
    next.boxes[kTargets] = next.boxes[kSources];
  }
  levels.push_back(std::move(next));
  return true;
}

void Partition::mark_expanded() {
  for (std::size_t l = 0; l < levels.size(); ++l) {
    Level& level = levels[l];
    for (const Side side : {kSources, kTargets}) {
      for (Box& box : level.boxes[side])
        box.expanded = l && levels[l - 1].boxes[side][box.parent].expanded;
    }
    for (Batch& batch : level.batches) {
      for (const Move& move : batch.far.moves) {
        level.boxes[kSources][move.from].expanded = level.boxes[kTargets][move.to].expanded = true;
      }
      batch.open = {};
    }
  }
}

}  // namespace madbno
