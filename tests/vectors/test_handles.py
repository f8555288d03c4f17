"""Batches, plans, modules, files, pictures and the command line, for vector equations."""

import json
import pickle

import meshio
import numpy as np
import pytest
import torch
from continua import Field, pole, relative
from matplotlib.figure import Figure

import madbno as mb
from madbno.cli._main import main

SOLID = mb.Elasticity(3, 0.3)
SQUARE = mb.rectangle((0, 0), (1, 1))
POINTS = np.array([[0.3, 0.4], [0.5, 0], [2, 2], [0.9, 0.99]])
INSIDE = [0, 1, 3]
FIELDS = [Field(SOLID, [(pole, np.array([1.6, 0.3 * i]), [1, i], 0.2)]) for i in range(3)]


@pytest.fixture(scope="module")
def op():
    return mb.learn(SOLID, SQUARE, neumann="top", tol=1e-6)


@pytest.fixture(scope="module")
def data(op):
    x, on = op.boundary.nodes, op.boundary.mask("top")[:, None]
    return np.array([np.where(on, f.traction(x, op.boundary.normals), f.u(x)) for f in FIELDS])


def check(found, read=Field.u, tol=1e-6):
    assert np.isnan(found[:, 2]).all()
    assert relative(found[:, INSIDE], np.array([read(f, POINTS[INSIDE]) for f in FIELDS])) < tol


def test_the_boundary_map_gives_what_the_data_leave(op, data):
    x, on = op.boundary.nodes, op.boundary.mask("top")[:, None]
    exact = np.array([np.where(on, f.u(x), f.traction(x, op.boundary.normals)) for f in FIELDS])
    assert relative(op(data), exact) < 1e-5
    assert relative(op.aslinearoperator() @ data[0].ravel(), exact[0].ravel()) < 1e-5
    errors = (data.reshape(3, -1) @ op.matrix.T).reshape(data.shape) - exact
    assert (op.boundary.weights @ np.abs(errors)).max() < 1e-5
    assert op(data[:0]).shape == (0, *x.shape)


def test_plans(op, data):
    plan = op.plan(POINTS)
    check(plan(data))
    check(plan(np.tile(data, (400, 1, 1, 1)))[-1])
    u, gradient = op.plan(POINTS, gradient=True)(data)
    check(u)
    check(gradient, Field.gradient, 1e-5)
    check(pickle.loads(pickle.dumps(plan))(data))
    force = mb.PointSources([0.5, 0.5], [1, 0])
    np.testing.assert_allclose(plan(0, force), op.solve(0, force)(POINTS), atol=1e-7)


def test_a_plan_on_dask(op, data):
    check(mb.distributed.apply(op.plan(POINTS), data).compute(scheduler="synchronous"))


def test_tensors_stay_on_their_device(op, data, device, to_the_host):
    given, plan = torch.tensor(data, device=device), op.plan(POINTS)
    for checks in (True, False):
        check(plan(given, check=checks).numpy(force=True))
    assert not to_the_host


def test_a_tensor_that_does_not_balance_is_refused(device, to_the_host):
    op = mb.learn(mb.Stokes(), mb.disk((0, 0), 1), tol=1e-4)
    with pytest.raises(mb.IllPosedError, match="net outflow"):
        op.plan([0, 0])(torch.tensor(op.boundary.normals, device=device))


@pytest.mark.parametrize("checks", [True, False])
def test_modules_and_their_derivatives(op, data, checks):
    x = torch.tensor(data, requires_grad=True)
    u, gradient = mb.nn.Field(op.plan(POINTS, gradient=True), checks)(x)
    check(u.detach().numpy())
    check(gradient.detach().numpy(), Field.gradient, 1e-5)
    unknown = mb.nn.BoundaryMap(op, checks)(x)
    assert unknown.shape == x.shape
    for result in (u[1, 0, 1], gradient[2, 0, 0, 1], unknown[0, len(data[0]) // 8, 1]):
        (slopes,) = torch.autograd.grad(result, x, retain_graph=True)
        assert (slopes * x).sum().item() == pytest.approx(result.item(), abs=1e-5)
    with pytest.raises(ValueError, match=r"must have shape \(\.\.\., \d+, 2\)"):
        mb.nn.BoundaryMap(op)(x[..., 0])


def test_a_saved_operator_gives_the_same_results_and_goes_on_refining(op, data, tmp_path):
    op.save(tmp_path / "a.madbno")
    loaded = mb.load(tmp_path / "a.madbno")
    assert loaded.equation == SOLID
    np.testing.assert_allclose(loaded(data), op(data), atol=1e-12)
    close = Field(SOLID, [(pole, np.array([0.5, -0.01]), [1, 1], 0)])
    given = dict.fromkeys(SQUARE.parts, close.u) | {"top": lambda x: close.stress(x)[..., 1]}
    assert relative(loaded.solve(given)(POINTS[INSIDE]), close.u(POINTS[INSIDE])) < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_a_saved_operator_keeps_slip_and_floating_parts(dim, tmp_path):
    ball = mb.disk if dim == 2 else mb.sphere
    domain = ball([0] * dim, 3, "wall") - ball([0.2] * dim, 1, "body")
    op = mb.learn(mb.Stokes(2), domain, slip="wall", floating="body", tol=1e-3)
    op.save(tmp_path / "a.madbno")
    data = {"wall": lambda x: x[:, 0] * x[:, 1], "body": 0}
    first, second = (own.solve(data).motion("body") for own in (op, mb.load(tmp_path / "a.madbno")))
    assert relative(second, first) < 1e-10


def test_an_export_has_vectors_and_stresses(op, data, tmp_path):
    op.solve(data[0]).export(tmp_path / "a.vtu")
    mesh = meshio.read(tmp_path / "a.vtu")
    is_regular = (mesh.points[:, 0] % 1 > 0) | (mesh.points[:, 1] < 1)  # No mixed corner.
    x = mesh.points[is_regular, :2]
    fields = {name: values[is_regular] for name, values in mesh.point_data.items()}
    stress = np.pad(FIELDS[0].stress(x), [(0, 0), (0, 1), (0, 1)])
    stress[:, 2, 2] = 0.3 * np.trace(stress, 0, 1, 2)
    s = np.linalg.eigvalsh(stress)
    assert relative(fields["u"][:, :2], FIELDS[0].u(x)) < 1e-6
    assert relative(fields["gradient"].reshape(-1, 3, 3)[:, :2, :2], FIELDS[0].gradient(x)) < 1e-5
    assert relative(fields["stress"].reshape(-1, 3, 3), stress) < 1e-5
    assert relative(fields["pressure"], -s.mean(axis=1)) < 1e-5
    exact = np.sqrt(((s - np.roll(s, 1, axis=1)) ** 2).sum(axis=1) / 2)
    assert relative(fields["von_mises"], exact) < 1e-5


def test_a_solid_is_drawn_deformed_in_the_colours_of_its_stress():
    op = mb.learn(mb.Elasticity(100, 0, "stress"), SQUARE, neumann=SQUARE.parts[:3], tol=1e-4)
    sol = op.solve({"left": 0, "top": 0, "bottom": 0, "right": (2, 0)})
    ax = sol.plot(Figure().add_subplot())
    assert ax.get_title().endswith("u × 4")
    assert ax.dataLim.x1 == pytest.approx(1.08, abs=1e-3)
    assert np.abs(ax.collections[0].get_array() - 2).max() < 1e-2
    assert "|u|" in sol.plot(Figure().add_subplot(), kind="boundary").get_ylabel()


def test_a_flow_is_drawn_as_streamlines_over_its_speed():
    sol = mb.learn(mb.Stokes(), mb.disk((0, 0), 1), tol=1e-4).solve(lambda x: x[:, ::-1] * [-3, 3])
    ax = sol.plot(Figure().add_subplot())
    assert ax.images[0].get_clim() == pytest.approx((0, 3), abs=0.02)
    radii = [np.hypot(*line.T) for line in ax.collections[-1].get_segments()]
    assert len(radii) > 10
    assert max(map(np.ptp, radii)) < 0.05  # matplotlib's steps are of second order.


@pytest.mark.parametrize("equation", [mb.Stokes(), SOLID])
def test_pictures_in_3d(equation):
    sol = mb.learn(equation, mb.sphere((0, 0, 0), 1), tol=1e-2).solve(lambda x: x * [1, -1, 0])
    on_a_slice = sol.plot(Figure().add_subplot(), plane="z").images[0].get_clim()[1]
    assert on_a_slice == pytest.approx(1 if equation != SOLID else 3**1.5 / 1.3, rel=0.02)
    ax = sol.plot(Figure().add_subplot(projection="3d"), kind="boundary")
    assert ("u × 0.2" in ax.get_title()) == (equation == SOLID)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("bar.csv", [(0, 0), (2, 0), (2, 1), (0, 1)], delimiter=",")
    parts = ["--part", "left=x<1e-6", "--part", "base=y<1e-6", "--part", "end=x>1.999999"]
    problem = ["--elasticity", "4,0.25,stress", "--slip", "left,base", "--neumann", "end,boundary"]
    files = ["-o", "bar.madbno", "--nodes", "nodes.csv"]
    assert main(["learn", "bar.csv", *parts, *problem, "--tol", "1e-6", *files]) == 0
    assert main(["info", "bar.madbno"]) == 0
    assert "left: slip" in capsys.readouterr().out
    nodes = np.loadtxt("nodes.csv", delimiter=",", skiprows=1)
    np.savetxt("pull.csv", 0 * nodes + [2, 0], delimiter=",", header="t_x,t_y", comments="")
    for pull in ("2,0", "x,0*y", "pull.csv"):
        outputs = ["--grid", "3", "-o", "u.csv", "--json"]
        assert main(["solve", "bar.madbno", "--data", f"end={pull}", "--data", "0", *outputs]) == 0
        summary = json.loads(capsys.readouterr().out)
        assert summary["force"]["left"] == pytest.approx([2, 0], abs=1e-5)
        table = np.genfromtxt("u.csv", delimiter=",", names=True)
        assert relative(table["u_x"], table["x"] / 2) < 1e-6
        assert relative(table["u_y"], -table["y"] / 8) < 1e-6


def test_a_flow_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    t = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    np.savetxt("rod.csv", np.column_stack([np.cos(t), np.sin(t)]), delimiter=",")
    shape = ["rod.csv", "--smooth", "--exterior", "--floating", "boundary", "--tol", "1e-4"]
    flow = ["--stokes", "1", "--data", "0,0,0", "--uniform-field", "0,1,0,0"]
    assert main(["solve", *shape, *flow, "-o", "a.png"]) == 0
    line = next(own for own in capsys.readouterr().out.splitlines() if own.startswith("motion of"))
    assert float(line.split(",")[-1]) == pytest.approx(-0.5, abs=1e-4)
    assert main(["solve", *shape[:3], "--data", "1,5"]) != 0


@pytest.mark.parametrize(
    ("domain", "options", "message"),
    [
        (SQUARE, {"robin": {"top": 1}}, "no robin="),
        (SQUARE, {"materials": mb.Material(mb.disk((0.5, 0.5), 0.1))}, "no materials="),
        (SQUARE, {"slip": "top", "neumann": "top"}, "both slip and neumann"),
        (mb.whole_space(2), {}, "no whole_space"),
        (SQUARE - mb.slit([(0.2, 0.5), (0.7, 0.5)]), {}, "no slit"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(domain, options, message):
    with pytest.raises(ValueError, match=message):
        mb.learn(mb.Stokes(), domain, **options)


def test_bad_arguments_are_named(op):
    for call, message in [
        (lambda: op.solve(1), "is the number 1"),
        (lambda: op.solve(lambda x: x[:, 0]), "a vector for each point"),
        (lambda: op.solve((np.nan, 0)), "must be finite"),
        (lambda: op.solve((1j, 0)), "must be real"),
        (lambda: op.solve(0, lambda x: x), "no varying body force"),
        (lambda: op.solve(0, mb.PointSources([2, 2], [1, 0])), "outside the domain"),
        (lambda: op.solve(0).dudn, "traction in place of dudn"),
        (lambda: op.solve(0).motion("top"), "not floating"),
        (lambda: mb.learn(mb.Laplace(), SQUARE, slip="top"), "slip is for Stokes"),
        (lambda: mb.Elasticity(1, 0.6), "at most 0.5"),
        (lambda: mb.learn(mb.Elasticity(1, 0, "stress"), mb.sphere((0, 0, 0), 1)), "for 2D"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
