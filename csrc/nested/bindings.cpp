// The module madbno.linalg._interpolation. It trusts the indices that _nested.py makes.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <memory>

#include "../level.hpp"
#include "hot.hpp"

namespace py = pybind11;

namespace madbno::nested {
namespace {

template <class T>
using Array = py::array_t<T, py::array::c_style>;

// Up to so many numbers of a batch go one by one.
constexpr Int kFew = 4;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

const Kernels<double>& kernels_of(const Level& level, double) { return level.doubles; }
const Kernels<float>& kernels_of(const Level& level, float) { return level.floats; }

// `top` and `out` are (rows, numbers, parts), and `offsets` (rows, parts). A slot has so many
// `bytes` for all its lanes.
template <class T>
void interpolate(const Array<Int>& steps, Int stored, const Array<Slot>& skeletons,
                 const Array<Slot>& slots, const Array<Slot>& late, const Array<T>& matrices,
                 const Array<T>& top, const Array<T>& offsets, Array<T> out, T uncovered, bool adds,
                 Int bytes, int cap) {
  require(top.ndim() == 3 && out.ndim() == 3 && top.shape(0) == out.shape(0) &&
              top.shape(2) == out.shape(2) && out.shape(1) == slots.size() &&
              offsets.size() == out.shape(0) * out.shape(2) &&
              (out.shape(2) == 1 || out.shape(2) == 2) && bytes > 0 && bytes % 128 == 0,
          "the arrays do not fit the interpolation");
  const Tree<T> tree{reinterpret_cast<const Step*>(steps.data()),
                     steps.shape(0),
                     stored,
                     top.shape(1),
                     slots.size(),
                     skeletons.data(),
                     matrices.data(),
                     slots.data(),
                     late.data()};
  const Batch<T> batch{
      top.data(), offsets.data(), out.mutable_data(), out.shape(0), out.shape(2), uncovered, adds};
  const Kernels<T>& kernels = kernels_of(MADBNO_AT_LEVEL(level, cap), T());
  py::gil_scoped_release release;
  const Int columns = batch.rows * batch.parts, line = 128 / sizeof(T);
  const bool is_narrow = columns <= kFew;
  Int held = 1 + tree.top, rank = 0;
  for (Int i = 0; i < (is_narrow ? tree.count : stored); ++i) {
    held += tree.steps[i].rest, rank = std::max(rank, tree.steps[i].rank);
  }
  const Int width = std::min<Int>(bytes / sizeof(T), (columns + line - 1) / line * line);
  const Int needed =
      is_narrow ? columns * (held + kSlack) + rank + kSlack : (held + kTile + 1) * width;
  const std::unique_ptr<T[]> space(new T[needed + line]);
  void* start = space.get();
  std::size_t room = (needed + line) * sizeof(T);
  T* scratch = static_cast<T*>(std::align(64, needed * sizeof(T), start, room));
  is_narrow ? kernels.narrow(tree, batch, scratch) : kernels.wide(tree, batch, width, scratch);
}

template <class T>
void define(py::module_& module) {
  module.def("interpolate", &interpolate<T>, py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
             py::arg().noconvert(), py::arg().noconvert(), py::arg().noconvert(),
             py::arg().noconvert(), py::arg(), py::arg(), py::arg(), py::arg());
}

}  // namespace
}  // namespace madbno::nested

PYBIND11_MODULE(_interpolation, module) {
  module.attr("SLACK") = madbno::nested::kSlack;
  madbno::nested::define<double>(module);
  madbno::nested::define<float>(module);
}
