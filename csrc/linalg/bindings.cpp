// The module madbno.linalg._native. It checks only what memory safety needs.
#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <cstring>

#include "../level.hpp"
#include "elimination.hpp"
#include "interpolative.hpp"
#include "sweep.hpp"

namespace py = pybind11;

namespace madbno {
namespace {

template <class T>
using ByRows = py::array_t<T, py::array::c_style>;
template <class T>
using ByColumns = py::array_t<T, py::array::f_style>;
using Indices = ByRows<py::ssize_t>;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// SciPy exports each routine as a capsule, whose name is the C signature.
template <class Routine>
void find(Routine& routine, const char* library, const std::string& name) {
  const py::capsule capsule = py::module_::import(library).attr("__pyx_capi__")[name.c_str()];
  if (!std::strstr(capsule.name(), "int *")) {
    throw py::import_error("madbno needs a SciPy whose BLAS takes 32-bit integers");
  }
  routine = reinterpret_cast<Routine>(capsule.get_pointer());
}

constexpr char kBlas[] = "scipy.linalg.cython_blas";
constexpr char kLapack[] = "scipy.linalg.cython_lapack";

template <class T>
void find_routines(const std::string& letter) {
  find(lapack<T>.gemm, kBlas, letter + "gemm");
  find(lapack<T>.gemv, kBlas, letter + "gemv");
  find(lapack<T>.trsm, kBlas, letter + "trsm");
  find(lapack<T>.trsv, kBlas, letter + "trsv");
}

const Householder& householder_at(int cap) {
  using namespace householder;
  return MADBNO_AT_LEVEL(kernels, cap);
}

bool is_complex(const py::array& array) {
  if (py::isinstance<py::array_t<double>>(array)) return false;
  require(py::isinstance<py::array_t<Complex>>(array), "arrays must be float64 or complex128");
  return true;
}

template <class T>
View<T> view(const ByColumns<T>& array) {
  require(array.ndim() == 2, "a matrix must have two axes");
  const int rows = static_cast<int>(array.shape(0));
  return {const_cast<T*>(array.data()), rows, static_cast<int>(array.shape(1)), std::max(rows, 1)};
}

template <class T>
View<T> transposed_view(const ByRows<T>& array) {
  require(array.ndim() == 2, "a matrix must have two axes");
  const int rows = static_cast<int>(array.shape(1));
  return {const_cast<T*>(array.data()), rows, static_cast<int>(array.shape(0)), std::max(rows, 1)};
}

// The real blocks, and the real and imaginary parts of the complex ones.
std::vector<Strided> parts_of(const std::vector<py::array>& blocks) {
  require(!blocks.empty(), "there must be a block");
  std::vector<Strided> parts;
  for (const py::array& block : blocks) {
    require(block.ndim() == 2 && block.shape(1) == blocks[0].shape(1), "the blocks do not fit");
    const py::ssize_t size = sizeof(double);
    Strided part{static_cast<const double*>(block.data()), static_cast<int>(block.shape(0)),
                 block.strides(0) / size, block.strides(1) / size};
    parts.push_back(part);
    if (is_complex(block)) {
      ++part.data;
      parts.push_back(part);
    }
  }
  return parts;
}

// The skeleton, the rest and the weights of the stacked blocks, or of a sketch if it has any rows.
py::tuple interpolative(const std::vector<py::array>& blocks, int sketch_rows,
                        const py::array_t<double>& cutoff, double rounding, int level) {
  const std::vector<Strided> parts = parts_of(blocks);
  const int count = static_cast<int>(blocks[0].shape(1));
  require(!sketch_rows || sketch_rows >= kCopies, "the sketch has too few rows");
  std::vector<double> cutoffs(count, cutoff.ndim() ? 0 : *cutoff.data());
  for (int j = 0; j < count; ++j) {
    if (cutoff.ndim()) cutoffs[j] = cutoff.at(std::min<py::ssize_t>(j, cutoff.size() - 1));
    // A sketch hides some of what is left after each pivot, and more as its rows run out.
    if (sketch_rows) cutoffs[j] *= 1 - double(j) / sketch_rows;
  }
  std::optional<py::gil_scoped_release> release(std::in_place);
  const Matrix<double> a =
      sketch_rows ? sketched(parts, count, sketch_rows) : stacked(parts, count);
  const auto [order, r] = decompose(householder_at(level), a, cutoffs, rounding);
  const int rank = r.rows;
  release.reset();

  Indices skeleton(rank), rest(count - rank);
  std::copy(order.begin(), order.begin() + rank, skeleton.mutable_data());
  std::copy(order.begin() + rank, order.end(), rest.mutable_data());
  ByColumns<double> weights({rank, count - rank});
  copy(r.some_columns(rank, count - rank), view(weights));
  return py::make_tuple(skeleton, rest, weights);
}

using Interpolative = std::tuple<Indices, Indices, ByColumns<double>>;

// The T for which M ≈ M[:, skeleton] T.
Matrix<double> whole(const Interpolative& interpolation, int count) {
  const auto& [skeleton, rest, array] = interpolation;
  const View<double> weights = view(array);
  require(weights.rows == skeleton.size() && weights.columns == rest.size() &&
              weights.rows + weights.columns == count,
          "a decomposition does not fit its box");
  const auto column = [&](py::ssize_t j) {
    require(0 <= j && j < count, "a decomposition does not fit its box");
    return static_cast<int>(j);
  };
  Matrix<double> t(weights.rows, count);
  for (int i = 0; i < weights.rows; ++i) t(i, column(skeleton.data()[i])) = 1;
  for (int j = 0; j < weights.columns; ++j) {
    copy(weights.some_columns(j, 1), t.some_columns(column(rest.data()[j]), 1));
  }
  return t;
}

template <class T>
using ReducedArrays = std::tuple<ByColumns<T>, ByColumns<T>, ByColumns<double>>;

template <class T>
Reduced<T> views(const ReducedArrays<T>& arrays) {
  const auto& [d, u, v] = arrays;
  const Reduced<T> reduced{view(d), view(u), view(v)};
  require(reduced.d.rows == reduced.u.rows && reduced.d.columns == reduced.v.rows &&
              reduced.v.rows == reduced.v.columns,
          "a child's matrices do not fit each other");
  return reduced;
}

// Returns E, R, −S, the maps to the children and to the box's own columns, and D, U and V.
template <class T>
py::tuple eliminated(const ByRows<T>& entries, const std::vector<ReducedArrays<T>>& below,
                     const Interpolative& of_rows, const Interpolative& of_columns, double ridge,
                     int level) {
  const View<T> flipped = transposed_view(entries);
  const int count = flipped.rows;
  const Matrix<double> spread = whole(of_rows, flipped.columns);
  const Matrix<double> seen = whole(of_columns, count);
  const int width = count + spread.rows;
  const int inner = count - seen.rows;

  std::vector<Reduced<T>> children;
  std::vector<ByRows<T>> to_children;
  int own_rows = flipped.columns, own_columns = count, given = 0;
  for (const ReducedArrays<T>& arrays : below) {
    const Reduced<T>& child = children.emplace_back(views(arrays));
    to_children.push_back(ByRows<T>({child.v.rows + child.u.columns, width}));
    own_rows -= child.u.columns;
    own_columns -= child.v.rows;
    given += child.d.rows;
  }
  require(own_rows >= 0 && own_columns >= 0, "the children do not fit their box");
  given += own_rows;
  const int rank = std::min(given + inner, width);

  ByRows<T> e({rank, given}), triangle({inner, inner}), across({inner, width - inner});
  ByRows<double> to_own({own_columns, count});
  const ReducedArrays<T> passed{ByColumns<T>({rank - inner, seen.rows}),
                                ByColumns<T>({rank - inner, spread.rows}),
                                ByColumns<double>({seen.rows, seen.rows})};
  Factors<T> factors{transposed_view(e),
                     transposed_view(triangle),
                     transposed_view(across),
                     {},
                     transposed_view(to_own)};
  for (const ByRows<T>& array : to_children) factors.to_children.push_back(transposed_view(array));
  const Reduced<T> reduced = views(passed);
  {
    py::gil_scoped_release release;
    Matrix<T> block(flipped.columns, count);
    transpose<T>(flipped, block);
    eliminate<T>(householder_at(level), block, children, spread, seen, ridge, factors, reduced);
  }
  return py::make_tuple(e, triangle, across, to_children, to_own, passed);
}

// The steps of a sweep, with their bounds checked once.
class Steps {
 public:
  Steps(const std::vector<std::tuple<py::array, std::size_t, std::size_t>>& steps,
        std::size_t length)
      : length_(length) {
    for (const auto& [given, source, target] : steps) {
      const py::array& matrix = arrays_.emplace_back(py::array::ensure(given, py::array::c_style));
      require(matrix && matrix.ndim() == 2, "a matrix must have two axes");
      const std::size_t rows = matrix.shape(0), columns = matrix.shape(1);
      require(std::max(source, target) <= length && source + columns <= length &&
                  target + rows <= length && (source != target || rows == columns),
              "a step lies outside the work vector");
      steps_.push_back({const_cast<void*>(matrix.data()), static_cast<int>(rows),
                        static_cast<int>(columns), is_complex(matrix), source, target});
      has_complex_ |= steps_.back().is_complex;
    }
  }

  // Run them on work vectors (length, b), or run their transposes backwards.
  void apply(py::array work, bool transposed) const {
    require(work.ndim() == 2 && std::size_t(work.shape(0)) == length_ && work.shape(1) > 0 &&
                work.flags() & py::array::c_style && (is_complex(work) || !has_complex_),
            "the work vectors do not fit the steps");
    const int width = static_cast<int>(work.shape(1));
    // A real matrix takes complex vectors as pairs of real ones.
    const int real_width = is_complex(work) ? 2 * width : width;
    void* data = work.mutable_data();

    py::gil_scoped_release release;
    auto polled = std::chrono::steady_clock::now();
    for (std::size_t i = 0; i < steps_.size(); ++i) {
      const Step& step = steps_[transposed ? steps_.size() - 1 - i : i];
      if (step.is_complex) {
        run(step, static_cast<Complex*>(data), width, transposed);
      } else {
        run(step, static_cast<double*>(data), real_width, transposed);
      }
      // Every 50 ms Python may handle signals.
      if (i % 64 == 0 &&
          std::chrono::steady_clock::now() > polled + std::chrono::milliseconds(50)) {
        py::gil_scoped_acquire gil;
        if (PyErr_CheckSignals()) throw py::error_already_set();
        polled = std::chrono::steady_clock::now();
      }
    }
  }

 private:
  std::size_t length_;
  bool has_complex_ = false;
  std::vector<py::array> arrays_;  // They own the steps' entries.
  std::vector<Step> steps_;
};

}  // namespace
}  // namespace madbno

PYBIND11_MODULE(_native, module) {
  using namespace madbno;
  find_routines<double>("d");
  find_routines<Complex>("z");
  find(zgeqrf, kLapack, "zgeqrf");
  find(zungqr, kLapack, "zungqr");
  find(dnrm2, kBlas, "dnrm2");
  find(daxpy, kBlas, "daxpy");
  find(dlaqps, kLapack, "dlaqps");

  module.def("interpolative", &interpolative);
  module.def("eliminate_real", &eliminated<double>);
  module.def("eliminate_complex", &eliminated<Complex>);
  py::class_<Steps>(module, "Steps")
      .def(py::init<const std::vector<std::tuple<py::array, std::size_t, std::size_t>>&,
                    std::size_t>())
      .def("apply", &Steps::apply);
}
