// Dense matrices, stored column by column, and the few operations on them that the boxes need.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "../buffer.hpp"
#include "hot.hpp"
#include "lapack.hpp"

namespace madbno {

inline double conjugate(double x) { return x; }
inline Complex conjugate(Complex x) { return std::conj(x); }

// A window onto entries that something else owns.
template <class T>
struct View {
  T* data;
  int rows, columns;
  int stride;  // From one column to the next.

  T& operator()(int i, int j) const { return data[i + std::ptrdiff_t(j) * stride]; }
  bool empty() const { return !rows || !columns; }
  View block(int i, int j, int height, int width) const {
    return {height && width ? &(*this)(i, j) : data, height, width, stride};
  }
  View some_rows(int i, int height) const { return block(i, 0, height, columns); }
  View some_columns(int j, int width) const { return block(0, j, rows, width); }
};

// A matrix that starts as zeros.
template <class T>
class Matrix : public View<T> {
 public:
  Matrix(int height, int width)
      : View<T>{nullptr, height, width, std::max(height, 1)},
        entries_(std::size_t(height) * width) {
    this->data = entries_.data();
  }
  Matrix(const Matrix&) = delete;
  Matrix(Matrix&&) = default;

 private:
  std::vector<T> entries_;
};

// The same entries, with the real and the imaginary part of each in rows of their own.
inline View<double> as_real(View<double> a) { return a; }
inline View<double> as_real(View<Complex> a) {
  return {reinterpret_cast<double*>(a.data), 2 * a.rows, a.columns, 2 * a.stride};
}

template <class From, class To>
void copy(View<From> from, View<To> to) {
  for (int j = 0; j < from.columns; ++j) {
    for (int i = 0; i < from.rows; ++i) to(i, j) = from(i, j);
  }
}

template <class T>
void fill(View<T> a, T value) {
  for (int j = 0; j < a.columns; ++j) {
    for (int i = 0; i < a.rows; ++i) a(i, j) = value;
  }
}

// to = scale × fromᵀ, in strips that stay in the cache.
template <class From, class To>
void transpose(View<From> from, View<To> to, double scale = 1) {
  constexpr int kStrip = 16;
  for (int first = 0; first < from.columns; first += kStrip) {
    const int last = std::min(first + kStrip, from.columns);
    for (int i = 0; i < from.rows; ++i) {
      for (int j = first; j < last; ++j) to(j, i) = scale * from(i, j);
    }
  }
}

// c += a b, or a bᵀ if `transposed`.
template <class T>
void add_product(View<T> a, View<T> b, View<T> c, bool transposed = false) {
  if (c.empty() || !a.columns) return;
  const T one = 1;
  if (c.rows == 1) {
    lapack<T>.gemv(transposed ? "N" : "T", &b.rows, &b.columns, &one, b.data, &b.stride, a.data,
                   &a.stride, &one, c.data, &c.stride);
  } else {
    lapack<T>.gemm("N", transposed ? "T" : "N", &c.rows, &c.columns, &a.columns, &one, a.data,
                   &a.stride, b.data, &b.stride, &one, c.data, &c.stride);
  }
}

using Householder = householder::Kernels;

inline householder::Lines columns_of(View<double> a) {
  return {a.data, a.columns, a.rows, a.stride};
}

inline int rounded_up(int count, int step) { return (count + step - 1) / step * step; }

// Overwrite A = Q R by R, and write the leading rows and columns of Q to `q`. Column j of A is zero
// from its row j + `band` on.
inline void factor_qr(const Householder& kernels, View<double> a, int band, View<double> q) {
  using householder::kBlock;
  const std::size_t rows = rounded_up(a.rows, kBlock);
  const std::size_t count = rounded_up(std::min(a.rows, a.columns), kBlock);
  const auto scratch = buffer<double>(rows * householder::kStrip + (rows + kBlock) * count);
  kernels.qr(columns_of(a), band, columns_of(q), scratch.get());
}

// LAPACK's blocked routines want this much room for each column.
constexpr int kWorkPerColumn = 64;

// The same by LAPACK, for a `q` with a column for each reflection.
inline void factor_qr(const Householder&, View<Complex> a, int, View<Complex> q) {
  if (a.empty()) return;
  const int room = kWorkPerColumn * a.columns;
  std::vector<Complex> scales(q.columns), work(room);
  int status;
  zgeqrf(&a.rows, &a.columns, a.data, &a.stride, scales.data(), work.data(), &room, &status);
  Matrix<Complex> whole(a.rows, q.columns);
  copy<Complex>(a.some_columns(0, q.columns), whole);
  zungqr(&a.rows, &q.columns, &q.columns, whole.data, &whole.stride, scales.data(), work.data(),
         &room, &status);
  copy(whole.some_rows(0, q.rows), q);
  for (int j = 0; j < q.columns; ++j) fill(a.block(j + 1, j, a.rows - j - 1, 1), Complex(0));
}

}  // namespace madbno
