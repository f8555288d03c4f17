// One box of the hierarchical QR factorisation. madbno/linalg/_elimination.py has the formulas and
// the meaning of each matrix.
#pragma once

#include "matrix.hpp"

namespace madbno {

template <class T>
struct Reduced {
  View<T> d, u;
  View<double> v;
};

// Each of these is a window onto the transpose, since NumPy's arrays are stored row by row.
template <class T>
struct Factors {
  View<T> e;
  View<T> triangle, across;
  std::vector<View<T>> to_children;
  View<double> to_own;
};

// An orthogonal Q for which seen Q = [0 V]. V is written to `v`.
inline Matrix<double> rotation(const Householder& kernels, View<double> seen, View<double> v) {
  const int rank = seen.rows;
  const int count = seen.columns;
  Matrix<double> r(count, rank), work(count, count);
  transpose(seen, r);
  factor_qr(kernels, r, count, work);
  transpose(r.some_rows(0, rank), v);
  Matrix<double> q(count, count);
  copy(work.some_columns(rank, count - rank), q.some_columns(0, count - rank));
  copy(work.some_columns(0, rank), q.some_columns(count - rank, rank));
  return q;
}

// Write a matrix for the strengths of the children's skeletons as one for their x.
template <class T, class Child>
void in_terms_of_x(View<T> a, const std::vector<Child>& children) {
  int first = 0;
  for (const Child& child : children) {
    const View<T> own = a.some_columns(first, child.v.rows);
    Matrix<T> product(own.rows, own.columns);
    add_product(as_real(own), child.v, as_real(product));
    copy<T>(product, own);
    first += own.columns;
  }
}

// Read the factors off a system whose first `inner` unknowns are eliminated. It is
// overwritten by its R. Its last rows are those of the ridge, one for each of those unknowns.
template <class T>
void triangulate(const Householder& kernels, View<T> r, int inner, const Factors<T>& factors,
                 const Reduced<T>& reduced) {
  const int rank = factors.e.columns;
  factor_qr(kernels, r, factors.e.rows + 1, factors.e);
  transpose(r.block(0, 0, inner, inner), factors.triangle);
  transpose(r.block(0, inner, inner, r.columns - inner), factors.across, -1);
  copy(r.block(inner, inner, rank - inner, reduced.d.columns), reduced.d);
  copy(r.block(inner, inner + reduced.d.columns, rank - inner, reduced.u.columns), reduced.u);
  for (int j = 0; j < rank; ++j) {
    for (int i = 0; i < factors.e.rows; ++i) factors.e(i, j) = conjugate(factors.e(i, j));
  }
}

// `block` is A[I, J], `seen` is T and `spread` is Pᵀ. The first two are overwritten.
template <class T>
void eliminate(const Householder& kernels, View<T> block, const std::vector<Reduced<T>>& children,
               View<double> spread, View<double> seen, double ridge, const Factors<T>& factors,
               const Reduced<T>& reduced) {
  const int count = block.columns;
  const int inner = count - seen.rows;
  const int given = factors.e.rows;

  // What each child does to itself is in its D already.
  int row = 0, column = 0;
  for (const Reduced<T>& child : children) {
    fill(block.block(row, column, child.u.columns, child.v.rows), T(0));
    row += child.u.columns;
    column += child.v.rows;
  }
  in_terms_of_x(block, children);
  in_terms_of_x(seen, children);
  const Matrix<double> q = rotation(kernels, seen, reduced.v);
  // If the outside sees nothing, as at the root, Q is the identity.
  const auto add_rotated = [&](View<T> a, int first, View<T> to) {
    if (seen.rows) return add_product(as_real(a), q.some_rows(first, a.columns), as_real(to));
    copy(a, to.some_columns(first, a.columns));
  };

  // The field at the rows I from everything but their own child, as a matrix for z.
  Matrix<T> field(block.rows, count + spread.rows);
  add_rotated(block, 0, field.some_columns(0, count));
  transpose(spread, field.some_columns(count, spread.rows));

  Matrix<T> system(given + inner, field.columns);
  int first = 0;
  row = column = 0;
  for (std::size_t i = 0; i < children.size(); ++i) {
    const Reduced<T>& child = children[i];
    const View<T> incoming = field.some_rows(row, child.u.columns);
    const View<T> own = system.some_rows(first, child.d.rows);
    add_rotated(child.d, column, own.some_columns(0, count));
    add_product(child.u, incoming, own);

    const View<T> to_child = factors.to_children[i];
    fill(to_child.block(count, 0, spread.rows, child.v.rows), T(0));
    transpose(q.some_rows(column, child.v.rows), to_child.block(0, 0, count, child.v.rows));
    transpose(incoming, to_child.some_columns(child.v.rows, incoming.rows));
    first += own.rows;
    row += incoming.rows;
    column += child.v.rows;
  }
  copy(field.some_rows(row, given - first), system.some_rows(first, given - first));
  for (int i = 0; i < inner; ++i) system(given + i, i) = ridge;
  transpose(q.some_rows(column, count - column), factors.to_own);
  triangulate<T>(kernels, system, inner, factors, reduced);
}

}  // namespace madbno
