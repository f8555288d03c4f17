// A k-d tree of balls, which finds those that may reach into a box.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <vector>

namespace madbno::elements {

using Int = std::int64_t;

struct Box {
  double lo[3] = {HUGE_VAL, HUGE_VAL, HUGE_VAL}, hi[3] = {-HUGE_VAL, -HUGE_VAL, -HUGE_VAL};

  void include(const double* center, double radius) {
    for (int a = 0; a < 3; ++a) {
      lo[a] = std::min(lo[a], center[a] - radius), hi[a] = std::max(hi[a], center[a] + radius);
    }
  }
  bool meets(const Box& other) const {
    for (int a = 0; a < 3; ++a) {
      if (lo[a] > other.hi[a] || hi[a] < other.lo[a]) return false;
    }
    return true;
  }
  double squared_distance(const double* x) const {
    double sum = 0;
    for (int a = 0; a < 3; ++a) {
      const double gap = std::max({lo[a] - x[a], x[a] - hi[a], 0.0});
      sum += gap * gap;
    }
    return sum;
  }
};

class Balls {
 public:
  // The centres are `stride` doubles apart.
  Balls(const double* centers, int stride, const double* radii, Int count)
      : centers_(centers), radii_(radii), stride_(stride), order_(count) {
    std::iota(order_.begin(), order_.end(), 0);
    build(1, 0, count);
  }

  // Call found(i) for each ball that reaches into the box.
  template <class F>
  void each_in(const Box& box, F&& found) const {
    search(box, found, 1, 0, order_.size());
  }

 private:
  static constexpr Int kLeaf = 8;

  const double* center(Int i) const { return centers_ + i * stride_; }

  void build(std::size_t node, Int lo, Int hi) {
    Box whole, of_centers;
    for (Int i = lo; i < hi; ++i) {
      whole.include(center(order_[i]), radii_[order_[i]]), of_centers.include(center(order_[i]), 0);
    }
    if (node >= boxes_.size()) boxes_.resize(2 * node);
    boxes_[node] = whole;
    if (hi - lo <= kLeaf) return;
    const auto width = [&](int a) { return of_centers.hi[a] - of_centers.lo[a]; };
    int axis = width(1) > width(0);
    if (width(2) > width(axis)) axis = 2;
    const Int middle = (lo + hi) / 2;
    std::nth_element(order_.begin() + lo, order_.begin() + middle, order_.begin() + hi,
                     [&](Int i, Int j) { return center(i)[axis] < center(j)[axis]; });
    build(2 * node, lo, middle), build(2 * node + 1, middle, hi);
  }

  template <class F>
  void search(const Box& box, F& found, std::size_t node, Int lo, Int hi) const {
    if (!boxes_[node].meets(box)) return;
    if (hi - lo > kLeaf) {
      search(box, found, 2 * node, lo, (lo + hi) / 2);
      return search(box, found, 2 * node + 1, (lo + hi) / 2, hi);
    }
    for (Int i = lo; i < hi; ++i) {
      const Int ball = order_[i];
      if (box.squared_distance(center(ball)) < radii_[ball] * radii_[ball]) found(ball);
    }
  }

  const double *centers_, *radii_;
  int stride_;
  std::vector<Int> order_;
  std::vector<Box> boxes_;
};

}  // namespace madbno::elements
