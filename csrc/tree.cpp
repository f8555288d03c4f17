#include "tree.hpp"

#include <chrono>
#include <cmath>
#include <limits>

#include "neighbours.hpp"

namespace madbno {
namespace {

// Nanoseconds, measured with AVX2: of a direct pair, by dimension and kind; and in a translation,
// of a multiply-add and of moving a coefficient. Only their ratios matter.
constexpr double kPair[2][4] = {{1.5, 3.8, 2.5, 16}, {1.2, 4.4, 2.2, 5.5}};
constexpr double kMultiplyAdd = 0.09, kMove = 1.0;
// Of a multiply-add in the direct sum of a batch.
constexpr double kProduct = 0.07;

constexpr std::size_t kTaskPoints = 4096;

// The most rows of densities or results that meet the regular solutions together.
constexpr int kLines = 8;

// The most bytes for the densities and results of a group that shares its direct sums.
constexpr std::size_t kGroupBytes = 1 << 28;

// How many times cheaper a direct pair is for each of a usual group, than for one alone.
double gain_of_a_group(const Green& green) {
  const double pair = kPair[green.dim - 2][int(green.kind)];
  return pair / (pair / 10 + kProduct * green.parts * green.parts);
}

double translation_cost(const Green& green, double width, double tol) {
  // A range in which any derivative can be had; and a typical offset needs 3/4 of the degree.
  const double narrow = green.k > 0 ? 1e-3 / green.k : 1.0;
  // The levels below need expansions too, and for a decaying sum they may be the harder ones.
  for (double w = width; w > 0; w = green.decay * w > 0.1 ? w / 2 : 0) {
    if (degree_of_boxes(green, w, tol, 2) < 0) return std::numeric_limits<double>::infinity();
  }
  const double p = 0.75 * degree_of_boxes(green, width > 0 ? width : narrow, tol, 0) + 1;
  const double parts = green.parts, size = green.dim == 2 ? 2 * p : p * p;
  const double work =
      green.dim == 2 ? size * p * parts * parts : size * (p + 4) * 2 / 3 * parts * (2 + parts);
  return (kMultiplyAdd * work + kMove * parts * size) / kPair[green.dim - 2][int(green.kind)];
}

// The distance beyond which all the sources together fall below the tolerance.
double horizon(const Green& green, std::size_t sources, double tol) {
  if (!green.decay) return std::numeric_limits<double>::infinity();
  return green.closest + std::log(100.0 * sources / tol) / green.decay;
}

template <class Work>
void timed(double& seconds, const Work& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  seconds += std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

// The arrays of one call, and its phases.
class Pass {
 public:
  Pass(const Tree& tree, const Operators& operators, const Kernels& kernels, Workers& workers,
       bool charges, bool dipoles, bool gradient, std::size_t batch)
      : partition_(tree.partition),
        ops_(operators.levels),
        kernels_(kernels),
        workers_(workers),
        dim_(tree.green.dim),
        parts_(tree.green.parts),
        density_rows_(parts_ * (dipoles ? 1 + dim_ : 1)),
        result_rows_(parts_ * (gradient ? 1 + dim_ : 1)) {
    const Cloud &sources = partition_.clouds[kSources], &targets = partition_.clouds[kTargets];
    const std::size_t bytes = 8 * (density_rows_ * sources.size + result_rows_ * targets.size);
    const std::size_t most = std::clamp<std::size_t>(kGroupBytes / bytes, 1, kMostDensities);
    const std::size_t groups = tree.for_batches ? (batch + most - 1) / most : batch;
    group_ = (batch + groups - 1) / groups;
    densities_ = buffer<double>(group_ * density_rows_ * sources.size);
    results_ = buffer<double>(group_ * result_rows_ * targets.size);
    sum_ = {tree.green,
            dipoles,
            gradient,
            sources.rows(),
            targets.rows(),
            {densities_.get(), sources.size},
            {results_.get(), targets.size},
            charges};
    share_ = std::min<std::size_t>(group_, kLines / std::max(density_rows_, result_rows_));
    int degree = 0;
    for (std::size_t l = 0; l < ops_.size(); ++l) {
      degree = std::max(degree, ops_[l].degree);
      for (const Side side : {kSources, kTargets}) {
        expansions_[side].push_back(buffer<double>(share_ * size_of_level(l, side)));
      }
    }
    line_ = (size_for(dim_, degree + 1) / kPadding + 2) * kPadding;
    scratch_.resize(workers.threads);
    neighbours_.emplace(partition_, sum_, kernels, workers, tree.for_batches);
  }

  void run(const std::vector<Fields>& batch, Timings& timings) {
    for (std::size_t first = 0; first < batch.size(); first += group_) {
      const std::size_t count = std::min(group_, batch.size() - first);
      for (std::size_t i = 0; i < count; ++i) {
        turn_to(i);
        timed(timings.reorder, [&] { read(batch[first + i]); });
      }
      for (std::size_t i = 0; i < count; i += share_) {
        turn_to(i);
        add_far(static_cast<int>(std::min(share_, count - i)), timings);
      }
      turn_to(0);
      timed(timings.direct, [&] { neighbours_->add(static_cast<int>(count)); });
      for (std::size_t i = 0; i < count; ++i) {
        turn_to(i);
        timed(timings.reorder, [&] { write(batch[first + i]); });
      }
    }
  }

 private:
  // Point the sum at one density of the group.
  void turn_to(std::size_t i) {
    sum_.densities.data = densities_.get() + i * density_rows_ * sum_.densities.stride;
    sum_.results.data = results_.get() + i * result_rows_ * sum_.results.stride;
  }

  // For a few densities, which share the regular solutions at the points.
  void add_far(int count, Timings& timings) {
    for (std::size_t l = ops_.size(); ops_[--l].degree;) {
      timed(timings.moments, [&] { take_moments(l, count); });
      for (int i = 0; i < count && l + 1 < ops_.size(); ++i)
        timed(timings.upward, [&] { between_levels(l + 1, kSources, i); });
    }
    for (std::size_t l = 0; l < ops_.size(); ++l) {
      if (!ops_[l].degree) continue;
      for (int i = 0; i < count; ++i) {
        timed(timings.far, [&] { translate_far(l, i); });
        if (ops_[l - 1].degree) timed(timings.downward, [&] { between_levels(l, kTargets, i); });
      }
      timed(timings.evaluate, [&] { evaluate(l, count); });
    }
  }

  std::size_t size_of_level(std::size_t l, Side side) const {
    return partition_.levels[l].boxes[side].size() * parts_ * ops_[l].stride;
  }

  Rows expansions(std::size_t l, Side side, int density, std::size_t box = 0) const {
    double* first = expansions_[side][l].get() + density * size_of_level(l, side);
    return {first + box * parts_ * ops_[l].stride, ops_[l].stride};
  }

  // A thread's space for the kernels, on a cache line; lines of coefficients precede it.
  double* scratch(std::size_t thread) {
    auto& space = scratch_[thread];
    space.resize(kLines * line_ + 8 + kScratchPerCoefficient * line_);
    return on_cache_line(space.data()) + kLines * line_;
  }
  Rows lines(std::size_t thread) { return {scratch(thread) - kLines * line_, line_}; }

  void read(const Fields& fields) {
    const Cloud& cloud = partition_.clouds[kSources];
    workers_.slices(cloud.size, 4 * kTaskPoints,
                    [&](std::size_t begin, std::size_t end, std::size_t) {
                      for (int row = 0; row < density_rows_; ++row) {
                        const double* from = row < parts_ ? fields.charges : fields.dipoles;
                        const std::size_t step = row < parts_ ? parts_ : parts_ * dim_,
                                          first = row < parts_ ? row : row - parts_;
                        for (std::size_t p = begin; p < end; ++p)
                          sum_.densities.data[row * cloud.size + p] =
                              from ? from[cloud.origin[p] * step + first] : 0;
                      }
                    });
    workers_.slices(result_rows_ * sum_.results.stride, 16 * kTaskPoints,
                    [&](std::size_t begin, std::size_t end, std::size_t) {
                      std::fill(sum_.results.data + begin, sum_.results.data + end, 0.0);
                    });
  }

  void write(const Fields& fields) {
    const Cloud& cloud = partition_.clouds[kTargets];
    workers_.slices(
        cloud.size, 4 * kTaskPoints, [&](std::size_t begin, std::size_t end, std::size_t) {
          for (int row = 0; row < result_rows_; ++row) {
            double* to = row < parts_ ? fields.potential + row : fields.gradient + (row - parts_);
            const std::size_t step = row < parts_ ? parts_ : parts_ * dim_;
            for (std::size_t p = begin; p < end; ++p)
              to[cloud.origin[p] * step] = sum_.results.data[row * cloud.size + p];
          }
        });
  }

  // Boxes for each task that works on their points.
  std::size_t slice(std::size_t l, Side side) const {
    return 1 + partition_.levels[l].boxes[side].size() * kTaskPoints /
                   std::max(4 * partition_.clouds[side].size, 16 * kTaskPoints);
  }

  // Dipoles have the moments p · ∇R, which are combinations of those that charges p would have.
  void take_moments(std::size_t l, int count) {
    const auto& ops = ops_[l];
    const auto& boxes = partition_.levels[l].boxes[kSources];
    workers_.slices(boxes.size(), slice(l, kSources),
                    [&](std::size_t begin, std::size_t end, std::size_t thread) {
                      const Rows all = lines(thread);
                      for (std::size_t b = begin; b < end; ++b) {
                        for (int i = 0; i < count; ++i)
                          std::fill_n(expansions(l, kSources, i, b).data, parts_ * ops.stride, 0.0);
                        if (!boxes[b].is_leaf() || !boxes[b].expanded) continue;
                        const Expansion expansion =
                            ops.tables->about(boxes[b].center, ops.degree + sum_.dipoles);
                        kernels_.gather(sum_, expansion, boxes[b].points, count * density_rows_,
                                        all, scratch(thread));
                        for (int row = 0; row < count * parts_; ++row) {
                          const int i = row / parts_, part = row % parts_;
                          const double* own = all.data + (i * density_rows_ + part) * line_;
                          double* moments = expansions(l, kSources, i, b).data + part * ops.stride;
                          std::copy_n(own, size_for(dim_, ops.degree), moments);
                          if (!sum_.dipoles) continue;
                          for (const Link& link : ops.derivative)
                            moments[link.low] +=
                                link.weight * own[(1 + link.axis) * parts_ * line_ + link.high];
                          const double* other = part ? own - line_ : own + line_;
                          for (const Link& link : ops.imaginary)
                            moments[link.low] += (part ? link.weight : -link.weight) *
                                                 other[(1 + link.axis) * 2 * line_ + link.high];
                        }
                      }
                    });
  }

  void evaluate(std::size_t l, int count) {
    const auto& ops = ops_[l];
    const auto& boxes = partition_.levels[l].boxes[kTargets];
    workers_.slices(
        boxes.size(), slice(l, kTargets),
        [&](std::size_t begin, std::size_t end, std::size_t thread) {
          const Rows all = lines(thread);
          for (std::size_t b = begin; b < end; ++b) {
            if (!boxes[b].is_leaf() || !boxes[b].expanded) continue;
            if (sum_.gradient) std::fill_n(all.data, count * result_rows_ * line_, 0.0);
            for (int row = 0; row < count * parts_; ++row) {
              const int i = row / parts_, part = row % parts_;
              const double* local = expansions(l, kTargets, i, b).data + part * ops.stride;
              double* own = all.data + (i * result_rows_ + part) * line_;
              std::copy_n(local, size_for(dim_, ops.degree), own);
              if (!sum_.gradient) continue;
              for (const Link& link : ops.derivative)
                own[(1 + link.axis) * parts_ * line_ + link.high] += link.weight * local[link.low];
              for (const Link& link : ops.imaginary) {
                own[(1 + link.axis) * 2 * line_ + link.high] +=
                    link.weight *
                    (part ? (local - ops.stride)[link.low] : -local[ops.stride + link.low]);
              }
            }
            const Expansion expansion =
                ops.tables->about(boxes[b].center, ops.degree + sum_.gradient);
            kernels_.evaluate(sum_, expansion, boxes[b].points, count * result_rows_, all,
                              scratch(thread));
          }
        });
  }

  // Multipoles go up from level l to their parents; local expansions come down to it.
  void between_levels(std::size_t l, Side side, int density) {
    const auto &parents = partition_.levels[l - 1].boxes[side],
               &children = partition_.levels[l].boxes[side];
    const Rows above = expansions(l - 1, side, density), below = expansions(l, side, density);
    workers_.slices(parents.size(), 32, [&](Index begin, Index end, std::size_t thread) {
      std::vector<Move> moves[8];
      for (Index p = begin; p < end; ++p) {
        for (Index c = parents[p].children.begin;
             parents[p].expanded && c < parents[p].children.end; ++c) {
          moves[children[c].octant].push_back(side == kSources ? Move{c, p} : Move{p, c});
        }
      }
      for (int octant = 0; octant < 1 << dim_; ++octant) {
        const bool up = side == kSources;
        kernels_.translate((up ? ops_[l].up : ops_[l].down)[octant], parts_, moves[octant].data(),
                           moves[octant].size(), up ? below : above, up ? above : below,
                           scratch(thread));
      }
    });
  }

  void translate_far(std::size_t l, int density) {
    const Level& level = partition_.levels[l];
    const Rows in = expansions(l, kSources, density), out = expansions(l, kTargets, density);
    workers_.slices(level.boxes[kTargets].size(), level.batch_size,
                    [&](std::size_t begin, std::size_t end, std::size_t thread) {
                      std::fill(out.data + begin * parts_ * out.stride,
                                out.data + end * parts_ * out.stride, 0.0);
                      const Moves& far = level.batches[begin / level.batch_size].far;
                      for (int code = 0; !far.moves.empty() && code < kCodes; ++code) {
                        const Index first = far.starts[code], count = far.starts[code + 1] - first;
                        if (!count) continue;
                        if (thread == 0) workers_.poll();
                        kernels_.translate(ops_[l].far[code], parts_, &far.moves[first], count, in,
                                           out, scratch(thread));
                      }
                    });
  }

  const Partition& partition_;
  const std::vector<Operators::OfLevel>& ops_;
  const Kernels& kernels_;
  Workers& workers_;
  const int dim_, parts_, density_rows_, result_rows_;
  std::size_t line_, group_, share_;
  Sum sum_;
  Buffer<double> densities_, results_;
  std::vector<Buffer<double>> expansions_[2];
  std::vector<std::vector<double>> scratch_;
  std::optional<Neighbours> neighbours_;
};

}  // namespace

Tree::Tree(const Green& g, const double* sources, std::size_t n, const double* targets,
           std::size_t m, double tol, bool batches, const Kernels& kernels, Workers& workers)
    : green(g),
      for_batches(batches),
      partition(
          g.dim, sources, n, targets, m,
          [&](double width) {
            return translation_cost(g, width, tol) * (batches ? gain_of_a_group(g) : 1);
          },
          horizon(g, n, tol), !batches, workers),
      tol_(tol),
      kernels_(kernels) {}

// They are built outside the lock, so that it is never held for long: not across a fork either.
std::shared_ptr<const Operators> Tree::operators(int derivatives) const {
  std::unique_lock lock(mutex_);
  if (operators_[derivatives]) return operators_[derivatives];
  lock.unlock();
  auto built = std::make_shared<const Operators>(green, partition, tol_, derivatives);
  lock.lock();
  return operators_[derivatives] = built;
}

Timings Tree::apply(const std::vector<Fields>& batch, Workers& workers) const {
  Timings timings;
  if (batch.empty()) return timings;
  const bool dipoles = batch[0].dipoles, gradient = batch[0].gradient;
  std::shared_ptr<const Operators> ops;
  timed(timings.operators, [&] { ops = operators(dipoles + gradient); });
  Pass pass(*this, *ops, kernels_, workers, batch[0].charges, dipoles, gradient, batch.size());
  pass.run(batch, timings);
  return timings;
}

}  // namespace madbno
