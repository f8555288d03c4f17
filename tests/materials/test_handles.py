"""Plans, modules, files, pictures and the command line, on each engine that takes materials."""

import functools
import json
import pickle

import numpy as np
import pytest
import torch
from cases import error
from matplotlib.figure import Figure
from scipy import special

import madbno as mb
import madbno.nn
from madbno.cli._main import main

L = mb.Laplace()
SIDES = ["front", "back", "bottom", "top"]
OPERATORS = {
    "2D": lambda: mb.learn(
        L,
        mb.rectangle((-1, -1), (1, 1)),
        neumann="top",
        coefficient=2,
        materials=mb.Material(mb.disk((0.1, 0), 0.45), 6 + 1j, mb.Yukawa(1)),
        tol=1e-5,
    ),
    "spheres": lambda: mb.learn(
        mb.Helmholtz(1.0),
        mb.sphere((0, 0, 0), 1.2),
        robin={"boundary": 3},
        coefficient=2,
        materials=mb.Material(mb.sphere((0.1, 0, 0), 0.45), 6, mb.Yukawa(1)),
        tol=1e-2,
    ),
    "meshes": lambda: mb.learn(
        L,
        mb.box((-1, -1, -1), (1, 1, 1), name="walls"),
        coefficient=2,
        materials=mb.Material(mb.box((-0.4, -0.4, -0.4), (0.4, 0.4, 0.4)), 6, mb.Yukawa(1)),
        tol=2e-2,
        clearance=0.25,
    ),
}


@functools.cache
def learned(name):
    return OPERATORS[name]()


@pytest.fixture(params=OPERATORS)
def op(request):
    return learned(request.param)


def case(op):
    x = op.boundary.nodes
    points = np.array([[0.1, 0.05, 0], [0.7, -0.7, 0.1], [3, 3, 3]])[:, : op.domain.dim]
    return np.array([1 + x[:, 0], x[:, 0] * x[:, 1]]), points


def test_a_plan_gives_what_a_solution_does(op):
    data, x = case(op)
    source = mb.PointSources(0 * x[0], 0.1)
    sol = op.solve(data, source)
    u, gradient = op.plan(x, gradient=True)(data, source)
    np.testing.assert_allclose(u, sol(x), atol=op.tol / 10)
    np.testing.assert_allclose(gradient, sol.gradient(x), atol=op.tol)
    assert np.isnan(u[:, -1]).all()
    assert op.plan(x)(data[:0]).shape == (0, 3)


def test_the_boundary_map_gives_a_times_the_slope(op):
    data, _ = case(op)
    sol = op.solve(data)
    is_flux = op._engine.conditions.rows.has_slope
    assert error(op(data), np.where(is_flux, sol.u, sol.dudn)) < op.tol
    assert error(op._engine.boundary_map().apply(data), op(data)) < 10 * op.tol
    total = sum(map(sol.flux, op.domain.parts))
    size = np.abs(sol.dudn) @ op.boundary.weights
    assert (np.abs(sol.dudn @ op.boundary.weights - total) < 3 * op.tol * size).all()


def test_a_module_gives_what_a_plan_does_and_its_gradient(op):
    data, x = case(op)
    plan = op.plan(x[:2])
    given = torch.tensor(data, requires_grad=True)
    found = mb.nn.Field(plan, check=False)(given)
    assert error(found.detach().numpy(), plan(data)) < op.tol / 10
    found.real.sum().backward()
    assert (given.grad.numpy() * data).sum() == pytest.approx(plan(data).real.sum(), rel=op.tol)


def test_an_operator_survives_a_file_and_a_pickle(op, tmp_path):
    data, x = case(op)
    source = mb.PointSources(0 * x[0], 0.1)
    before = op.solve(data, source)(x)
    op.save(tmp_path / "op")
    # On meshes a copy may iterate where the original had factors.
    slack = 1e-9 + op.tol / 100 * bool(op.clearance)
    for again in (mb.load(tmp_path / "op"), pickle.loads(pickle.dumps(op))):
        assert repr(again) == repr(op)
        assert again.domain.parts == op.domain.parts
        np.testing.assert_allclose(again.solve(data, source)(x), before, atol=slack)


def test_noise_gets_a_warning(op):
    noise = np.random.default_rng(0).normal(size=len(op.boundary))
    for call in (op, op.solve, op.plan(case(op)[1])):
        with pytest.warns(mb.AccuracyWarning, match="above tol"):
            call(noise)


@pytest.mark.filterwarnings("ignore::madbno.AccuracyWarning")
def test_a_picture_shows_the_interfaces(op, tmp_path):
    sol = op.solve(case(op)[0][0])
    ax = sol.plot(ax=Figure().add_subplot(), **({"plane": "z"} if op.domain.dim == 3 else {}))
    lines = next(own for own in ax.collections if own.get_label() == "interfaces")
    ends = np.vstack(lines.get_segments())
    assert np.ptp(ends[:, 1]) == pytest.approx(0.8 if op.clearance else 0.9, abs=0.01)
    sol.export(tmp_path / "u.vtu")
    assert (tmp_path / "u.vtu").stat().st_size > 1000


@pytest.mark.parametrize("dim", [2, 3])
def test_the_whole_space_alone_and_a_coefficient_alone(dim):
    x, y = np.full(dim, 0.3), np.zeros(dim)
    r = np.linalg.norm(x)
    free = special.k0(2 * r) / (2 * np.pi) if dim == 2 else np.exp(-2 * r) / (4 * np.pi * r)
    op = mb.learn(mb.Yukawa(2), mb.whole_space(dim), coefficient=4, tol=1e-4)
    assert op.solve(source=mb.PointSources(y, 1))(x) == pytest.approx(free / 4, rel=1e-10)
    ball = (mb.disk if dim == 2 else mb.sphere)(y, 1)
    sol = mb.learn(L, ball, robin={"boundary": 3}, coefficient=4, tol=1e-4).solve(0, 8.0 * dim)
    assert sol(x) == pytest.approx(x @ x - 1 - 8 / 3, rel=1e-4)
    assert sol.flux("boundary") == pytest.approx(8 * dim * ball.measure, rel=1e-4)


def test_the_command_line(tmp_path, capsys):
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    rod = tmp_path / "rod.csv"
    np.savetxt(rod, np.column_stack([np.cos(angles), np.sin(angles)]), delimiter=",")
    np.save(tmp_path / "x.npy", [[0.5, 0]])
    op, u = tmp_path / "rod.madbno", tmp_path / "u.npy"
    problem = ["--smooth", "--coefficient", "2", "--material", f"{rod}=6,laplace", "--tol", "1e-4"]
    assert not main(["learn", "whole-space", *problem, "-o", str(op)])
    assert not main(["info", str(op)])
    assert "material 1: Laplace(), coefficient 6" in capsys.readouterr().out
    points = ["--points", str(tmp_path / "x.npy"), "-o", str(u), "-o", str(tmp_path / "u.png")]
    assert not main(["solve", str(op), "--uniform-field", "1,0", "--json", *points])
    assert json.loads(capsys.readouterr().out)["error"] < 1e-4
    assert np.load(u) == pytest.approx(0.25, rel=1e-4)
    for flags, cause in (
        ([str(op), "--coefficient", "3"], "fixed by the saved operator"),
        (["whole-space"], "needs a --material"),
        (["whole-space", "--material", str(rod)], "FILE=A"),
        (["whole-space", "--material", f"{rod}=2,stokes"], "helmholtz=K"),
        (["whole-space", "--material", f"{rod}=2", "-o", str(rod)], "would replace an input"),
    ):
        assert main(["solve", *flags])
        assert cause in capsys.readouterr().err


DISK = mb.disk((0, 0), 1)


@pytest.mark.parametrize(
    ("call", "kind", "cause"),
    [
        (lambda: mb.Material(DISK, 0), ValueError, "must not be 0"),
        (lambda: mb.Material(DISK, np.nan), ValueError, "coefficient"),
        (lambda: mb.Material(DISK, [1, 2]), TypeError, "one number"),
        (lambda: mb.Material("disk", 2), TypeError, "must be a Domain"),
        (lambda: mb.Material(DISK, 2, "laplace"), TypeError, "equation must be"),
        (lambda: mb.Material(mb.whole_space(2)), mb.GeometryError, "no shape"),
        (lambda: mb.whole_space(4), ValueError, "2 or 3"),
        (lambda: mb.learn(L, DISK, materials=[DISK]), TypeError, "must be a Material"),
        (
            lambda: mb.learn(L, mb.whole_space(3), materials=mb.Material(DISK)),
            mb.GeometryError,
            "2D",
        ),
        (lambda: mb.learn(L, DISK, materials=mb.Material(DISK), nodes=99), ValueError, "default"),
        (lambda: learned("2D").solve(), TypeError, "whole space"),
        (lambda: learned("2D").solve(0, mb.PointSources([0.55, 0], 1)), ValueError, "an interface"),
    ],
)
def test_bad_input_names_its_cause(call, kind, cause):
    with pytest.raises(kind, match=cause):
        call()
