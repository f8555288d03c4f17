// The adaptive tree: which boxes there are, and how each pair of them interacts.
//
// Sources and targets have boxes of their own, on one grid. Starting from the two roots, a pair
// of touching boxes is summed directly if that is cheap, and otherwise both are split. Pairs of
// children that no longer touch are summed directly or translated, whichever is cheaper. So only
// boxes of one size ever meet, and a box is refined only as far as its neighbours make worthwhile.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "buffer.hpp"
#include "hot.hpp"
#include "parallel.hpp"

namespace madbno {

// Points in tree order, as rows of coordinates.
struct Cloud {
  std::size_t size;
  Buffer<double> coordinates;
  Buffer<Index> origin;  // The position that each had in the input.

  Rows rows() const { return {coordinates.get(), size}; }
};

struct Box {
  double center[3];
  Range points, children;
  Index parent;
  std::uint8_t octant, siblings;
  bool is_one_point;  // All its points coincide.
  bool expanded;      // It or an ancestor takes part in a translation.

  Index count() const { return points.end - points.begin; }
  bool is_leaf() const { return children.begin == children.end; }
};

// Offsets between boxes reach three widths. A code stands for one.
constexpr int kCodes = 7 * 7 * 7;
std::array<int, 3> offset_of(int code);

// Moves grouped by a code: those of code c are from starts[c] up to starts[c + 1].
struct Moves {
  std::vector<Move> moves;
  std::vector<Index> starts;
};

// For consecutive target boxes, lists of which box i has the entries from starts[i] on.
template <class T>
struct Lists {
  std::vector<T> entries;
  std::vector<Index> starts{0};
};

// The work of some consecutive target boxes, which no other batch of the level writes to.
struct Batch {
  Lists<Range> direct;
  Moves far;
  Lists<Index> open;  // The source boxes whose children are still to be paired.
};

enum Side { kSources, kTargets };

struct Level {
  double width;
  std::vector<Box> boxes[2];
  std::size_t batch_size;
  std::vector<Batch> batches;
};

// What a translation between boxes of a width costs, in direct pairs, or infinity.
using Cost = std::function<double(double width)>;

class Partition {
 public:
  // The points are (n, dim) arrays, finite and not empty. Pairs beyond `horizon` may be left out.
  // `both_ways` says whether a direct pair of mutual points will be computed once for both.
  Partition(int dim, const double* sources, std::size_t n, const double* targets, std::size_t m,
            const Cost&, double horizon, bool both_ways, Workers&);

  // Whether the sources are the targets, and so have the same boxes.
  bool is_mutual() const { return sides_ == 1; }

  int dim;
  Cloud clouds[2];
  std::vector<Level> levels;

 private:
  void plant(Workers&, const double* const points[2], const Cost&);
  bool split(Workers&);
  void pair(Workers&, double far_cost, double split_cost);
  void mark_expanded();

  // 1 if the sources are the targets, and one sorting serves both; or else 2.
  int sides_;
  double horizon_;

  // Each split moves its points to the other of two clouds. This is the one that holds a level's.
  const Cloud& holder(std::size_t level, int side) const {
    return level % 2 ? spare_[side] : clouds[side];
  }
  Cloud spare_[2];
};

}  // namespace madbno
