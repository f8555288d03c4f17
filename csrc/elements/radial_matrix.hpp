// The symmetric matrix of G(r), or of G′(r) / r, between some points, as a hierarchical matrix.
// Blocks between distant clusters are compressed by adaptive cross approximation. An entry between
// points that coincide is 0.
#pragma once

#include "layers.hpp"

namespace madbno::elements {

// Functions as a sparse matrix with a row for each point. Column c × i + j has the component j of
// the function i, for c `components`.
struct Spread {
  const Int *starts, *columns;
  const double* weights;
  Int functions;
  int components;
};

class RadialMatrix {
 public:
  RadialMatrix(const Green&, const Kernels&, const double* points, Int count, bool is_slope,
               bool is_single);

  // Find some of the blocks, each to a relative error.
  void fill(Int lo, Int hi, double tol);
  // Add their products. Each density has a row of `length` for every part of G, in the `order`.
  void add_product(const double* in, double* out, int densities, Int lo, Int hi) const;

  // Add Σ factors[c] × leftᵀ B right over the components and some blocks B, to out[right][left].
  // Blocks are stored above the diagonal only, and those on it count half.
  void add_projected(const Spread& left, const Spread& right, const std::complex<double>* factors,
                     double* out, Int lo, Int hi) const;

  Int blocks() const { return blocks_.size(); }
  std::size_t bytes() const;

  const Green green;
  const Int length;
  std::vector<Int> order;  // The last point is repeated as padding.

 private:
  struct Cluster {
    Int begin, end;
    Box box;
    int children[2];
    int size() const { return end - begin; }
  };
  // It is dense, with a row for each point of the first cluster; or else the sum of products of a
  // row over the first and a row over the second. Each part of G has its own rows.
  struct Block {
    int first, second;
    bool is_dense;
    int rank;
    std::vector<double> words;
  };

  class Projector;

  // The rows over the first or the second cluster. A dense block has no entries for the first.
  Stored stored(const Block&, int side) const;
  int divide(const double* points, Int begin, Int end);
  void pair_off(int first, int second);
  void row(Int point, const Cluster&, double* out) const;
  void cross(Block&, double tol, std::vector<double> rows[2]) const;
  void keep(Block&, const std::vector<double> rows[2]) const;

  const Kernels& kernels_;
  const bool is_slope_, is_single_;
  std::vector<double> x_;
  std::vector<Cluster> clusters_;
  std::vector<Block> blocks_;
};

}  // namespace madbno::elements
