// The direct sums between neighbouring boxes, as tasks.
//
// If the sources are the targets, G is computed once for each pair and serves both of its points.
// A task then also has results for points that other tasks own. It posts those, and they are added
// in the order of the tasks, so that the sums do not depend on the threads.
#pragma once

#include "partition.hpp"

namespace madbno {

class Neighbours {
 public:
  Neighbours(const Partition&, const Sum&, const Kernels&, Workers&, bool for_batches);

  // Add the direct sums of all levels to the results, of so many densities if it is for batches.
  void add(int batch);

 private:
  struct Piece {
    const Range *sources, *sources_end;
    Range targets;
  };
  struct OfLevel {
    Lists<Piece> tasks;
    bool is_mutual;
  };
  struct alignas(64) Post {
    std::vector<Range> points;
    std::vector<double> values;
  };
  struct alignas(64) Space {
    std::vector<double> tile, echo;
    std::vector<Range> sources;
  };

  void plan(const Level&, bool may_be_mutual);
  void run_mutual(const Piece&, Index owned_end, Space&, Post&);
  void deliver(Range points, const double* values, std::size_t stride);

  const Sum& sum_;
  const Kernels& kernels_;
  Workers& workers_;
  const int rows_;
  const bool for_batches_;
  std::vector<OfLevel> levels_;
  std::vector<Space> spaces_;
  std::vector<Post> posts_;
};

}  // namespace madbno
