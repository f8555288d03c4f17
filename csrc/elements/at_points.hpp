// What the plain rules miss of S q − D u, or of its gradient, at points near the panels.
#pragma once

#include "layers.hpp"

namespace madbno::elements {

// A sparse matrix with a row for each mode, and a column for each point or for each of its three
// derivatives.
class NearPoints {
 public:
  NearPoints(const Layers&, const double* reach, const double* x, Int count, bool gradient);

  // Write the rows of some panels. The parts of `entries` are `starts.back()` apart.
  void fill(Int lo, Int hi, double accuracy, std::int32_t* columns, double* entries) const;

  std::vector<Int> starts;
  // A point that is too close to a node has its plain sum taken as the mean at x ± shift.
  std::vector<double> shifts;

 private:
  const Layers& layers_;
  const double* x_;
  const int width_;
  std::vector<Int> of_panel_;
  std::vector<std::int32_t> points_;
};

}  // namespace madbno::elements
