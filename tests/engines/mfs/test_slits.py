"""Bodies of no thickness in 2D, against conformal maps and independent integral equations."""

import pickle

import numpy as np
import pytest
from cases import checked, circle, equation, error, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import madbno as mb

STRIP = mb.slit([(-1, 0), (1, 0)], "strip")


def near_the_strip():
    """Beside both faces and around a tip, at all distances."""
    d = np.geomspace(1e-12, 3, 30)
    z = np.concatenate([0.3 + 1j * d, -0.7 - 1j * d, *(1 + d * np.exp(1j * a) for a in (-3, 0, 2))])
    return z.view(float).reshape(-1, 2), z, np.sqrt(z - 1) * np.sqrt(z + 1)


def test_a_strip_in_a_round_shield():
    """The flux of Grötzsch's ring, from elliptic integrals."""
    line = mb.disk((0, 0), 4, "shield") - STRIP
    op = mb.learn(mb.Laplace(), line)
    sol, m = op.solve({"strip": 1, "shield": 0}), 4.0**-4
    assert sol.flux("strip") == pytest.approx(8 * special.ellipk(m) / special.ellipk(1 - m), 1e-8)
    assert sol.flux("shield") == pytest.approx(-3.02228, abs=1e-5)
    on = op.boundary.mask("strip")
    nodes, normals = op.boundary.nodes[on], op.boundary.normals[on]
    assert abs(nodes - nodes[::-1]).max() < 1e-15
    assert (normals == -normals[::-1]).all()
    assert op.boundary.weights[on].sum() == pytest.approx(4)
    assert line.measure == pytest.approx(16 * np.pi)
    assert "between the two faces" in checked(lambda: op.solve(on * op.boundary.normals[:, 1]))[1]


def test_a_stripline_of_no_thickness():
    box = mb.rectangle((-5, 0), (5, 1.208)) - mb.slit([(-0.08, 0.13), (0.08, 0.13)], "trace")
    op = mb.learn(mb.Laplace(), box, neumann=["left", "right"], tol=1e-6)
    flux = op.solve(1.0 * op.boundary.mask("trace")).flux("trace")
    assert 376.730313 / np.sqrt(4.477) / flux == pytest.approx(53.709, abs=5e-4)


def test_the_flow_past_a_plate(tmp_path):
    mb.learn(mb.Laplace(), STRIP.exterior(), neumann="strip").save(tmp_path / "op")
    op, (x, z, root) = pickle.loads(pickle.dumps(mb.load(tmp_path / "op"))), near_the_strip()
    field = mb.UniformField([[0, 1], [1, 0]])
    sol = op.solve(0, field)
    assert abs(sol(x) - [root.imag, z.real]).max() < 1e-8
    assert abs(op.plan(x)(0, field) - [root.imag, z.real]).max() < 1e-8
    away = abs(z - 1) > 1e-3
    slope = (1j * (z / root).conj()).view(float).reshape(-1, 2)
    assert error(sol.gradient(x[away])[0], slope[away]) < 1e-6
    moments = op.boundary.weights * op.boundary.normals[:, 1]
    assert op(op.boundary.normals[:, 1]) @ moments == pytest.approx(np.pi, rel=1e-8)


def test_a_floating_strip_in_a_uniform_field():
    op = mb.learn(mb.Laplace(), STRIP.exterior(), floating="strip", tol=1e-5)
    x, z, root = near_the_strip()
    assert abs(op.solve(0, mb.UniformField([1, 2]))(x) - root.real - 2 * z.imag).max() < 1e-5


def test_a_soft_strip_scatters_as_an_integral_equation_says():
    """A density of Chebyshev's kind, whose logarithmic integrals are known."""
    k, n, d = 3, 40, circle(np.arange(7.0))
    theta, m = np.pi * (np.arange(n) + 0.5) / n, np.arange(1, n)
    s, modes = np.cos(theta), np.cos(np.outer(theta, m))
    logs = -np.pi / n * (np.log(2) + 2 * (modes / m) @ modes.T)
    r = abs(s[:, None] - s) + 1e-30 * np.eye(n)
    factor = -special.j0(k * r) / (2 * np.pi)
    matrix = factor * logs + np.pi / n * (0.25j * special.hankel1(0, k * r) - factor * np.log(r))
    density = np.pi / n * np.linalg.solve(matrix, -np.exp(0.6j * k * s))
    far = 1j**0.5 / np.sqrt(8 * np.pi * k) * np.exp(-1j * k * np.outer(d[:, 0], s)) @ density
    sol = mb.learn(mb.Helmholtz(k), STRIP.exterior(), tol=1e-5).solve(0, mb.PlaneWave([3, 4]))
    assert error(sol.far_field(d), far) < 1e-5


def test_sources_integrals_and_modules_with_bent_and_curved_slits():
    torch = pytest.importorskip("torch")
    bent = mb.slit([(0.1, 0.2), (0.4, 0.2), (0.3, 0.5)], "bent")
    arc = mb.slit(0.7 + 0.2 * circle(np.linspace(0, 4, 20)), "arc", smooth=True)
    plate = (mb.rectangle((0, 0), (1, 1), "rim") - [bent, arc]).with_parts(
        {"end": lambda x: abs(x - [0.1, 0.2]).max(axis=1) < 0.05}
    )
    op = mb.learn(mb.Laplace(), plate, neumann=["arc", "end"], robin={"bent": 2}, tol=1e-4)
    u, boundary = wave(2), op.boundary
    data = u.data(op, ["arc", "end", "bent"]) + 2 * boundary.mask("bent") * u(boundary.nodes)
    x, f = np.random.default_rng(0).random((200, 2)), -4 * u(op.source_nodes)
    sol = op.solve(data, f)
    assert error(sol(x), u(x)) < 1e-4
    assert sol.integral() == pytest.approx(u(op.source_nodes) @ op.source_weights, rel=1e-4)
    assert (
        error(mb.nn.Field(op.plan(x), check=False)(*map(torch.tensor, (data, f))).numpy(), u(x))
        < 1e-4
    )


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), k=st.sampled_from([0, -2]), is_hard=st.booleans())
def test_random_slits_in_any_units_agree_with_a_finer_solve(seed, k, is_hard):
    rng = np.random.default_rng(seed)
    scale, turns = 10.0 ** rng.integers(-6, 6), rng.uniform(-1.4, 1.4, rng.integers(1, 4)).cumsum()
    points = np.vstack([[0, 0], (rng.uniform(0.1, 1, (len(turns), 1)) * circle(turns)).cumsum(0)])
    radius = np.hypot(*points.T).max() + 10 ** rng.uniform(-3, 0)
    domain = mb.disk((9 * scale, 0), radius * scale) - mb.slit(
        scale * np.add(points, [9, 0]), "slit"
    )
    x = scale * (radius * rng.uniform(-0.7, 0.7, (300, 2)) + [9, 0])
    data = {"slit": 0, "boundary": lambda x: np.sin(x @ [1, 2] / scale)}
    options = {"neumann": ("slit",) * is_hard}
    rough, fine = (
        mb.learn(equation(k / scale), domain, tol=t, **options).solve(data) for t in (1e-3, 1e-5)
    )
    assert abs(rough(x) - fine(x)).max() < min(1e-3, 3 * rough.error)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mb.slit([(0, 0), (0, 0)]), "2 distinct points"),
        (lambda: mb.slit([(0, 0), (1, 0), (0, 1), (0, 0)]), "closes"),
        (lambda: mb.slit([(0, 0), (2, 0), (1, 1), (1, -1)]), r"crosses .* at \(1, 0\)"),
        (lambda: mb.disk((0, 0), 1) - STRIP, "touches"),
        (lambda: STRIP.exterior() - mb.slit([(0, -1), (0, 1)]), "crosses"),
        (lambda: STRIP.exterior() - mb.disk((0, 0), 2), "surrounds"),
        (lambda: STRIP.union(mb.disk((0, 0), 1)), "subtract the slits last"),
        (lambda: mb.learn(mb.Laplace(), STRIP), "no inside"),
        (lambda: mb.learn(mb.Laplace(), STRIP.exterior(), sampler="paper"), "default method"),
    ],
)
def test_bad_slits_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
