"""Boundary elements against exact solutions and published values."""

import functools

import numpy as np
import pytest
import trimesh
from cases import equation, error
from solids import (
    CUBE_CAPACITANCE,
    FACES,
    SOLIDS,
    PointSource,
    block,
    bumpy,
    clear_points,
    cube,
    data_of,
    directions,
    flux_of,
    hot_face,
    throughout,
)

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.elements import _engine
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._level import Level

slow = pytest.mark.slow


def learned(k, domain, **options):
    op = mb.learn(equation(k), domain, **options)
    assert isinstance(engine_of(op), ElementEngine)
    return op


@functools.cache
def lump():
    return learned(0, mb.surface(*bumpy(400)), tol=5e-3, clearance=0.3)


@pytest.mark.parametrize("exterior", [False, True])
@pytest.mark.parametrize("alpha", [None, 0, 1.5 - 1j])
@pytest.mark.parametrize("k", [0, 1.5, -2])
def test_each_equation_and_condition_on_each_side(k, alpha, exterior):
    domain = mb.surface(*bumpy(120))
    robin = {} if alpha is None else {"boundary": alpha}
    op = learned(k, domain.exterior() if exterior else domain, robin=robin, tol=3e-3, clearance=0.2)
    u, boundary = PointSource(k, (0.1, 0, 0.1) if exterior else (2, 1, 0), exterior), op.boundary
    values, x = u(boundary.nodes), clear_points(op)
    sol = op.solve(u if alpha is None else flux_of(u, boundary) + alpha * values)
    is_free = k == 0 and alpha == 0 and not exterior
    level = is_free * values @ boundary.weights / boundary.weights.sum()
    size = np.abs(values - level).max()
    assert np.abs(sol(x) - u(x) + level).max() / size < min(op.tol, 2 * sol.error)
    assert error(sol.gradient(x), u.gradient(x)) < 10 * op.tol
    flux = flux_of(u, boundary) @ boundary.weights
    assert sol.flux("boundary") == pytest.approx(flux, abs=5 * size * op.tol)


@pytest.mark.parametrize("neumann", [(), ("boundary",)])
@pytest.mark.parametrize("k", [np.pi * 3**0.5, np.pi * 6**0.5])
def test_no_false_resonance_outside_a_cube_at_its_eigenfrequencies(k, neumann):
    op = learned(k, SOLIDS["cube"]().exterior(), neumann=neumann, tol=3e-3, clearance=0.15)
    u, x = PointSource(k, (0.4, 0.55, 0.6), radiates=True), clear_points(op)
    data, size = data_of(u, op, neumann), np.abs(u(op.boundary.nodes)).max()
    assert np.abs(op.solve(data)(x) - u(x)).max() < op.tol * size
    assert np.abs(op.plan(x)(data) - u(x)).max() < op.tol * size


def test_a_true_resonance_is_named():
    with pytest.raises(mb.IllPosedError, match="resonance"):
        learned(np.pi * 3**0.5, SOLIDS["cube"](), tol=1e-2, clearance=0.15)
    with pytest.warns(mb.AccuracyWarning, match="resonance"):
        learned(np.pi, SOLIDS["cube"](), neumann="boundary", tol=1e-2, clearance=0.15)


def test_a_cube_with_one_face_at_one():
    op = learned(0, SOLIDS["box"](), clearance=0.05)
    sol, x = op.solve(dict.fromkeys(FACES, 0) | {"top": 1}), clear_points(op)
    assert np.abs(sol(x) - hot_face(x)).max() < min(op.tol, 2 * sol.error)
    assert sol.integral() == pytest.approx(1 / 6, abs=1e-4)
    assert sol([(0.3, 0.3, 1), (0, 0.5, 0.9)]) == pytest.approx([1, 0], abs=1e-12)
    with pytest.warns(mb.AccuracyWarning, match="diverges"):
        sol.flux("top")


def test_the_capacitance_of_a_cube_by_default_with_no_clearance():
    op = learned(0, SOLIDS["cube"]().exterior())
    sol = op.solve(1)
    assert op.clearance == 0
    assert sol.flux("boundary") / (4 * np.pi) == pytest.approx(CUBE_CAPACITANCE, rel=op.tol)
    assert sol([(0.5, -1e-9, -1e-9), (0.2, 1, 1 + 1e-8)]) == pytest.approx(1, abs=op.tol)
    u, x = PointSource(0, (0.4, 0.55, 0.6)), throughout(op)
    assert error(op.solve(u)(x), u(x)) < op.tol


def test_a_bus_crossing_and_two_close_plates():
    """The values are from hp finite elements, and from a panel method, extrapolated."""
    air = block((0, 1, 0), (5, 2, 1), "a").exterior() - block((0, 3, 0), (5, 4, 1), "b")
    air = air - block((1, 0, 2), (2, 5, 3), "c") - block((3, 0, 2), (4, 5, 3), "d")
    sol = learned(0, air).solve({"a": 1, "b": 0, "c": 0, "d": 0})
    found = [sol.flux(part) for part in "abcd"]
    assert found == pytest.approx([28.052, -9.62485, -5.49485, -5.49485], rel=1e-3)

    air = block((0, 0, 0), (2, 2, 0.1), "a").exterior() - block((0, 0, 0.2), (2, 2, 0.3), "b")
    sol = learned(0, air).solve({"a": 1, "b": 0})
    assert [sol.flux("a"), sol.flux("b")] == pytest.approx([51.87, -46.41], rel=5e-4)


@slow
def test_the_added_mass_of_a_heave_plate():
    mesh = trimesh.creation.cylinder(radius=2.5, height=0.5, sections=32)
    op = learned(0, mb.surface(mesh.vertices, mesh.faces).exterior(), neumann="boundary")
    up = op.boundary.normals[:, 2]
    assert (op.solve(up).u * up) @ op.boundary.weights == pytest.approx(47.3086, rel=2e-3)


def test_a_free_body_with_a_cavity_and_a_source():
    domain = block((0, 0, 0), (1, 1, 1), "a") - block((0.4, 0.4, 0.4), (0.6, 0.6, 0.6), "b")
    op = learned(0, domain, neumann=["a", "b"], tol=3e-3, clearance=0.1)
    nodes, normals, weights = op.boundary.nodes, op.boundary.normals, op.boundary.weights
    sol, x = op.solve(2 * nodes[:, 0] * normals[:, 0], source=2), clear_points(op)
    assert error(sol(x), x[:, 0] ** 2 - nodes[:, 0] ** 2 @ weights / weights.sum()) < op.tol
    with pytest.raises(mb.IllPosedError, match="imbalance"):
        op.solve({"a": 1, "b": 0})


def test_points_closer_than_the_clearance_refine_the_operator():
    u = PointSource(0, (1.8, 0.3, 0))
    for evaluate in (lambda op, y: op.solve(u)(y), lambda op, y: op.plan(y)(u)):
        op = learned(0, lump().domain, tol=1e-3, clearance=0.3)
        nodes, normals = op.boundary.nodes[::29], op.boundary.normals[::29]
        x = np.vstack([nodes - 0.01 * normals, nodes])
        assert error(evaluate(op, x), u(x)) < op.tol


def test_a_large_batch_is_its_rows_and_each_is_checked():
    op, x = lump(), clear_points(lump(), 100)
    poles = 2.5 * directions(40)
    data, exact = (1 / np.linalg.norm(y - poles[:, None], axis=2) for y in (op.boundary.nodes, x))
    sol = op.solve(data)
    assert error(sol(x), exact) < op.tol
    assert error(sol(x)[7], op.solve(data[7])(x)) < op.tol / 10
    flux = (
        flux_of(PointSource(0, poles[7]), op.boundary)
        * exact[7, 0]
        / PointSource(0, poles[7])(x[:1])
    )
    assert error(sol.dudn[7], flux) < 3 * op.tol
    assert error(sol(x)[7], exact[7]) < 2 * sol.error[7] < 2 * op.tol
    data[11] = op.boundary.nodes[:, 0] > 0.1
    with pytest.warns(mb.AccuracyWarning, match="1 of 40 solutions"):
        op.plan(x)(data)


@pytest.mark.parametrize("k", [0, 1.0])
def test_a_module_and_its_gradient(k):
    torch = pytest.importorskip("torch")
    op = learned(k, mb.surface(*bumpy(60)), tol=1e-2, clearance=0.3)
    plan = op.plan(np.vstack([clear_points(op, 30), op.boundary.nodes[:2]]))
    data = torch.tensor(np.cos(op.boundary.nodes.T), requires_grad=True)
    u = mb.nn.Field(plan, check=False)(data)
    # The plan takes an offset off each row, and the linear map their mean.
    assert error(u.detach().numpy(), plan(data.detach().numpy())) < (1e-10 if k else op.tol / 100)
    u.sum().backward()
    assert (data.grad * data).sum().item() == pytest.approx(u.sum().item())


def test_pictures_and_exports(tmp_path):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    sol = lump().solve(lambda x: x[:, 0])
    image = sol.plot(figure.add_subplot(), plane=("z", 0)).images[0]
    values, (left, right, _, _) = image.get_array(), image.get_extent()
    assert np.abs(values - np.linspace(left, right, values.shape[1])).max() < 0.03
    sol.export(tmp_path / "u.vtu")
    mesh = pytest.importorskip("meshio").read(tmp_path / "u.vtu")
    assert np.abs(mesh.point_data["u"].ravel() - mesh.points[:, 0]).max() < 0.03


@pytest.mark.parametrize(("k", "neumann", "exterior"), [(0, True, False), (3, False, True)])
def test_it_iterates_if_the_factors_do_not_fit(monkeypatch, tmp_path, k, neumann, exterior):
    monkeypatch.setattr(Level, "_factored", lambda *_: None)
    domain, parts = mb.surface(*bumpy(150)), ["boundary"] * neumann
    op = learned(
        k, domain.exterior() if exterior else domain, neumann=parts, tol=5e-3, clearance=0.2
    )
    assert not engine_of(op).learner.level.is_factored
    u, x = PointSource(k, (0.1, 0, 0.1) if exterior else (2, 1, 0), exterior), clear_points(op)
    values = u(op.boundary.nodes)
    level = neumann * values @ op.boundary.weights / op.boundary.weights.sum()
    op.save(tmp_path / "op")
    sol = mb.load(tmp_path / "op").solve(data_of(u, op, parts))
    assert np.abs(sol(x) - u(x) + level).max() < op.tol * np.abs(values - level).max()


def test_what_fits_in_no_way_is_refused_with_a_tol_that_does(monkeypatch):
    monkeypatch.setattr(_engine, "available_bytes", lambda: 2e8)
    domain = mb.surface(*bumpy(2000))
    with pytest.raises(MemoryError, match=r"needs about .* GB .* tol = \S+ can be had") as refusal:
        mb.learn(equation(40), domain, tol=1e-4)
    tol = float(str(refusal.value).split("tol = ")[2].split()[0])
    assert 1e-4 < tol <= 1e-2


def test_the_clearance_is_checked_shown_and_saved_on_any_domain(tmp_path):
    op = mb.learn(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-3, clearance=0.25)
    op.save(tmp_path / "op")
    assert op.clearance == mb.load(tmp_path / "op").clearance == 0.25
    assert "clearance=0.25" in repr(op)
    assert "clearance" not in repr(mb.learn(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-3))
    for bad in (-1, np.nan, np.inf, 1j, [1, 2], "wide", True):
        with pytest.raises((ValueError, TypeError), match="clearance"):
            mb.learn(mb.Laplace(), mb.surface(*cube()), clearance=bad)
