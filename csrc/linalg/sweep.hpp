// The steps of a sweep, as madbno/linalg/_sweep.py defines them.
#pragma once

#include "matrix.hpp"

namespace madbno {

struct Step {
  void* entries;  // Row by row.
  int rows, columns;
  bool is_complex;
  std::size_t source, target;
};

// Run a step, or its transpose. Each entry of the work vector is `width` numbers in a row.
template <class T>
void run(const Step& step, T* work, int width, bool transposed) {
  if (!step.rows || !step.columns) return;
  // Read column by column, all of these are the transposes of what they stand for.
  const View<T> matrix{static_cast<T*>(step.entries), step.columns, step.rows, step.columns};
  const View<T> source{work + step.source * width, width, step.columns, width};
  const View<T> target{work + step.target * width, width, step.rows, width};
  const T one = 1;
  if (step.source != step.target) {
    add_product(transposed ? target : source, matrix, transposed ? source : target, transposed);
  } else if (width == 1) {
    lapack<T>.trsv("L", transposed ? "N" : "T", "N", &step.rows, matrix.data, &matrix.stride,
                   target.data, &width);
  } else {
    lapack<T>.trsm("R", "L", transposed ? "T" : "N", "N", &width, &step.rows, &one, matrix.data,
                   &matrix.stride, target.data, &width);
  }
}

}  // namespace madbno
