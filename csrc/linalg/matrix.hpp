// Dense matrices, stored column by column, and the few operations on them that the boxes need.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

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

// LAPACK's blocked routines want this much room for each column.
constexpr int kWorkPerColumn = 64;

// a = Q R. It is overwritten by R and the reflections, whose scales are returned.
template <class T>
std::vector<T> factor_qr(View<T> a) {
  std::vector<T> scales(std::min(a.rows, a.columns));
  if (a.empty()) return scales;
  const int room = kWorkPerColumn * a.columns;
  std::vector<T> work(room);
  int status;
  lapack<T>.geqrf(&a.rows, &a.columns, a.data, &a.stride, scales.data(), work.data(), &room,
                  &status);
  return scales;
}

// Overwrite a, whose first columns hold reflections, by as many columns of their Q as it has.
template <class T>
void form_q(View<T> a, const std::vector<T>& scales) {
  if (a.empty()) return;
  const int count = static_cast<int>(scales.size());
  const int room = kWorkPerColumn * a.columns;
  std::vector<T> work(room);
  int status;
  lapack<T>.orgqr(&a.rows, &a.columns, &count, a.data, &a.stride, scales.data(), work.data(), &room,
                  &status);
}

}  // namespace madbno
