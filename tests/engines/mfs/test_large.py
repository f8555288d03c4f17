"""Problems that only the hierarchical fit makes affordable, and that fit beside the dense one."""

import functools
import pickle

import numpy as np
import pytest
import torch
import tqdm.auto
from cases import SHAPES, angles, circle, cover, equation, error, green, run_python, wave
from scipy import special
from solids import directions

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.mfs._2d import _system
from madbno.nn import Field


def jagged(count):
    t = angles(count)
    r = 1 + 0.2 * np.sin(3 * t) + np.random.default_rng(0).uniform(-8, 8, count) / count
    return mb.polygon(r[:, None] * circle(t))


def is_hierarchical(op):
    return engine_of(op).solver.system.is_hierarchical


def point_source(k, center, boundary):
    """G about a point as a function, and its ∂G/∂n at the nodes."""
    offsets = boundary.nodes - center
    r, dim = np.linalg.norm(offsets, axis=1), len(center)
    dudn = green(k, r, dim)[1] * (offsets * boundary.normals).sum(axis=1) / r
    return lambda x: green(k, np.linalg.norm(x - center, axis=1), dim)[0], dudn


@pytest.mark.parametrize(
    ("k", "is_outside", "options"),
    [
        (0, False, {}),
        (0, False, {"neumann": "boundary"}),
        (0, True, {}),
        (0, True, {"neumann": "boundary"}),
        (4, False, {"robin": {"boundary": -4j}}),
        (4, True, {"neumann": "boundary"}),
        (-3, False, {"robin": {"boundary": 2.0}}),
        (-3, True, {}),
    ],
)
def test_both_fits_give_the_same_solution(monkeypatch, k, is_outside, options):
    domain = SHAPES["L"]().exterior() if is_outside else SHAPES["L"]()
    found = []
    for least in (0, np.inf):
        monkeypatch.setattr(_system, "_HIERARCHICAL", {"f": least, "c": least})
        op = mb.learn(equation(k), domain, tol=1e-6, **options)
        assert is_hierarchical(op) == (least == 0)
        if not found:
            x = cover(op, 15)
        # Its mean is zero, and its solution is singular at every corner.
        data = op.boundary.normals[:, 0] + op.boundary.normals[:, 1] * (k != 0)
        if not options:
            data = op.boundary.nodes[:, 0] ** 2
        found.append(op.solve(data)(x))
    assert error(op.plan(x)(data), found[0]) < 1e-6
    assert error(*found) < 1e-6


@pytest.fixture(scope="module")
def coast():
    return mb.learn(mb.Laplace(), jagged(500), tol=1e-4)


def test_an_outline_of_500_corners(coast):
    assert is_hierarchical(coast)
    u, boundary = wave(0), coast.boundary
    x = cover(coast, 30)[::7]
    sol = coast.solve(u)
    assert error(sol(x), u(x)) < max(sol.error, 1e-6) < 1e-4
    plan = pickle.loads(pickle.dumps(coast.plan(x[:300])))
    assert error(plan(u(boundary.nodes)), u(x[:300])) < 1e-4

    # The torsion function is singular at every corner, and its flux is that of its source.
    squares = (boundary.nodes**2).sum(axis=1) / 4
    assert coast.solve(squares).flux("boundary") == pytest.approx(0, abs=1e-4)
    moment = boundary.weights @ (boundary.nodes[:, 0] ** 2 / 2 * boundary.normals[:, 0])
    assert coast.solve(boundary.nodes[:, 0] + 1).integral() == pytest.approx(
        moment + coast.domain.measure, rel=1e-4
    )


@pytest.mark.slow
def test_a_long_outline_is_not_refined_for_its_own_test_data(caplog):
    with caplog.at_level("INFO", "madbno"):
        op = mb.learn(mb.Laplace(), jagged(15_000), tol=1e-3)
    assert sum("basis functions" in message for message in caplog.messages) == 1
    x = op.boundary.nodes[::101]
    assert error(op.solve(wave(0))(x), wave(0)(x)) < 1e-3


def test_the_boundary_map_and_its_adjoint_need_no_matrix(coast):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, len(coast.boundary)))
    linear = coast.aslinearoperator(check=False)
    assert y @ (linear @ x) == pytest.approx(x @ (linear.H @ y), rel=1e-5)
    assert engine_of(coast).boundary_map().nbytes == 0


def test_an_operator_is_the_same_on_any_number_of_threads(threads):
    found = []
    for count in (1, 3):
        threads(count)
        op = mb.learn(mb.Laplace(), jagged(100), tol=1e-4)
        assert is_hierarchical(op)
        found.append(op(np.cos(np.arange(10)[:, None] / 3 * op.boundary.nodes[:, 0])))
    np.testing.assert_allclose(*found, rtol=0, atol=1e-9 * np.abs(found[0]).max())


def test_a_users_trainer_and_a_device_get_the_matrix():
    class Counting(mb.LeastSquares):
        calls = 0

        def fit(self, matrix, tol):
            Counting.calls += 1
            return super().fit(matrix, tol)

    domain = jagged(40)
    assert is_hierarchical(mb.learn(mb.Laplace(), domain, tol=1e-4))
    assert not is_hierarchical(mb.learn(mb.Laplace(), domain, tol=1e-4, trainer=Counting()))
    assert Counting.calls
    assert not is_hierarchical(mb.learn(mb.Laplace(), domain, tol=1e-4, device="cpu"))


def test_gradients_beside_a_corner_ignore_the_noise_of_the_fit():
    op, u = mb.learn(mb.Laplace(), SHAPES["L"](), tol=1e-10), wave(0)
    assert is_hierarchical(op)
    x = np.vstack([c + np.geomspace(1e-13, 1e-3, 11)[:, None] * (-1, -0.3) for c in (1, (2, 1))])
    data, exact = u(op.boundary.nodes), u.gradient(x)
    plan = op.plan(x, gradient=True)
    assert error(op.solve(data).gradient(x), exact) < 1e-6
    assert error(op.solve(1j * data).gradient(x), 1j * exact) < 1e-6
    assert error(plan(data)[1], exact) < 1e-6
    assert error(Field(plan)(torch.tensor(data))[1].numpy(), exact) < 1e-3


def test_a_plate_with_49_holes():
    centers = (np.indices((7, 7)).reshape(2, -1).T + 0.5) / 7
    plate = mb.rectangle((0, 0), (1, 1)) - [mb.disk(c, 0.04, "holes") for c in centers]
    op, charges = mb.learn(mb.Laplace(), plate, tol=1e-6), np.cos(np.arange(49.0))

    def u(x):
        return np.log(np.linalg.norm(x[:, None] - centers - 0.005, axis=2)) @ charges

    sol, x = op.solve(u), cover(op, 30)[::5]
    assert error(sol(x), u(x)) < 1e-6
    assert sol.flux("holes") == pytest.approx(-2 * np.pi * charges.sum(), abs=1e-6)


def test_a_thin_boundary_layer():
    op = mb.learn(mb.Yukawa(1000), SHAPES["disk"]())
    sol, r = op.solve(1), 1 - np.geomspace(1e-6, 0.1, 20)
    exact = special.i0e(1000 * r) / special.i0e(1000) * np.exp(1000 * (r - 1))
    assert error(sol(r[:, None] * circle(angles(20))), exact) < 1e-8
    flux = 2000 * np.pi * special.i1e(1000) / special.i0e(1000)
    assert sol.flux("boundary") == pytest.approx(flux, rel=1e-8)


def test_a_strip_a_thousand_times_as_long_as_it_is_thick():
    """Its capacity is a / 2 × (1 + (b / πa) (1 + ln(4πa / b))) for half-sides a ≫ b."""
    a, b = 0.5, 0.5e-3
    strip = mb.polygon([(-a, -b), (a, -b), (a, b), (-a, b)], "strip")
    op = mb.learn(mb.Laplace(), mb.disk((0, 0), 20, "shield") - strip, tol=1e-6)
    capacity = a / 2 * (1 + b / (np.pi * a) * (1 + np.log(4 * np.pi * a / b)))
    flux = op.solve({"shield": 0, "strip": 1}).flux("strip")
    assert flux == pytest.approx(2 * np.pi / np.log(20 / capacity), rel=5e-6)


@pytest.mark.parametrize("is_outside", [False, True])
def test_a_star_forty_wavelengths_across(is_outside):
    k, star = 160, SHAPES["star"]()
    op = mb.learn(mb.Helmholtz(k), star.exterior() if is_outside else star, tol=1e-6)
    u, _ = point_source(k, np.array([0.1, 0.05] if is_outside else [1.5, 0.3]), op.boundary)
    x = cover(op, 20)[::3]
    assert is_hierarchical(op)
    assert error(op.solve(u)(x), u(x)) < 1e-6


@pytest.mark.parametrize(
    ("gap", "tol"), [(0.01, 1e-4), pytest.param(0.1, 1e-8, marks=pytest.mark.slow)]
)
def test_close_spheres_against_the_series_of_images(gap, tol):
    pair = mb.sphere((0, 0, 0), 1, "a").exterior() - mb.sphere((2 + gap, 0, 0), 1, "b")
    sol = mb.learn(mb.Laplace(), pair, tol=tol).solve({"a": 1, "b": 0})
    b = np.arccosh(1 + gap / 2)
    terms = 4 * np.pi * np.sinh(b) / np.sinh(np.arange(b, 50, b))
    assert sol.flux("a") == pytest.approx(terms[::2].sum(), rel=tol)
    assert sol.flux("b") == pytest.approx(-terms[1::2].sum(), rel=tol)


@pytest.mark.parametrize(
    ("k", "options"),
    [(0, {}), pytest.param(1, {"neumann": "boundary"}, marks=pytest.mark.slow)],
)
def test_many_spheres(k, options):
    centers = 3.5 * np.indices((4, 4, 2)).reshape(3, -1).T
    first, *others = (mb.sphere(center, 1) for center in centers)
    op = mb.learn(equation(k), first.exterior() - others, tol=1e-4, **options)
    assert is_hierarchical(op)
    u, dudn = point_source(k, centers[10] + 0.1, op.boundary)
    data = dudn if options else u(op.boundary.nodes)
    x = centers + directions(32) * np.linspace(1, 1.5, 32)[:, None]
    sol = op.solve(data)
    assert error(sol(x), u(x)) < 1e-4
    assert error(op.plan(x)(data), u(x)) < 1e-4
    assert k or sol.flux("boundary") == pytest.approx(1, rel=1e-4)


def test_progress_is_shown_within_a_fit(capsys, monkeypatch):
    monkeypatch.setattr(tqdm.auto, "tqdm", functools.partial(tqdm.auto.tqdm, mininterval=0))
    mb.learn(mb.Laplace(), jagged(40), tol=1e-4, progress=True)
    assert "factoring" in capsys.readouterr().err


def test_ctrl_c_stops_a_fit_and_the_next_one_works():
    printed = run_python("""
        import signal, threading
        import numpy as np
        import madbno as mb
        from madbno.linalg import _hierarchical

        signal.signal(signal.SIGINT, signal.default_int_handler)
        mb.set_num_threads(2)
        eliminate, calls = _hierarchical.eliminate, []

        def interrupting(*arguments):
            calls.append(None)
            if len(calls) == 5:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            return eliminate(*arguments)

        _hierarchical.eliminate = interrupting
        t = np.arange(300) * np.pi / 150
        domain = mb.polygon(np.column_stack([np.cos(t), np.sin(t)]))
        try:
            mb.learn(mb.Laplace(), domain, tol=1e-6)
        except KeyboardInterrupt:
            print(len(calls))
        print(mb.learn(mb.Laplace(), domain, tol=1e-6).solve(1)([0, 0]), len(calls))
    """).split()
    assert float(printed[1]) == pytest.approx(1, abs=1e-6)
    assert int(printed[0]) < int(printed[2]) / 3


@pytest.mark.parametrize("opening", [0.02, pytest.param(0.004, marks=pytest.mark.slow)])
def test_a_narrow_notch(opening):
    half = np.tan(opening / 2) / 2
    domain = mb.polygon(
        [(0, 0), (1, 0), (1, 1), (0.5 + half, 1), (0.5, 0.5), (0.5 - half, 1), (0, 1)]
    )

    def u(x):
        z = 1j * ((x - 0.5) @ [1, 1j])
        return (z ** (np.pi / (2 * np.pi - opening))).real

    x = 0.5 + np.geomspace(1e-12, 0.4, 50)[:, None] * circle(np.linspace(1.7, 7.7, 50))
    assert np.abs(mb.learn(mb.Laplace(), domain).solve(u)(x) - u(x)).max() < 1e-8


def test_a_cusp_is_named_and_not_fed_without_end():
    cardioid = mb.curve(lambda t: (1 - np.cos(t))[:, None] * circle(t))
    with pytest.warns(mb.AccuracyWarning, match="a cusp"):
        op = mb.learn(mb.Laplace(), cardioid)
    assert len(engine_of(op).solver.system.basis) < 10_000
    assert abs(op.solve(lambda x: x[:, 0] * x[:, 1])([-1, 0.2]) + 0.2) < 1e-8
