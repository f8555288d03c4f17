// The module madbno.potentials._3d._native. Only what memory safety needs is checked here.
#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "../named.hpp"
#include "at_points.hpp"
#include "blocks.hpp"
#include "radial_matrix.hpp"

namespace py = pybind11;

namespace madbno::elements {
namespace {

using Array = py::array_t<double, py::array::c_style>;
using Indices = py::array_t<Int, py::array::c_style>;
using Columns = py::array_t<std::int32_t, py::array::c_style>;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

void require_within(const Indices& index, Int least, Int end) {
  const auto is_valid = [&](Int i) { return least <= i && i < end; };
  require(std::all_of(index.data(), index.data() + index.size(), is_valid),
          "an index is out of range");
}

void require_panels(const Layers& layers, Int lo, Int hi) {
  require(0 <= lo && lo <= hi && hi <= Int(layers.panels.size()), "there is no such panel");
}

// The caller has asked the tree which levels this processor runs.
const Kernels& kernels_of(const std::string& level) {
#ifdef MADBNO_X86
  if (level == "avx2") return avx2::kernels;
  if (level == "avx512") return avx512::kernels;
#endif
  require(level == "baseline", "there is no such instruction level");
  return baseline::kernels;
}

std::unique_ptr<Tables> tables_of(const Array& basis, const Array& slopes,
                                  const std::vector<std::pair<Array, Array>>& rules) {
  require(basis.size() == kModes * kModes && slopes.size() == 2 * basis.size(),
          "the tables have the wrong degree");
  auto tables = std::make_unique<Tables>();
  std::copy_n(basis.data(), basis.size(), &tables->basis[0][0]);
  std::copy_n(slopes.data(), slopes.size(), &tables->slopes[0][0][0]);
  for (const auto& [local, weights] : rules) {
    require(weights.size() && weights.size() <= kNodes && local.size() == 2 * weights.size(),
            "a rule has the wrong size");
    tables->add_rule(local.data(), weights.data(), weights.size());
  }
  return tables;
}

std::unique_ptr<Layers> layers_of(const Tables& tables, const std::string& equation,
                                  std::complex<double> k, const std::string& level,
                                  const Array& corners, const Indices& shapes, const Array& terms,
                                  const Indices& orders, const Array& bends) {
  const Int count = corners.size() / 9;
  require(count && count < 1 << 30 && shapes.size() == 4 * count, "each panel needs a shape");
  require(terms.size() == 6 * kModes * bends.size() && orders.size() == 2 * bends.size(),
          "each bulge needs two sets of terms");
  require_within(orders, 1, kDegree + 1);
  std::vector<Bulge> bulges(bends.size());
  for (std::size_t i = 0; i < bulges.size(); ++i) {
    std::copy_n(terms.data() + 6 * kModes * i, 6 * kModes, &bulges[i].terms[0][0][0]);
    std::copy_n(orders.data() + 2 * i, 2, bulges[i].order), bulges[i].bend = bends.data()[i];
  }
  for (const Int* row = shapes.data(); row < shapes.data() + 4 * count; row += 4) {
    require(0 < row[0] && row[0] <= kDegree && modes_up_to(row[0] - 1) <= row[1] &&
                row[1] <= modes_up_to(row[0]) && std::size_t(row[2]) < tables.rules.size() &&
                row[3] < bends.size(),
            "a panel has no such degree or rule");
  }
  return std::make_unique<Layers>(green_named(equation, 3, k, 0), kernels_of(level), tables,
                                  corners.data(), shapes.data(), count, std::move(bulges));
}

std::vector<double> normals_of(const Layers& layers) {
  std::vector<double> found;
  for (const Panel& p : layers.panels) {
    const Rule rule = layers.rule(p);
    for (int k = 0; k < 3 * rule.count; ++k)
      found.push_back(rule.frames[k / 3 * rule.step + 6 + k % 3]);
  }
  return found;
}

// Between rows of modes and of weights at the nodes, for q, u or curl u: a `kind` of 0, 1 or 2.
void at_nodes(const Layers& layers, int kind, Array modes, Array values, bool transposed, Int lo,
              Int hi) {
  const Int nodes = layers.nodes.size() / 3, batch = modes.size() / layers.modes,
            width = kind == 2 ? 3 * nodes : nodes;
  require(0 <= kind && kind <= 2 && values.size() == batch * width, "the batches differ");
  require_panels(layers, lo, hi);
  double *all_modes = modes.mutable_data(), *all_values = values.mutable_data();
  py::gil_scoped_release release;
  for (Int row = 0; row < batch; ++row) {
    for (Int i = lo; i < hi; ++i) {
      const Panel& p = layers.panels[i];
      double *own = all_modes + row * layers.modes + p.first_of(kind > 0),
             *at = all_values + row * width + p.first_node;
      if (kind < 2) {
        transposed ? layers.test(p, kind, at, own) : layers.weigh(p, kind, own, at);
      } else {
        transposed ? layers.test_curl(p, at, nodes, own) : layers.weigh_curl(p, own, at, nodes);
      }
    }
  }
}

struct OwnNear {
  OwnNear(const Layers& own, const Array& reach, const Indices& roles, double accuracy)
      : layers(own), field(own, checked(own, reach), checked(own, roles), accuracy) {}

  template <class T>
  static const T* checked(const Layers& own, const py::array_t<T, py::array::c_style>& array) {
    require(array.size() == Int(own.panels.size()), "each panel needs one number");
    return array.data();
  }

  void reuse(const OwnNear& other, const Indices& same) {
    require_within(same, -1, other.layers.panels.size());
    field.reuse(other.field, checked(layers, same));
  }

  void integrate(Int lo, Int hi) {
    require_panels(layers, lo, hi);
    py::gil_scoped_release release;
    field.integrate(lo, hi);
  }

  void add_product(int part, int kinds, const Array& in, Array out, Int lo, Int hi) const {
    require(in.size() == out.size() && 0 <= part && part < layers.near_parts, "the batches differ");
    require_panels(layers, lo, hi);
    double* result = out.mutable_data();
    py::gil_scoped_release release;
    field.add_product(part, kinds, in.data(), result, in.size() / layers.modes, lo, hi);
  }

  const Layers& layers;
  NearField field;
};

struct OwnPoints {
  OwnPoints(const Layers& own, const Array& reach, const Array& points, bool gradient)
      : layers(own),
        x(points),
        near(own, OwnNear::checked(own, reach), x.data(), x.size() / 3, gradient) {}

  void fill(double accuracy, Columns columns, Array entries, Int lo, Int hi) const {
    require(columns.size() == near.starts.back() &&
                entries.size() == layers.near_parts * columns.size(),
            "the arrays do not fit the points");
    require_panels(layers, lo, hi);
    std::int32_t* index = columns.mutable_data();
    double* result = entries.mutable_data();
    py::gil_scoped_release release;
    near.fill(lo, hi, accuracy, index, result);
  }

  const Layers& layers;
  const Array x;
  const NearPoints near;
};

class OwnFunctions {
 public:
  OwnFunctions(const Layers& layers, const Indices& starts, const Indices& modes,
               const Array& weights)
      : layers_(layers), starts_(starts), modes_(modes), weights_(weights) {
    require_within(modes, 0, layers.modes), require_within(starts, 0, modes.size() + 1);
    require(starts.size() && weights.size() == modes.size(), "each mode needs a weight");
    for (std::size_t i = 0; i < layers.panels.size(); ++i) {
      panel_of_mode_.insert(panel_of_mode_.end(),
                            layers.panels[i].modes[0] + layers.panels[i].modes[1], i);
    }
  }

  void add_block(const OwnNear& near, const Indices& rows, const Indices& columns,
                 std::complex<double> factor, bool is_complex, bool only_near, Array out) const {
    require(
        &near.layers == &layers_ && out.size() == (1 + is_complex) * rows.size() * columns.size(),
        "the result has the wrong shape");
    const Chosen left = chosen(rows), right = chosen(columns);
    double* result = out.mutable_data();
    py::gil_scoped_release release;
    elements::add_block(layers_, near.field, functions(), left, right, factor, is_complex,
                        only_near, result);
  }

  void at_points(const Indices& rows, const Array& x, int axis, Array out) const {
    require(axis < 3 && out.size() == layers_.green.parts * rows.size() * (x.size() / 3),
            "the result has the wrong shape");
    const Chosen own = chosen(rows);
    double* result = out.mutable_data();
    py::gil_scoped_release release;
    plain_at_points(layers_, functions(), own, x.data(), x.size() / 3, axis, result);
  }

 private:
  Functions functions() const {
    return {starts_.data(), modes_.data(), weights_.data(), panel_of_mode_.data()};
  }
  Chosen chosen(const Indices& index) const {
    require_within(index, 0, starts_.size() - 1);
    return {index.data(), index.size()};
  }

  const Layers& layers_;
  const Indices starts_, modes_;
  const Array weights_;
  std::vector<std::int32_t> panel_of_mode_;
};

std::unique_ptr<RadialMatrix> radial_matrix(const std::string& equation, std::complex<double> k,
                                            const std::string& level, const Array& points,
                                            bool is_slope, bool is_single) {
  require(points.size() >= 3 && points.size() < 1 << 30, "there must be from 1 to 2^28 points");
  return std::make_unique<RadialMatrix>(green_named(equation, 3, k, 0), kernels_of(level),
                                        points.data(), points.size() / 3, is_slope, is_single);
}

void fill_blocks(RadialMatrix& matrix, double tol, Int lo, Int hi) {
  require(0 <= lo && lo <= hi && hi <= matrix.blocks(), "there is no such block");
  py::gil_scoped_release release;
  matrix.fill(lo, hi, tol);
}

void multiply_blocks(const RadialMatrix& matrix, const Array& in, Array out, Int lo, Int hi) {
  require(0 <= lo && lo <= hi && hi <= matrix.blocks(), "there is no such block");
  require(in.size() == out.size(), "the batches differ");
  double* result = out.mutable_data();
  py::gil_scoped_release release;
  matrix.add_product(in.data(), result, in.size() / matrix.length / matrix.green.parts, lo, hi);
}

// A sparse matrix by its rows, and its number of functions.
using Rows = std::tuple<Indices, Indices, Array, Int>;

Spread spread_of(const RadialMatrix& matrix, const Rows& rows, int components) {
  const auto& [starts, columns, weights, functions] = rows;
  require(starts.size() == *std::max_element(matrix.order.begin(), matrix.order.end()) + 2 &&
              weights.size() == columns.size(),
          "each point needs a row");
  require_within(starts, 0, columns.size() + 1), require_within(columns, 0, functions * components);
  return {starts.data(), columns.data(), weights.data(), functions, components};
}

void project_blocks(const RadialMatrix& matrix, const Rows& left, const Rows& right,
                    const std::vector<std::complex<double>>& factors, Array out, Int lo, Int hi) {
  require(0 <= lo && lo <= hi && hi <= matrix.blocks(), "there is no such block");
  const Spread first = spread_of(matrix, left, factors.size()),
               second = spread_of(matrix, right, factors.size());
  require(out.size() == matrix.green.parts * first.functions * second.functions,
          "the result has the wrong shape");
  double* result = out.mutable_data();
  py::gil_scoped_release release;
  matrix.add_projected(first, second, factors.data(), result, lo, hi);
}

template <class T>
py::array_t<T> copy_of(const std::vector<T>& values) {
  return py::array_t<T>(values.size(), values.data());
}

}  // namespace
}  // namespace madbno::elements

PYBIND11_MODULE(_native, module) {
  using namespace madbno::elements;
  using py::arg;
  const auto written = [](const char* name) { return arg(name).noconvert(); };
  const py::keep_alive<1, 2> holds_first;
  py::class_<Tables>(module, "Tables").def(py::init(&tables_of));
  py::class_<Layers>(module, "Layers")
      .def(py::init(&layers_of), holds_first)
      .def("normals", [](const Layers& layers) { return copy_of(normals_of(layers)); })
      .def("nodes", [](const Layers& layers) { return copy_of(layers.nodes); })
      .def("at_nodes", &at_nodes, arg("kind"), written("modes"), written("values"),
           arg("transposed"), arg("lo"), arg("hi"));
  py::class_<OwnNear>(module, "NearField")
      .def(py::init<const Layers&, const Array&, const Indices&, double>(), holds_first)
      .def("reuse", &OwnNear::reuse)
      .def("integrate", &OwnNear::integrate)
      .def("add_product", &OwnNear::add_product, arg("part"), arg("kinds"), arg("given"),
           written("out"), arg("lo"), arg("hi"))
      .def("nbytes", [](const OwnNear& near) { return near.field.bytes(); });
  py::class_<OwnPoints>(module, "NearPoints")
      .def(py::init<const Layers&, const Array&, const Array&, bool>(), holds_first)
      .def("starts", [](const OwnPoints& points) { return copy_of(points.near.starts); })
      .def("shifts", [](const OwnPoints& points) { return copy_of(points.near.shifts); })
      .def("fill", &OwnPoints::fill, arg("accuracy"), written("columns"), written("entries"),
           arg("lo"), arg("hi"));
  py::class_<RadialMatrix>(module, "RadialMatrix")
      .def(py::init(&radial_matrix))
      .def("blocks", &RadialMatrix::blocks)
      .def("nbytes", &RadialMatrix::bytes)
      .def("order", [](const RadialMatrix& matrix) { return copy_of(matrix.order); })
      .def("fill", &fill_blocks)
      .def("add_product", &multiply_blocks, arg("given"), written("out"), arg("lo"), arg("hi"))
      .def("add_projected", &project_blocks, arg("left"), arg("right"), arg("factors"),
           written("out"), arg("lo"), arg("hi"));
  py::class_<OwnFunctions>(module, "Functions")
      .def(py::init<const Layers&, const Indices&, const Indices&, const Array&>(), holds_first)
      .def("add_block", &OwnFunctions::add_block, arg("near"), arg("rows"), arg("columns"),
           arg("factor"), arg("is_complex"), arg("only_near"), written("out"))
      .def("at_points", &OwnFunctions::at_points, arg("rows"), arg("x"), arg("axis"),
           written("out"));
}
