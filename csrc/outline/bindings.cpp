// The module madbno.geometry._2d._native. It checks only what memory safety needs.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include "locator.hpp"

namespace py = pybind11;

namespace madbno {
namespace {

constexpr int kPlain = py::array::c_style | py::array::forcecast;
using Array = py::array_t<double, kPlain>;
using Indices = py::array_t<std::int64_t, kPlain>;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The rows of an array, as structures of doubles.
template <class Row>
const Row* rows_of(const Array& array, py::ssize_t count) {
  require(std::size_t(array.nbytes()) == count * sizeof(Row), "an array has the wrong shape");
  return reinterpret_cast<const Row*>(array.data());
}

Series series_of(const Array& array, py::ssize_t pieces) {
  require(array.ndim() == 3 && array.shape(1), "a series must be (pieces, terms, 2)");
  return {rows_of<Point>(array, pieces * array.shape(1)), array.shape(1)};
}

// f(i) for each of so many rows, without the GIL.
template <class Row, class F>
py::array each(py::ssize_t count, F f) {
  constexpr bool is_point = std::is_same_v<Row, Point>;
  using Entry = std::conditional_t<is_point, double, Row>;
  py::array_t<Entry> found =
      is_point ? py::array_t<Entry>({count, py::ssize_t(2)}) : py::array_t<Entry>(count);
  Row* out = reinterpret_cast<Row*>(found.mutable_data());
  {
    py::gil_scoped_release release;
    for (py::ssize_t i = 0; i < count; ++i) out[i] = f(i);
  }
  return std::move(found);
}

// With `chords`, the offsets of the places from their corners; and otherwise the velocities there.
py::array at_places(const Array& series, const Array& derivative, const Indices& first,
                    const Array& lo, const Array& hi, const Array& chords, const Indices& edges,
                    const Array& parameters, bool is_velocity) {
  const py::ssize_t pieces = lo.size(), count = first.size() - 1;
  require(count > 0 && first.data()[count] == pieces, "the edges do not fit the pieces");
  const Curves curves{series_of(series, pieces), series_of(derivative, pieces), first.data(),
                      lo.data(), rows_of<double>(hi, pieces)};
  const Point* chord = rows_of<Point>(chords, count);
  const std::int64_t* edge = edges.data();
  const double* t = rows_of<double>(parameters, edges.size());
  return each<Point>(edges.size(), [&](py::ssize_t i) {
    require(0 <= edge[i] && edge[i] < count, "there is no such edge");
    return is_velocity ? curves.velocity(edge[i], t[i])
                       : curves.offset(edge[i], t[i], chord[edge[i]]);
  });
}

Locator locator_of(const Array& boxes, const Array& chords, const Array& series,
                   const Array& derivative) {
  const py::ssize_t pieces = series.shape(0);
  return {rows_of<Bounds>(boxes, boxes.shape(0)), boxes.shape(0) / 2,
          rows_of<Chord>(chords, chords.shape(0)), series_of(series, pieces),
          series_of(derivative, pieces)};
}

py::array contains(const Array& boxes, const Array& chords, const Array& series,
                   const Array& derivative, const Array& points, double slack, bool is_far_inside) {
  const Locator locator = locator_of(boxes, chords, series, derivative);
  const Point* z = rows_of<Point>(points, points.shape(0));
  return each<bool>(points.shape(0),
                    [&](py::ssize_t i) { return locator.contains(z[i], slack, is_far_inside); });
}

py::array nearest(const Array& boxes, const Array& chords, const Array& series,
                  const Array& derivative, const Array& points) {
  const Locator locator = locator_of(boxes, chords, series, derivative);
  const Point* z = rows_of<Point>(points, points.shape(0));
  return each<Point>(points.shape(0), [&](py::ssize_t i) {
    Point found = locator.chords->start;  // From so far that the squares overflow, any is nearest.
    locator.nearest(z[i], std::numeric_limits<double>::infinity(), found);
    return found;
  });
}

py::array clearance(const Array& boxes, const Array& chords, const Array& series,
                    const Array& derivative, const Array& points, const Array& normals,
                    const Array& limits, double extent) {
  const Locator locator = locator_of(boxes, chords, series, derivative);
  const py::ssize_t count = limits.size();
  const Point *x = rows_of<Point>(points, count), *normal = rows_of<Point>(normals, count);
  const double* limit = limits.data();
  return each<double>(
      count, [&](py::ssize_t i) { return locator.clearance(x[i], normal[i], limit[i], extent); });
}

}  // namespace
}  // namespace madbno

PYBIND11_MODULE(_native, module) {
  module.def("at_places", &madbno::at_places);
  module.def("contains", &madbno::contains);
  module.def("nearest", &madbno::nearest);
  module.def("clearance", &madbno::clearance);
}
