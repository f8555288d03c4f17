#include "neighbours.hpp"

namespace madbno {
namespace {

// Pairs in a piece of a box's sum, which bounds how long Ctrl-C waits. A task has a quarter or
// more.
constexpr double kPiecePairs = 1e6;

// The tasks whose posts are held at once, and the most sources that a mutual sum may have.
constexpr std::size_t kWave = 128, kMostForMutual = 1 << 16;

}  // namespace

Neighbours::Neighbours(const Partition& partition, const Sum& sum, const Kernels& kernels,
                       Workers& workers, bool for_batches)
    : sum_(sum),
      kernels_(kernels),
      workers_(workers),
      rows_(sum.green.parts * (sum.gradient ? 1 + sum.green.dim : 1)),
      for_batches_(for_batches),
      spaces_(workers.threads),
      posts_(kWave) {
  const bool may_be_mutual = partition.is_mutual() && !sum.dipoles && !for_batches;
  for (const Level& level : partition.levels) plan(level, may_be_mutual);
}

void Neighbours::plan(const Level& level, bool may_be_mutual) {
  auto& [tasks, is_mutual] = levels_.emplace_back(OfLevel{{}, may_be_mutual});
  double work = 0;
  const Box* box = level.boxes[kTargets].data();
  for (const Batch& batch : level.batches) {
    const auto& lists = batch.direct;
    for (std::size_t b = 0; b + 1 < lists.starts.size(); ++b, ++box) {
      const Range *first = lists.entries.data() + lists.starts[b],
                  *last = lists.entries.data() + lists.starts[b + 1];
      double sources = 0;
      for (const Range* range = first; range < last; ++range) sources += range->end - range->begin;
      is_mutual &= sources <= kMostForMutual;
      for (Index begin = box->points.begin; sources > 0 && begin < box->points.end;) {
        const Index count = static_cast<Index>(
            std::min<double>(box->points.end - begin, 16 + kPiecePairs / sources));
        tasks.entries.push_back({first, last, {begin, begin + count}});
        begin += count;
        if ((work += sources * count) < kPiecePairs / 4) continue;
        tasks.starts.push_back(static_cast<Index>(tasks.entries.size()));
        work = 0;
      }
    }
  }
  if (work > 0) tasks.starts.push_back(static_cast<Index>(tasks.entries.size()));
}

void Neighbours::add(int batch) {
  for (const OfLevel& level : levels_) {
    const auto& tasks = level.tasks;
    const std::size_t total = tasks.starts.size() - 1, wave = level.is_mutual ? kWave : total;
    for (std::size_t first = 0; first < total; first += wave) {
      workers_.run(std::min(wave, total - first), [&](std::size_t task, std::size_t thread) {
        Space& space = spaces_[thread];
        space.tile.resize((for_batches_ ? kScratchForBatch : kScratchForDirect) + 8);
        const Index begin = tasks.starts[first + task], end = tasks.starts[first + task + 1];
        for (Index i = begin; i < end; ++i) {
          const Piece& piece = tasks.entries[i];
          if (level.is_mutual) {
            run_mutual(piece, tasks.entries[end - 1].targets.end, space, posts_[task]);
          } else if (for_batches_) {
            kernels_.direct_batch(sum_, batch, piece.sources, piece.sources_end - piece.sources,
                                  piece.targets, on_cache_line(space.tile.data()));
          } else {
            kernels_.direct(sum_, piece.sources, piece.sources_end - piece.sources, piece.targets,
                            {}, on_cache_line(space.tile.data()));
          }
        }
      });
      for (Post& post : posts_) {
        const double* values = post.values.data();
        for (const Range points : post.points) {
          deliver(points, values, points.end - points.begin);
          values += std::size_t(rows_) * (points.end - points.begin);
        }
        post.points.clear(), post.values.clear();
      }
    }
  }
}

// Each pair belongs to the piece of its earlier point. Within a piece both ways are summed.
void Neighbours::run_mutual(const Piece& piece, Index owned_end, Space& space, Post& post) {
  std::size_t count = 0;
  space.sources.clear();
  for (const Range* range = piece.sources; range < piece.sources_end; ++range) {
    const Index begin = std::max(range->begin, piece.targets.begin);
    if (begin >= range->end) continue;
    space.sources.push_back({begin, range->end});
    count += range->end - begin;
  }
  if (space.echo.size() < rows_ * count) space.echo.resize(rows_ * count);
  kernels_.direct(sum_, space.sources.data(), space.sources.size(), piece.targets,
                  {space.echo.data(), count}, on_cache_line(space.tile.data()));

  const double* echo = space.echo.data();
  for (const auto [begin, end] : space.sources) {
    const Index own = std::clamp(piece.targets.end, begin, end),
                other = std::clamp(owned_end, begin, end);
    deliver({own, other}, echo + (own - begin), count);
    if (other < end) post.points.push_back({other, end});
    for (int row = 0; other < end && row < rows_; ++row) {
      const double* line = echo + row * count;
      post.values.insert(post.values.end(), line + (other - begin), line + (end - begin));
    }
    echo += end - begin;
  }
}

void Neighbours::deliver(Range points, const double* values, std::size_t stride) {
  for (int row = 0; row < rows_; ++row) {
    double* out = sum_.results.data + row * sum_.results.stride + points.begin;
    for (std::size_t i = 0; i < points.end - points.begin; ++i) out[i] += values[row * stride + i];
  }
}

}  // namespace madbno
