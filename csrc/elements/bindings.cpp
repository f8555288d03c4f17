// The module madbno.potentials._3d._native. Only what memory safety needs is checked here.
#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <optional>

#include "../named.hpp"
#include "galerkin.hpp"

namespace py = pybind11;

namespace madbno::elements {
namespace {

using Array = py::array_t<double, py::array::c_style>;
using Indices = py::array_t<Int, py::array::c_style>;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The caller has asked the tree which levels this processor runs.
const Kernels* kernels_of(const std::string& level) {
#ifdef MADBNO_X86
  if (level == "avx2") return &avx2::kernels;
  if (level == "avx512") return &avx512::kernels;
#endif
  require(level == "baseline", "there is no such instruction level");
  return &baseline::kernels;
}

// Functionals, with the arrays that they point into.
struct OwnFunctionals {
  Array factor;
  std::optional<Array> direction;

  Functionals of(Int count) const {
    require(factor.size() == count && (!direction || direction->size() == 3 * count),
            "each functional needs a factor and any direction");
    return {factor.data(), direction ? direction->data() : nullptr};
  }
};

class OwnLayers {
 public:
  OwnLayers(const std::string& equation, std::complex<double> k, const std::string& level,
            const std::array<Array, 7>& arrays, const Indices& first, const Indices& node_count,
            double thickness, double gap)
      : arrays_(arrays), first_(first), node_count_(node_count) {
    const Int n = node_count.size();
    require(first.size() == n + 1 && first.data()[0] == 0, "each panel needs its first density");
    for (Int i = 0; i < n; ++i) {
      const Int densities = first.data()[i + 1] - first.data()[i], nodes = node_count.data()[i];
      require(
          (densities == 1 || densities == 3 || densities == kModes) && 0 < nodes && nodes <= kNodes,
          "a panel has too many densities or nodes");
    }
    const Int m = first.data()[n];
    const Int sizes[7] = {12 * n, 12 * n, 3 * kNodes * n, n, n, kNodes * m, kModes * m};
    const double* a[7];
    for (int i = 0; i < 7; ++i) {
      require(arrays_[i].size() == sizes[i], "the arrays do not fit the panels");
      a[i] = arrays_[i].data();
    }
    const Green green = green_named(equation, 3, k, 0);
    layers = {
        green,         kernels_of(level),  n,         a[0], a[1], a[2], a[3], a[4], a[5], a[6],
        first_.data(), node_count_.data(), thickness, gap};
    balls.emplace(layers.frames, 12, layers.reach, n);
  }

  Int checked(const Indices& densities) const {
    const Int *begin = densities.data(), count = layers.first[layers.size];
    require(
        std::all_of(begin, begin + densities.size(), [&](Int i) { return 0 <= i && i < count; }),
        "there is no such density");
    return densities.size();
  }

  // The numbers in each of so many rows of an array.
  Int width(const Array& array, Int rows) const {
    require(array.ndim() == 2 && array.shape(0) == rows, "an array has the wrong number of rows");
    return array.shape(1) / layers.green.parts;
  }

  Layers layers;
  std::optional<Balls> balls;

 private:
  std::array<Array, 7> arrays_;
  Indices first_, node_count_;
};

void at_points(const OwnLayers& own, const Indices& densities, const Array& x, const Array& factor,
               const std::optional<Array>& direction, Array out) {
  const Int count = own.checked(densities), points = x.size() / 3;
  const Functionals functionals = OwnFunctionals{factor, direction}.of(points);
  require(own.width(out, count) == points, "the result has the wrong shape");
  double* result = out.mutable_data();
  py::gil_scoped_release release;
  fill(own.layers, densities.data(), count, x.data(), functionals, points, result);
}

void snap_points(const OwnLayers& own, Array x) {
  double* points = x.mutable_data();
  py::gil_scoped_release release;
  snap(own.layers, *own.balls, points, x.size() / 3);
}

void add_corrections(const OwnLayers& own, const Array& x, const Array& factor,
                     const std::optional<Array>& direction, Array strengths, Array fields,
                     bool transposed) {
  const Int points = x.size() / 3, width = own.width(fields, points);
  const Functionals functionals = OwnFunctionals{factor, direction}.of(points);
  require(own.width(strengths, own.layers.first[own.layers.size]) == width, "the batches differ");
  double *of_densities = strengths.mutable_data(), *of_points = fields.mutable_data();
  py::gil_scoped_release release;
  correct(own.layers, *own.balls, x.data(), functionals, points, of_densities, of_points, width,
          transposed);
}

class Galerkin {
 public:
  Galerkin(const OwnLayers& own, const Array& factor, const std::optional<Array>& direction,
           double tol)
      : own_(own),
        arrays_{factor, direction},
        functionals_(arrays_.of(own.layers.size)),
        near(own.layers, *own.balls, functionals_, tol) {}

  template <void (NearBlocks::*work)(Int, Int)>
  void on_panels(Int lo, Int hi) {
    require(0 <= lo && hi <= own_.layers.size, "there is no such panel");
    py::gil_scoped_release release;
    (near.*work)(lo, hi);
  }

  void block(const Indices& rows, const OwnLayers& sources, const Indices& columns,
             Array out) const {
    const Int height = own_.checked(rows), width = sources.checked(columns);
    require(sources.width(out, width) == height, "the result has the wrong shape");
    double* result = out.mutable_data();
    py::gil_scoped_release release;
    fill_plain(own_.layers, functionals_, rows.data(), height, sources.layers, columns.data(),
               width, result);
    if (&sources == &own_) near.overwrite(rows.data(), height, columns.data(), width, result);
  }

  void add_product(const Array& in, Array out, bool transposed) const {
    const Int count = own_.layers.first[own_.layers.size], width = own_.width(in, count);
    require(own_.width(out, count) == width, "the batches differ");
    double* result = out.mutable_data();
    py::gil_scoped_release release;
    near.add_product(in.data(), result, width, transposed);
  }

 private:
  const OwnLayers& own_;
  OwnFunctionals arrays_;
  Functionals functionals_;

 public:
  NearBlocks near;
};

}  // namespace
}  // namespace madbno::elements

PYBIND11_MODULE(_native, module) {
  using namespace madbno::elements;
  const auto written = [](const char* name) { return py::arg(name).noconvert(); };
  py::class_<OwnLayers>(module, "Layers")
      .def(py::init<const std::string&, std::complex<double>, const std::string&,
                    const std::array<Array, 7>&, const Indices&, const Indices&, double, double>())
      .def("at_points", &at_points, py::arg("densities"), py::arg("x"), py::arg("factor"),
           py::arg("direction"), written("out"))
      .def("snap", &snap_points, written("x"))
      .def("add_corrections", &add_corrections, py::arg("x"), py::arg("factor"),
           py::arg("direction"), written("strengths"), written("fields"), py::arg("transposed"));
  py::class_<Galerkin>(module, "Galerkin")
      .def(py::init<const OwnLayers&, const Array&, const std::optional<Array>&, double>(),
           py::keep_alive<1, 2>())
      .def("integrate", &Galerkin::on_panels<&NearBlocks::integrate>)
      .def("finish", [](Galerkin& matrix) { matrix.near.finish(); })
      .def("subtract_plain", &Galerkin::on_panels<&NearBlocks::subtract_plain>)
      .def("block", &Galerkin::block, py::arg("rows"), py::arg("sources"), py::arg("columns"),
           written("out"))
      .def("add_product", &Galerkin::add_product, py::arg("given"), written("out"),
           py::arg("transposed"))
      .def("nbytes", [](const Galerkin& matrix) { return matrix.near.bytes(); });
}
