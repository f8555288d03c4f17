"""Solutions with a source."""

import pickle

import numpy as np
import pytest
from cases import SHAPES, SIDES, Exact, cover, error, grid, mask, operator, reentrant, unrefined
from scipy import special

import madbno as mb
from madbno.api._domain import region_of

# Solutions, and their Laplacians. The first two are the paper's.
POISSON = [
    (lambda x, y: x**5 + y, lambda x, y: 20 * x**3),
    (lambda x, y: (x * x + y * y) / 4, lambda x, y: 1),
    (lambda x, y: np.exp(x + 2 * y), lambda x, y: 5 * np.exp(x + 2 * y)),
    (lambda x, y: np.sin(3 * x) * np.cos(8 * y), lambda x, y: -73 * np.sin(3 * x) * np.cos(8 * y)),
]
SOLUTIONS = [Exact(u) for u, _ in POISSON]

TORSION = 0.1405770149551536


def sources(k):
    return lambda x: np.array([Exact(f)(x) + k * k * Exact(u)(x) for u, f in POISSON])


def bump(center, width):
    def r2(x):
        return ((x - center) ** 2).sum(axis=1) / width**2

    return lambda x: np.exp(-r2(x)), lambda x: (4 * r2(x) - 4) * np.exp(-r2(x)) / width**2


@pytest.mark.parametrize(
    ("shape", "k", "neumann"),
    [
        ("square", 0, ()),
        ("square", 0, ("right", "left")),
        ("square", 10, ()),
        ("square", 10, SIDES),
        ("star", 0, ()),
        ("pipe", 0, ("pipe", "top")),
        ("ring", 3, ()),
        ("L", 0, ()),
    ],
)
def test_exact_solutions_up_to_the_boundary_and_its_corners(shape, k, neumann):
    op = operator(shape, k, neumann)
    boundary, x = op.boundary, np.vstack([cover(op, 30), region_of(op.domain).outline.starts])
    sol = op.solve([u.data(op, neumann) for u in SOLUTIONS], source=sources(k))
    values, gradients, integrals = sol(x), sol.gradient(x), sol.integral()
    assert values.dtype == float
    for i, u in enumerate(SOLUTIONS):
        size, clear = np.abs(u(x)).max(), boundary.weights > 1e-6
        assert error(values[i], u(x)) < min(1e-10, 10 * sol.error[i])
        assert error(gradients[i], u.gradient(x)) < 1e-7
        assert error(sol.u[i], u(boundary.nodes)) < 1e-9
        assert error(sol.dudn[i, clear], u.dudn(boundary)[clear]) < 1e-7
        assert abs(integrals[i] - u(op.source_nodes) @ op.source_weights) < 1e-10 * size
        for part in op.domain.parts:
            flux = u.dudn(boundary) @ (boundary.weights * boundary.mask(part))
            assert abs(sol.flux(part)[i] - flux) < 1e-9 * size


def test_the_torsion_of_the_square():
    sol = operator("square").solve(0, source=-2)
    assert abs(2 * sol.integral() / TORSION - 1) < 1e-10
    assert abs(sol.flux("top") + 0.5) < 1e-10
    n = np.arange(1, 60, 2)
    center = 0.25 - 8 / np.pi**3 * ((-1.0) ** (n // 2) / n**3 / np.cosh(n * np.pi / 2)).sum()
    assert abs(sol([0.5, 0.5]) - center) < 1e-11
    assert np.isnan(sol([1.5, 0.5]))


def test_a_source_beside_a_singular_corner():
    op, u = operator("L"), reentrant(0)
    sol, x = op.solve(lambda x: u(x) + x[:, 0] ** 4, lambda x: 12 * x[:, 0] ** 2), cover(op)
    assert error(sol(x), u(x) + x[:, 0] ** 4) < 1e-10


def test_the_integral_needs_no_source_and_allows_a_jump():
    sol = operator("square").solve({"left": 1, "right": 0, "top": 0, "bottom": 0})
    assert abs(sol.integral() - 0.25) < 1e-10  # The four sides' solutions add up to 1.
    for k in (1e-6, 0.9, 7):
        sol = mb.learn(mb.Helmholtz(k), SHAPES["disk"](), tol=1e-10).solve(2j)
        assert abs(sol.integral() - 4j * np.pi * special.j1(k) / (k * special.j0(k))) < 1e-9


def test_pure_neumann_data_must_balance_the_source():
    op = operator("disk", neumann=("boundary",), tol=1e-8)
    x = cover(op, 15)
    exact, plan = 1 - (x * x).sum(axis=1), op.plan(x)  # Its mean along the boundary is zero.
    sol = op.solve(-2, source=-4)
    assert error(sol(x), exact) < 1e-9
    assert abs(sol.integral() - np.pi / 2) < 1e-9
    assert np.abs(sol.u).max() < 1e-9
    assert error(plan(-2, -4), exact) < 1e-8
    for solve in (op.solve, plan):
        with pytest.raises(
            mb.IllPosedError, match=r"that of the source, but the imbalance is 3.14159"
        ):
            solve(-2, -5)
        with pytest.raises(
            mb.IllPosedError, match=r"imbalance is -3\.14\d*e-05 in right-hand side 1"
        ):
            solve(0, np.outer([0, 1e-5], np.ones(len(op.source_nodes))))


@pytest.mark.parametrize("width", [0.05, 1e-3])
def test_a_narrow_source_refines_the_mesh_as_a_function_and_warns_as_an_array(width):
    op, center = operator("square"), np.array([0.431, 0.617])
    u, f = bump(center, width)
    x = np.vstack([grid(n=15), center + width * np.random.default_rng(0).normal(size=(100, 2))])
    sol = op.solve(0, f)
    assert error(sol(x), u(x)) < min(1e-10, 3 * sol.error)
    assert error(op.plan(x)(0, f), u(x)) < 1e-10
    if width > 0.01:
        with pytest.warns(mb.AccuracyWarning, match=r"not resolve the source near \(0.[345]"):
            coarse = op.solve(0, f(op.source_nodes))
        assert coarse.error / 100 < error(coarse(x), u(x)) < 3 * coarse.error


def test_the_estimate_covers_the_source():
    op, x, ratios = operator("square", tol=1e-8), grid(n=30), []
    for width in np.geomspace(0.14, 0.06, 8):
        u, f = bump(np.array([0.47, 0.52]), width)
        with pytest.warns(mb.AccuracyWarning):  # The second is noise.
            sol = op.solve(u, [f(op.source_nodes), np.sin(1e4 * op.source_nodes[:, 0])])
        ratios.append(sol.error[0] / error(sol(x)[0], u(x)))
    assert min(ratios) > 1 / 3
    assert np.median(ratios) < 50


def test_a_source_too_close_to_the_boundary_names_its_cure():
    _, f = bump(np.array([0.5, 0.04]), 0.005)
    with pytest.warns(mb.AccuracyWarning, match="narrow source close to the boundary needs resol"):
        unrefined("square").solve(0, lambda x: np.abs(f(x)) ** 2)
    op = mb.learn(mb.Laplace(), SHAPES["square"](), resolution=0.04)
    assert op.solve(0, lambda x: np.abs(f(x)) ** 2).error < 1e-8


@pytest.mark.parametrize(
    ("shape", "k", "neumann", "tol"), [("square", 0, (), 1e-10), ("pipe", 4, ("top", "pipe"), 1e-5)]
)
@pytest.mark.parametrize("by_waves", [False, True])
def test_plans_meet_tol_for_smooth_and_for_fast_sources(
    shape, k, neumann, tol, by_waves, monkeypatch
):
    if not by_waves:
        monkeypatch.setattr("madbno.sources._wave_sources._RADIANS", ())
    op = operator(shape, k, neumann, tol)
    x = np.vstack([grid((0, 0), op.boundary.nodes.max(axis=0), 50), [[9, 9]]])
    plan, inside = op.plan(x), op.domain.contains(x)
    for fastest in (2, 8 / region_of(op.domain).frame.extent[0]):
        waves = [
            Exact(lambda x, y, a=a, b=fastest: np.sin(a * x + b * y + 1))
            for a in np.linspace(-fastest, fastest, 100)
        ]
        factors = k * k - fastest**2 - np.linspace(-fastest, fastest, 100)[:, None] ** 2
        found = plan(
            [u.data(op, neumann) for u in waves], factors * [u(op.source_nodes) for u in waves]
        )
        assert np.isnan(found[:, ~inside]).all()
        assert error(found[:, inside], np.array([u(x[inside]) for u in waves])) < tol
    assert len(plan._map._inner._sources._at_points._forms) == (0 if by_waves else 2)
    # The bounds on compression hold in any units.
    f = sources(k)(op.source_nodes)
    sizes = np.array([1e-200, 1, 1e200, 0])[:, None]
    found = plan(sizes * [u.data(op, neumann) for u in SOLUTIONS], sizes * f)[:, inside]
    for u, size, values in zip(SOLUTIONS, sizes, found, strict=True):
        assert np.abs(values - size * u(x[inside])).max() <= tol * size * np.abs(u(x[inside])).max()


def test_plans_broadcast_take_complex_sources_and_give_gradients():
    op, x = operator("square", tol=1e-6), grid(n=12)
    plan, u = op.plan(x, gradient=True), SOLUTIONS[2]
    f, g = sources(0)(op.source_nodes)[2], u(op.boundary.nodes)
    shifts, factors = np.arange(3.0)[:, None], np.array([1, 1j])[:, None, None]
    out = np.empty((2, 3, len(x)), complex), np.empty((2, 3, len(x), 2), complex)
    assert plan(factors * g + shifts, factors * f, out)[0] is out[0]
    assert error(out[0], factors * u(x) + shifts) < 1e-6
    assert error(out[1], np.broadcast_to(factors[..., None] * u.gradient(x), out[1].shape)) < 1e-5
    sol = op.solve(factors * g + shifts, factors * f)
    assert error(sol(x), out[0]) < 1e-6
    assert sol.error.shape == sol.integral().shape == (2, 3)
    assert np.array_equal(pickle.loads(pickle.dumps(sol))(x), sol(x))
    assert np.array_equal(pickle.loads(pickle.dumps(plan))(g, f)[1], plan(g, f)[1])
    assert plan(g, np.empty((0, len(f))))[0].shape == (0, len(x))
    with pytest.warns(mb.AccuracyWarning, match="1 of 2 solutions .* not resolve the source"):
        plan(g, [f, f * np.sign(op.source_nodes[:, 0] - 0.4)])


def test_functions_as_data_are_still_checked_between_the_nodes():
    op = operator("square", neumann=("right", "left"))
    data = {"top": SOLUTIONS[1], "bottom": SOLUTIONS[1], "left": 0, "right": 0.5}
    sol = op.solve(data, source=np.ones((2, len(op.source_nodes))))
    assert error(sol(grid(n=9)), np.tile(SOLUTIONS[1](grid(n=9)), (2, 1))) < 1e-10
    assert np.array_equal(sol.dudn[0, mask(op, ["left"])], np.zeros(mask(op, ["left"]).sum()))
    with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
        unrefined("square").solve(lambda x: np.sin(400 * x[:, 0]), 1)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e6, 0), (1, 1e4)])
def test_units_and_origin(scale, shift):
    op = mb.learn(mb.Laplace(), mb.rectangle((shift, 0), (shift + scale, scale)))
    assert abs(2 * op.solve(0, -2).integral() / scale**4 / TORSION - 1) < 1e-8


def test_bad_sources():
    op = operator("square", tol=1e-6)
    count = len(op.source_nodes)
    with pytest.raises(
        ValueError, match=rf"source has shape \(7,\), but must have shape \(\.\.\., {count}"
    ):
        op.solve(0, np.ones(7))
    with pytest.raises(
        ValueError, match=r"source must be finite, but is NaN at .* right-hand side 1"
    ):
        op.solve(0, np.outer([1, np.nan], np.ones(count)))
    with pytest.raises(ValueError, match=r"data \(2,\) and the source \(3,\) do not broadcast"):
        op.solve(np.ones((2, len(op.boundary))), np.ones((3, count)))
    with pytest.raises(TypeError, match="it has no parts"):
        op.solve(0, {"top": 1})
    with pytest.raises(ValueError, match="read-only"):
        op.source_nodes[0] = 0


def waves_of(k, x, fastest, count=70):
    """Solutions, their gradients and their sources, some as long as the equation's own waves."""
    a, b, phase = np.random.default_rng(0).uniform(-fastest, fastest, (3, count, 1))
    a[0], b[0] = 0.6 * k + 0.01, 0.8 * k
    angle = a * x[:, 0] + b * x[:, 1] + phase
    gradient = np.cos(angle)[..., None] * np.stack([a, b], axis=-1)
    bowl = x[:, 0] ** 2
    shift = k * abs(k)
    f = (shift - a * a - b * b) * np.sin(angle) + 2 + shift * bowl
    return np.sin(angle) + bowl, gradient + 2 * x * [1, 0], f


@pytest.mark.parametrize(
    ("shape", "k", "neumann", "fastest"),
    [
        ("square", 0, SIDES, 2),
        ("square", 0, (), 8),
        ("L", 2, (), 1),
        ("pipe", -1.5, ("pipe", "top"), 1.5),
        ("blob", -1e-3, (), 2),
    ],
)
def test_a_large_batch_of_slow_sources_is_fitted_by_waves(shape, k, neumann, fastest, monkeypatch):
    op = operator(shape, k, neumann, 1e-7)
    boundary = op.boundary
    x = np.vstack([cover(op, 30), [[9, 9]]])
    u, gradient, _ = waves_of(k, boundary.nodes, fastest)
    data = np.where(mask(op, neumann), (gradient * boundary.normals).sum(axis=2), u)
    level = (u @ boundary.weights / boundary.weights.sum())[:, None] * (neumann == SIDES)
    plan, f = op.plan(x, gradient=True), waves_of(k, op.source_nodes, fastest)[2]
    monkeypatch.setattr("madbno.sources._forcing.Forcing.read", None)
    found = plan(data * (1 + 2j), f * (1 + 2j))
    exact = waves_of(k, x[:-1], fastest)
    assert all(np.isnan(each[:, -1]).all() for each in found)
    assert error(found[0][:, :-1] / (1 + 2j), exact[0] - level) < 0.3 * op.tol
    assert error(found[1][:, :-1] / (1 + 2j), exact[1]) < 100 * op.tol


def test_one_source_that_is_no_sum_of_waves_is_not_taken_for_one():
    op, x = operator("square", tol=1e-7), grid(n=20)
    plan, nodes = op.plan(x), op.source_nodes
    f = waves_of(0, nodes, 2)[2]
    f[33] += 1e-2 * np.exp(-(((nodes - 0.4) / 0.07) ** 2).sum(axis=1))
    assert error(plan(0, f)[33], op.solve(0, f[33])(x)) < op.tol
    f[33, 1000] += 1
    with pytest.warns(mb.AccuracyWarning, match="1 of 70 .* do not resolve the source"):
        plan(0, f)
