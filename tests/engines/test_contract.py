"""What every engine owes its users. A new engine gets a line in `OPERATORS`."""

import functools
import pickle

import numpy as np
import pytest
import torch
from cases import SHAPES, error
from solids import cube

import madbno as mb
from madbno.api._operator import engine_of
from madbno.api._plan import map_of
from madbno.engines._base import Engine
from madbno.engines._image_engine import ImageEngine
from madbno.engines._periodic import PeriodicEngine
from madbno.engines._total import TotalEngine
from madbno.engines.mfs.kelvin._engine import KelvinEngine
from madbno.engines.paper._uniform import UniformEngine
from madbno.engines.spheres._engine import SphereEngine


def box_with_a_lid():
    vertices, triangles = cube((-0.2, -0.1, -0.6), 1.1)
    is_lid = (vertices[triangles, 2] > 0).all(axis=1)
    return mb.surface(vertices, triangles, np.where(is_lid, "lid", "walls").tolist())


OPERATORS = {
    "mfs in 2D": lambda: mb.learn(mb.Laplace(), SHAPES["square"](), neumann="top", tol=1e-5),
    "slits": lambda: mb.learn(
        mb.Laplace(),
        SHAPES["square"]() - mb.slit([(0.2, 0.7), (0.7, 0.8)], "a"),
        neumann="a",
        tol=1e-4,
    ),
    "mfs in 3D": lambda: mb.learn(mb.Laplace(), mb.sphere((0, 0, 0), 1), tol=1e-4),
    "elements": lambda: mb.learn(
        mb.Laplace(), box_with_a_lid(), neumann="lid", tol=5e-3, clearance=1e-4
    ),
    "paper on panels": lambda: mb.learn(
        mb.Laplace(), mb.disk((0, 0), 1), sampler=mb.RandomSources(2000), tol=1e-2
    ),
    "paper on uniform nodes": lambda: mb.learn(
        mb.Laplace(), mb.disk((0, 0), 1), nodes=200, tol=1e-2
    ),
}


@functools.cache
def learned(name):
    return OPERATORS[name]()


@pytest.fixture(params=OPERATORS)
def op(request):
    return learned(request.param)


class Case:
    """The batch u = (x² − y², x + 2 + iy) + c y², for which Δu = 2c, at four points."""

    def __init__(self, op, c=0.0):
        self.c = c
        self.source = 2 * c if c else None
        self.points = np.array([[0.3, 0.4, 0.1], [0.6, 0.2, 0], [0.5, 0.5, -0.2], [9, 9, 9]])
        self.points = self.points[:, : op.domain.dim]
        boundary = op.boundary
        self.on_nodes = self.u(boundary.nodes)
        self.dudn = (self.gradient(boundary.nodes) * boundary.normals).sum(axis=2)
        is_flux = op._engine.conditions.rows.has_slope
        self.data = np.where(is_flux, self.dudn, self.on_nodes)
        self.unknown = np.where(is_flux, self.on_nodes, self.dudn)

    def u(self, points):
        x, y = points.T[:2]
        return np.array([x * x - y * y, x + 2 + 1j * y]) + self.c * y * y

    def gradient(self, points):
        x, y = points.T[:2]
        found = np.zeros((2, *points.shape), complex)
        found[..., 0] = [2 * x, 1 + 0 * x]
        found[..., 1] = np.array([-2 * y, 1j + 0 * y]) + 2 * self.c * y
        return found


def test_each_kind_of_engine_is_listed():
    kinds = {type(engine_of(learned(name))) for name in OPERATORS}

    def leaves(kind):
        return set().union(*map(leaves, kind.__subclasses__())) or {kind}

    # Three stand around the others. The rest are those of tests/materials and tests/vectors.
    others = {TotalEngine, ImageEngine, PeriodicEngine, SphereEngine, *leaves(KelvinEngine)}
    assert kinds | others == leaves(Engine)
    for public in (mb.Domain, mb.Boundary, mb.Operator, mb.Solution, mb.Plan):
        assert public.__subclasses__() == []


@pytest.mark.parametrize("c", [0, 0.5])
def test_a_solution_meets_its_tolerance_and_knows_it(op, c):
    case = Case(op, c)
    sol = op.solve(case.data, case.source)
    found, gradient = sol(case.points), sol.gradient(case.points)
    assert np.isnan(found[:, -1]).all()
    assert np.isnan(gradient[:, -1]).all()
    assert sol.error.shape == (2,)
    assert error(found[:, :-1], case.u(case.points[:-1])) < 3 * sol.error.max() < 3 * op.tol
    assert error(gradient[:, :-1], case.gradient(case.points[:-1])) < 10 * op.tol
    assert error(sol.u, case.on_nodes) < op.tol
    assert error(sol.dudn, case.dudn) < 100 * op.tol
    total = sum(map(sol.flux, op.domain.parts))
    assert total == pytest.approx(np.full(2, 2 * c * op.domain.measure), abs=10 * op.tol)
    assert error(sol.integral(), case.u(op.source_nodes) @ op.source_weights) < 10 * op.tol


def test_one_solution_of_a_batch_is_that_row(op):
    case = Case(op)
    field = op.solve(case.data, np.outer([0.1, 0], np.ones(len(op.source_nodes))))._field
    # Boundary elements refine between the calls, so they agree only to their tolerance.
    slack = op.tol if op.clearance else 0.0
    for row in range(2):
        one = field.only(row)
        np.testing.assert_allclose(
            one.values(case.points), field.values(case.points)[[row]], atol=1e-9 + slack
        )
        np.testing.assert_allclose(
            one.trace(True), field.trace(True)[[row]], atol=1e-7 + 100 * slack
        )
        np.testing.assert_allclose(one.integral(), field.integral()[[row]], atol=1e-9 + slack)


def test_the_boundary_map_in_all_its_forms(op):
    case = Case(op)
    linear = op._engine.boundary_map()
    assert error(op(case.data), case.unknown) < 100 * op.tol
    assert error(case.data @ op.matrix.T, linear.apply(case.data)) < 1e-7
    # The call is checked, and may refine; the map is fixed.
    assert error(linear.apply(case.data), op(case.data)) < 10 * op.tol
    assert error(linear.adjoint(case.data), case.data @ op.matrix.conj()) < 1e-7


@pytest.mark.parametrize("c", [0, 0.5])
def test_a_plan_gives_what_a_solution_does(op, c):
    case = Case(op, c)
    sol, plan = op.solve(case.data, case.source), op.plan(case.points, gradient=True)
    out = np.zeros((4, 2), complex).T, np.zeros((2, 4, op.domain.dim), complex)
    u, gradient = plan(case.data, case.source, out=out)
    assert u is out[0]
    np.testing.assert_allclose(u, sol(case.points), atol=op.tol)
    np.testing.assert_allclose(gradient, sol.gradient(case.points), atol=10 * op.tol)
    assert plan(case.data[:0])[1].shape == (0, 4, op.domain.dim)
    assert plan.nbytes > 0


def test_a_plan_as_a_linear_map(op):
    case = Case(op)
    plan = op.plan(case.points, gradient=True)
    linear = map_of(plan).linear_map(with_source=False)
    u, gradient = plan(case.data)
    found = linear.apply(case.data)
    # The plan takes an offset off each row, and the linear map their mean.
    np.testing.assert_allclose(
        found, np.nan_to_num(np.hstack([u, gradient.reshape(2, -1)])), atol=op.tol / 100
    )
    assert np.vdot(linear.adjoint(found), case.data) == pytest.approx(np.vdot(found, found))


def test_data_that_are_not_resolved_get_a_warning_on_every_path(op):
    noise = np.random.default_rng(0).normal(size=len(op.boundary))
    for call in (op, op.solve, op.plan(Case(op).points)):
        with pytest.warns(mb.AccuracyWarning, match="above tol"):
            call(noise)


@pytest.mark.parametrize("name", OPERATORS)
def test_tensors_stay_on_their_device_but_for_rows_that_may_miss(name, device, to_the_host):
    op = OPERATORS[name]() if name == "elements" else learned(name)  # Other tests refine it.
    case = Case(op)
    plan = op.plan(case.points, gradient=True)
    data = np.repeat(case.data, 20, axis=0) * np.geomspace(1e-30, 1e30, 40)[:, None]
    for call in (plan, op):
        call(data)  # Boundary elements refine now.
    exact, there = (*plan(data), op(data)), torch.tensor(data, device=device)
    for check in (True, False):
        for found, wanted in zip(
            (*plan(there, check=check), op(there, check=check)), exact, strict=True
        ):
            assert (found.device.type, found.shape) == (device, wanted.shape)
            assert np.array_equal(found.isnan().cpu().numpy(), np.isnan(wanted))
            rows = zip(np.nan_to_num(found.cpu().numpy()), np.nan_to_num(wanted), strict=True)
            assert max(error(*row) for row in rows) < op.tol * (10 if op.clearance else 0.2)
    assert to_the_host == ([40, 40] if isinstance(engine_of(op), UniformEngine) else [])

    there[17] = torch.tensor(np.random.default_rng(0).normal(size=len(op.boundary)))
    for call in (plan, op):
        to_the_host.clear()
        with pytest.warns(mb.AccuracyWarning, match="1 of 40 solutions have .* above tol"):
            call(there)
        assert to_the_host == [40 if isinstance(engine_of(op), UniformEngine) else 1]


def test_a_solution_pickles_without_its_function(op):
    sol, x = op.solve(lambda x: x[:, 0]), op.boundary.nodes[:3] - 0.1 * op.boundary.normals[:3]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(sol))(x), sol(x), atol=op.tol)


def test_an_operator_survives_a_file_and_a_pickle(op, tmp_path):
    case = Case(op)
    op.save(tmp_path / "op")
    for again in (mb.load(tmp_path / "op"), pickle.loads(pickle.dumps(op))):
        assert repr(again) == repr(op)
        np.testing.assert_allclose(
            again.solve(case.data)(case.points), op.solve(case.data)(case.points), atol=1e-10
        )
