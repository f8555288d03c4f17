// The fast multipole sum over fixed points.
#pragma once

#include <mutex>

#include "operators.hpp"

namespace madbno {

// Seconds spent in each phase.
struct Timings {
  double operators = 0, reorder = 0, moments = 0, upward = 0, far = 0, downward = 0, evaluate = 0,
         direct = 0;
};

// Densities and results in the user's order, each number with as many parts as the kernel.
struct Fields {
  const double* charges;  // (n), or null
  const double* dipoles;  // (n, dim), or null
  double* potential;      // (m)
  double* gradient;       // (m, dim), or null
};

class Tree {
 public:
  // One that is for batches has larger leaves, whose direct sums several densities share.
  Tree(const Green&, const double* sources, std::size_t n, const double* targets, std::size_t m,
       double tol, bool for_batches, const Kernels&, Workers&);

  // One sum for each entry of `batch`. Several threads may call this at once.
  Timings apply(const std::vector<Fields>& batch, Workers&) const;

  const Green green;
  const bool for_batches;
  const Partition partition;

 private:
  std::shared_ptr<const Operators> operators(int derivatives) const;

  double tol_;
  const Kernels& kernels_;
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const Operators> operators_[3];
};

}  // namespace madbno
