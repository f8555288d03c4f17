// The module madbno.summation._fmm. Input is checked in Python; here only what memory safety needs.
#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>

#include "level.hpp"
#include "named.hpp"
#include "tree.hpp"

namespace py = pybind11;

namespace madbno {
namespace {

using Array = py::array_t<double, py::array::c_style>;

// Every 50 ms the caller's thread takes the GIL, and lets Python handle signals.
Workers interruptible(int threads) {
  using Clock = std::chrono::steady_clock;
  return {threads, [last = Clock::now()]() mutable {
            if (Clock::now() - last < std::chrono::milliseconds(50)) return;
            py::gil_scoped_acquire gil;
            if (PyErr_CheckSignals()) throw py::error_already_set();
            last = Clock::now();
          }};
}

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

std::unique_ptr<Tree> build(const std::string& equation, std::complex<double> k, double closest,
                            const Array& sources, const Array& targets, double tol,
                            bool for_batches, int level, int threads) {
  require(sources.ndim() == 2 && targets.ndim() == 2 && sources.shape(1) == targets.shape(1),
          "points must be (n, d)");
  const int dim = static_cast<int>(sources.shape(1));
  const std::size_t n = sources.shape(0), m = targets.shape(0);
  require(dim == 2 || dim == 3, "points must have 2 or 3 coordinates");
  require(n && m && std::max(n, m) < std::size_t(1) << 31, "the tree takes from 1 to 2^31 points");
  const Green green = green_named(equation, dim, k, closest);
  const Kernels& kernels = MADBNO_AT_LEVEL(kernels, level);
  py::gil_scoped_release release;
  Workers workers = interruptible(threads);
  return std::make_unique<Tree>(green, sources.data(), n, targets.data(), m, tol, for_batches,
                                kernels, workers);
}

// Each array has a row for each density. Returns the seconds by phase.
std::map<std::string, double> apply(const Tree& tree, const std::optional<Array>& charges,
                                    const std::optional<Array>& dipoles, Array potential,
                                    std::optional<Array> gradient, int threads) {
  const std::size_t count = potential.shape(0), dim = tree.green.dim;
  const std::size_t n = tree.partition.clouds[kSources].size * tree.green.parts,
                    m = tree.partition.clouds[kTargets].size * tree.green.parts;
  const auto fits = [&](const std::optional<Array>& array, std::size_t row) {
    return !array || std::size_t(array->size()) == count * row;
  };
  require(
      fits(charges, n) && fits(dipoles, n * dim) && fits(potential, m) && fits(gradient, m * dim),
      "the arrays do not fit the tree");
  std::vector<Fields> batch;
  for (std::size_t i = 0; i < count; ++i) {
    batch.push_back({charges ? charges->data() + i * n : nullptr,
                     dipoles ? dipoles->data() + i * n * dim : nullptr,
                     potential.mutable_data() + i * m,
                     gradient ? gradient->mutable_data() + i * m * dim : nullptr});
  }
  py::gil_scoped_release release;
  Workers workers = interruptible(threads);
  const Timings t = tree.apply(batch, workers);
  return {{"operators", t.operators}, {"reorder", t.reorder}, {"moments", t.moments},
          {"upward", t.upward},       {"far", t.far},         {"downward", t.downward},
          {"evaluate", t.evaluate},   {"direct", t.direct}};
}

// `out` is (1, rows, sources or 1, targets), and the points and the dipoles are rows of
// coordinates.
void laplace_fields(int level, int dim, bool has_charges, bool has_dipoles, double,
                    const Array& sources, const Array& targets, const Array& charges,
                    const Array& dipoles, Array out, std::size_t lo, std::size_t hi) {
  const py::ssize_t coordinates = sources.shape(0), n = sources.shape(1), m = targets.shape(1);
  const py::ssize_t rows = out.shape(1), kept = out.shape(2);
  require((dim == 2 || dim == 3) && (coordinates == dim || coordinates == 2 * dim) &&
              targets.size() == coordinates * m && (!has_charges || charges.size() == n) &&
              (!has_dipoles || dipoles.size() == dim * n) && (rows == 1 || rows == 1 + dim) &&
              (kept == 1 || kept == n) && out.size() == rows * kept * m && hi <= std::size_t(m),
          "the arrays do not fit");
  const Pairs job{dim,
                  coordinates > dim,
                  rows > 1,
                  kept == 1,
                  {const_cast<double*>(sources.data()), std::size_t(n)},
                  {const_cast<double*>(targets.data()), std::size_t(m)},
                  has_charges ? charges.data() : nullptr,
                  has_dipoles ? dipoles.data() : nullptr,
                  out.mutable_data(),
                  std::size_t(kept * m),
                  lo,
                  hi};
  const Kernels& kernels = MADBNO_AT_LEVEL(kernels, level);
  py::gil_scoped_release release;
  kernels.laplace_fields(job);
}

// The pairs that are summed directly, and the translations between separated boxes.
std::pair<double, double> work(const Tree& tree) {
  double pairs = 0, translations = 0;
  for (const Level& level : tree.partition.levels) {
    const Box* box = level.boxes[kTargets].data();
    for (const Batch& batch : level.batches) {
      translations += batch.far.moves.size();
      for (std::size_t b = 0; b + 1 < batch.direct.starts.size(); ++b, ++box) {
        for (Index i = batch.direct.starts[b]; i < batch.direct.starts[b + 1]; ++i) {
          pairs +=
              double(box->count()) * (batch.direct.entries[i].end - batch.direct.entries[i].begin);
        }
      }
    }
  }
  return {pairs, translations};
}

}  // namespace
}  // namespace madbno

PYBIND11_MODULE(_fmm, module) {
  using namespace madbno;
  module.def("levels", [] {
    std::vector<std::string> names;
    for (int i = 0; i <= level_up_to(2); ++i) names.push_back(MADBNO_AT_LEVEL(kernels, i).name);
    return names;
  });
  module.def("laplace_fields", &laplace_fields, py::arg(), py::arg(), py::arg(), py::arg(),
             py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg().noconvert(),
             py::arg(), py::arg());
  py::class_<Tree>(module, "Tree")
      .def(py::init(&build))
      .def("apply", &madbno::apply, py::arg("charges"), py::arg("dipoles"),
           py::arg("potential").noconvert(), py::arg("gradient").noconvert(), py::arg("threads"))
      .def("work", &work)
      .def("width", [](const Tree& tree) { return tree.partition.levels[0].width; });
}
