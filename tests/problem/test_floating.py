"""Floating conductors, against exact solutions and the superposition of Dirichlet solves."""

import pickle

import numpy as np
import pytest
from cases import angles, circle, cover, equation, error
from solids import CUBE_CAPACITANCE, cube, directions

import madbno as mb

PLATE = mb.rectangle((0, 0), (2, 1)) - [
    mb.disk((0.6, 0.4), 0.2, "a"),
    mb.rectangle((1.2, 0.4), (1.5, 0.7), name="b"),
]
OTHERS = {"left": 1, "right": lambda x: x[:, 1], "top": 0.5, "bottom": 0}


def superposed(op, others, fluxes, source=None):
    """The solution of an operator on which the parts of `fluxes` are Dirichlet, and their u."""
    zeros = dict.fromkeys(op.domain.parts, 0)
    units = [op.solve(zeros | {part: 1}) for part in fluxes]
    rest = op.solve(zeros | others, source)
    matrix = [[unit.flux(part) for unit in units] for part in fluxes]
    constants = np.linalg.solve(matrix, [q - rest.flux(part) for part, q in fluxes.items()])
    return op.solve(others | dict(zip(fluxes, constants, strict=True)), source), constants


@pytest.mark.parametrize(("k", "alpha"), [(0, 0), (2, 1j), (-3, 2)])
def test_two_conductors_in_a_plate(k, alpha, tmp_path):
    options = {"neumann": "bottom", "robin": {"top": alpha}, "tol": 1e-7}
    held = mb.learn(equation(k), PLATE, **options)
    op = mb.learn(equation(k), PLATE, floating=["a", "b"], **options)
    op.save(tmp_path / "op")
    x, fluxes = cover(op, 12)[::5], {"a": 0.7, "b": 0}
    plan = op.plan(x)
    for source in (None, [mb.PointSources([0.95, 0.7], 0.1), *[3] * (k == 0)]):
        exact, constants = superposed(held, OTHERS, fluxes, source)
        sol = op.solve(OTHERS | fluxes, source)
        assert error(sol(x), exact(x)) < 1e-7
        assert error(plan(OTHERS | fluxes, source), exact(x)) < 1e-7
        assert abs(sol.u[op.boundary.mask("b")] - constants[1]).max() < 1e-7
        assert sol.flux("a") == 0.7
        assert sol.dudn @ (op.boundary.weights * op.boundary.mask("a")) == pytest.approx(0.7, 1e-5)
    for copy in (mb.load(tmp_path / "op"), pickle.loads(pickle.dumps(op))):
        assert error(copy.solve(OTHERS | fluxes, source)(x), exact(x)) < 1e-7


def test_batches_the_boundary_map_and_modules_take_total_fluxes():
    torch = pytest.importorskip("torch")
    ring = mb.disk((0, 0), 2, "shield") - mb.disk((0, 0), 1, "wire")
    op = mb.learn(mb.Laplace(), ring, floating="wire")
    q, x = np.array([[1.0], [-2.0], [0.0]]), 1.5 * circle(angles(5))
    exact = 1 + q * np.log(2 / 1.5) / (2 * np.pi) * np.ones(5)
    plan, wire = op.plan(x), op.boundary.mask("wire")
    data = np.where(wire, q, 1.0)
    assert error(op.solve({"wire": q, "shield": 1})(x), exact) < 1e-8
    assert error(plan(data[0]), exact[0]) < 1e-8
    assert error(mb.nn.Field(plan, check=False)(torch.tensor(data)).numpy(), exact) < 1e-8
    unknown = np.where(wire, 1 + q * np.log(2) / (2 * np.pi), -q / (4 * np.pi))
    assert error(op(data), unknown) < 1e-7
    assert error(data @ op.matrix.T, unknown) < 1e-7
    with pytest.raises(ValueError, match=r"'wire' is floating.*vary"):
        op.solve(lambda x: x[:, 0])
    with pytest.raises(ValueError, match=r"shape \(..., 1\)"):
        op.solve({"wire": q[:, 0], "shield": 1})


@pytest.mark.parametrize("dim", [2, 3])
def test_a_neutral_conductor_takes_the_applied_potential_of_its_centre(dim):
    center, g = np.arange(1.0, dim + 1), np.ones(dim)
    body = (mb.disk if dim == 2 else mb.sphere)(center, 1)
    op = mb.learn(mb.Laplace(), body.exterior(), floating="boundary")
    away = 2 * (circle(angles(9)) if dim == 2 else directions(9))
    sol = op.solve(0, mb.UniformField(g))
    assert error(sol(center + away), g @ center + away @ g * (1 - 2.0**-dim)) < 1e-8
    if dim == 2:
        assert error(op.solve(2 * np.pi)(center + away), np.full(9, -np.log(2))) < 1e-8
    else:
        assert op.solve(4 * np.pi).u == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("thickness", [1, 0.3, 0.04])
def test_a_net_flux_in_the_open_plane_keeps_its_logarithm(thickness):
    """Around an ellipse u is −(N / 2π) ln |(z + √(z² − c²)) / 2|."""
    body = mb.curve(lambda t: 5 + circle(t) * [1, thickness])
    op = mb.learn(mb.Laplace(), body.exterior(), floating="boundary")
    x = 5 + circle(angles(9)) * [1, thickness] * np.geomspace(1, 1e3, 9)[:, None]
    z, c, fluxes = (x - 5) @ [1, 1j], np.sqrt(1 - thickness**2), np.array([[2.0], [0], [-1]])
    exact = -fluxes / (2 * np.pi) * np.log(abs(z + z * np.sqrt(1 - (c / z) ** 2)) / 2)
    data = {"boundary": fluxes}
    sol = op.solve(data)
    for found in (sol(x), sol.scattered(x), op.plan(x)(data)):
        assert error(found, exact) < 1e-8
    assert sol.flux("boundary") == pytest.approx(fluxes[:, 0])
    rows = fluxes * np.ones(len(op.boundary))
    for found in (op(data), rows @ op.matrix.T):
        assert np.abs(found - exact[:, :1]).max() < 1e-8


@pytest.mark.parametrize("a", [1, 2 + 1j])
def test_a_net_flux_counts_neumann_parts_materials_and_sources(a):
    """Far away only the sum of all shows. A module has the same values."""
    torch = pytest.importorskip("torch")
    domain = mb.disk((0, 0), 1, "a").exterior() - mb.disk((3, 0), 0.5, "b")
    materials = [mb.Material(mb.disk((0, 0), 1.5), 4)] * (a != 1)
    op = mb.learn(
        mb.Laplace(), domain, floating="a", neumann="b", coefficient=a, materials=materials
    )
    far, data = 1e3 * circle(angles(16)), {"a": 2, "b": 1}
    for source, more in ((None, 0), (mb.PointSources([0, 4], 3), 3)):
        expected = -(2 + np.pi + more) / (2 * np.pi * a) * np.log(1e3)
        assert op.solve(data, source)(far).mean() == pytest.approx(expected, rel=1e-8)
    row, x = 1.0 + op.boundary.mask("a"), np.array([[0, 1.2], [5, 5], [0, 0]])
    found = mb.nn.Field(op.plan(x), check=False)(torch.tensor(row + 0 * a))
    assert error(found.numpy()[:2], op.solve(data)(x[:2])) < 1e-7


def test_a_floating_slit_alone_takes_no_net_flux():
    op = mb.learn(mb.Laplace(), mb.slit([(0, 0), (1, 0)]).exterior(), floating="boundary")
    with pytest.raises(mb.IllPosedError, match=r"'boundary' must balance.* is 1"):
        op.solve(1)


def test_a_current_between_two_electrodes_of_an_insulated_bar():
    """Nothing is held, so u has mean zero along the boundary."""
    bar = mb.rectangle((0, 0), (2, 1))
    op = mb.learn(mb.Laplace(), bar, neumann=["top", "bottom"], floating=["left", "right"])
    x, walls = cover(op, 8), {"top": 0, "bottom": 0}
    assert error(op.solve(walls | {"left": -3, "right": 3})(x), 3 * (x[:, 0] - 1)) < 1e-8
    heated = op.solve(walls | {"left": 2, "right": 2}, source=2)
    assert error(heated(x), (x[:, 0] - 1) ** 2 - 5 / 9) < 1e-8
    with pytest.raises(mb.IllPosedError, match=r"imbalance is 0.001"):
        op.solve(walls | {"left": -3, "right": 3.001})


def test_a_floating_cube_beside_a_charged_one():
    cubes = mb.box((0, 0, 0), (1, 1, 1), "a").exterior() - mb.box((1.5, 0, 0), (2.5, 1, 1), "b")
    options = {"tol": 3e-3, "clearance": 0.2}
    exact, constants = superposed(mb.learn(mb.Laplace(), cubes, **options), {"a": 1}, {"b": 2})
    op = mb.learn(mb.Laplace(), cubes, floating="b", **options)
    sol, x = op.solve({"a": 1, "b": 2}), [1.25, 0.5, 0.5] + 2 * directions(20)
    assert abs(sol(x) - exact(x)).max() < 3e-3
    assert sol([2.5, 0.3, 0.4]) == pytest.approx(constants[0], abs=3e-3)


def test_a_lone_charged_cube_takes_its_size_from_its_own_potential():
    op = mb.learn(mb.Laplace(), mb.surface(*cube()).exterior(), floating="boundary")
    assert op.solve(4 * np.pi * CUBE_CAPACITANCE).u == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floating": "c"}, "no part 'c'"),
        ({"floating": "a", "neumann": "a"}, "both floating and neumann"),
        ({"floating": "left", "neumann": "top"}, "'left' touches 'bottom'"),
        ({"floating": "a", "sampler": "paper"}, "no floating part"),
    ],
)
def test_bad_floating_parts_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mb.learn(mb.Laplace(), PLATE, **options)
