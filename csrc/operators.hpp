// The translations that one partition needs, at the degrees that a tolerance calls for.
#pragma once

#include <deque>
#include <map>
#include <optional>

#include "matrices.hpp"
#include "partition.hpp"

namespace madbno {

// The degree of the expansions of boxes of a width, or −1 if they are too many wavelengths wide.
int degree_of_boxes(const Green&, double width, double tol, int derivatives);

class Operators {
 public:
  struct OfLevel {
    int degree = 0;  // 0 above the first level with a translation.
    std::size_t stride = 0;
    std::optional<Basis::Tables> tables;  // Up to degree + 1.
    std::vector<Link> derivative;         // ∂R[low] ∋ weight R[high], for R up to `degree`.
    std::vector<Link> imaginary;          // The imaginary parts of those weights, if k is lossy.
    std::vector<Translation> far;         // By code.
    Translation up[8], down[8];           // Between these boxes and their parents, by octant.
  };

  // `derivatives` counts dipoles and the gradient, each of which slows the series a little.
  Operators(const Green&, const Partition&, double tol, int derivatives);
  Operators(const Operators&) = delete;

  std::vector<OfLevel> levels;

 private:
  using Direction = std::array<int, 3>;

  template <class Entry>
  Block block(std::vector<int> rows, std::vector<int> columns, bool is_complex, const Entry&);
  Stage shift(const std::vector<Matrix>&, int in, int out, bool transposed, bool is_complex);
  Translation towards(Direction, int in, int out, Stage shift);

  // Deques keep their elements in place, and the translations point into them.
  int dim_;
  std::deque<std::vector<int>> indices_;
  std::deque<std::vector<double>> numbers_;
  std::deque<std::vector<Block>> stages_;
  std::deque<std::vector<Turn>> turns_;
  // By x² + y², z and degree: the blocks of a tilt and of its inverse.
  std::map<Direction, std::array<const Block*, 2>> tilts_;
};

}  // namespace madbno
