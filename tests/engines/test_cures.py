"""Right-hand sides that an operator's own nodes do not resolve, and that it refines for."""

import pickle
import threading

import numpy as np
import pytest
from cases import SHAPES, checked, circle, cover, error, green, grid, operator
from scipy import special
from solids import bumpy, directions

import madbno as mb
from madbno.engines import _cures, _posed
from madbno.engines.mfs._2d._refinement import Refinement2D

LAPLACE = mb.Laplace()


def angle_from(a):
    """Harmonic above the x axis, on which it jumps from 1 to 0 at a."""
    return lambda x: np.arctan2(np.abs(x[:, 1]), x[:, 0] - a) / np.pi


def kinked_at(a):
    """Re (z log z / iπ) is max(x, 0) less x on the axis, for z = x − a + iy."""

    def u(x):
        z = x[:, 0] - a + 1j * np.abs(x[:, 1])
        return (special.xlogy(z, z) / (1j * np.pi)).real

    return u


def quick(x):
    return np.exp(-400 * x[:, 1]) * np.cos(400 * x[:, 0] + 1)


def narrow(x):
    return (2e-3 / (x @ [1, 1j] - 0.37 + 2e-3j)).imag


@pytest.mark.parametrize(
    "u",
    [quick, narrow, angle_from(0.5), angle_from(0.317), kinked_at(0.25), kinked_at(0.6180339)],
    ids=["quick", "narrow", "jump at a node", "jump", "kink at a node", "kink"],
)
def test_a_function_that_the_nodes_miss(u):
    op = mb.learn(LAPLACE, mb.polygon([(0, 0), (1, 0), (1, 1), (0, 1)]))
    nodes, x = op.boundary.nodes.copy(), grid((0.003, 1e-5), (1, 1), 30)
    sol = op.solve(u)
    assert error(sol(x), u(x)) < op.tol > sol.error
    assert error(op.plan(x)(u), u(x)) < op.tol
    assert np.array_equal(op.boundary.nodes, nodes)
    assert error(sol.u, u(nodes)) < 1e-14


@pytest.mark.parametrize("u", [angle_from(0.317), kinked_at(0.25), angle_from(0.6)])
@pytest.mark.parametrize("beside", ["material", "slit"])
def test_a_jump_or_a_kink_beside_a_material_or_a_slit(u, beside):
    """The material is the domain's own, and ends where the last function jumps."""
    square, options = mb.polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), {"tol": 1e-6}
    if beside == "slit":
        square -= mb.slit([(0.3, 0.5), (0.7, 0.6)])
    else:
        options["materials"] = mb.Material(mb.rectangle((0.6, -1), (2, 0.5)), 1)
    op, x = mb.learn(LAPLACE, square, **options), grid((0.003, 1e-5), (1, 1), 12)
    sol = op.solve(u)
    assert error(sol(x), u(x)) < op.tol > sol.error


def test_a_jump_over_two_materials():
    """By symmetry no flux crosses the interface, so the coefficients do not matter."""
    right = mb.Material(mb.rectangle((0.5, -1), (2, 2)), 30)
    op = mb.learn(LAPLACE, mb.polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), materials=right, tol=1e-6)

    def u(x):
        return angle_from(0.8)(x) - angle_from(0.2)(x)

    x = grid((0.003, 1e-5), (1, 1), 12)
    assert error(op.solve(u)(x), u(x)) < op.tol


def test_a_step_on_a_circle_and_at_the_corners_of_one_part():
    op, x = operator("disk", tol=1e-8), 0.97 * circle(np.arange(20) + 0.1)
    z = x @ [1, 1j]
    found = op.solve(lambda x: 1.0 * (x[:, 1] > 0))(x)
    assert error(found, 0.5 + np.angle((1 + z) / (1 - z)) / np.pi) < op.tol
    op = mb.learn(LAPLACE, mb.polygon([(0, 0), (1, 0), (1, 1), (0, 1)]))
    assert op.solve(lambda x: 1.0 * (x[:, 1] == 1))([0.5, 0.5]) == pytest.approx(0.25, abs=1e-8)


def test_a_cured_solution_has_its_results_at_the_operators_nodes():
    op = mb.learn(LAPLACE, SHAPES["square"](), neumann="top", robin={"right": 2.0})
    nodes, normals = op.boundary.nodes, op.boundary.normals

    def f(x):
        return np.exp(200j * (x @ [1, 1j]) + 1j) + (x @ [1, 1j]) ** 2 + 300

    def slope(x):
        found = 200j * np.exp(200j * (x @ [1, 1j]) + 1j) + 2 * (x @ [1, 1j])
        return np.column_stack([found.real, -found.imag])

    data = {
        "bottom": lambda x: f(x).real,
        "left": lambda x: f(x).real,
        "top": slope(nodes)[:, 1],
        "right": lambda x: slope(x)[:, 0] + 2 * f(x).real,
    }
    sol, dudn = op.solve(data), (slope(nodes) * normals).sum(axis=1)
    assert abs(sol.u - f(nodes).real).max() < 3 * op.tol
    assert error(sol.dudn, dudn) < 10 * op.tol
    assert error(op(data), np.where(normals.sum(axis=1) < 0, dudn, f(nodes).real)) < 10 * op.tol


@pytest.mark.parametrize("distance", [1e-2, 1e-5])
def test_a_point_source_close_to_a_circle(distance):
    op, y = operator("disk", tol=1e-8), (1 - distance) * np.exp(0.7j)
    x = np.vstack([cover(op, 10), (1 - distance * np.array([[0.3], [3]])) * circle([0.7])])
    sol, z = op.solve(0, mb.PointSources([y.real, y.imag], 1)), x @ [1, 1j]
    assert error(sol(x), np.log(abs((1 - z * y.conjugate()) / (z - y))) / (2 * np.pi)) < op.tol
    assert sol.flux("boundary") == pytest.approx(-1, abs=op.tol)


def test_a_point_source_close_to_an_interface():
    rod = mb.Material(mb.disk((0, 0), 1), 4)
    op = mb.learn(LAPLACE, mb.whole_space(2), materials=rod)
    y, x = np.array([1.002, 0]), np.array([[0.99, 0.01], [0, 0], [-0.5, 0.3]])
    inside = op.solve(source=mb.PointSources(y, 1))(x)
    exact = 2 / 5 * green(0, np.linalg.norm(x - y, axis=1))[0]
    assert error(inside - inside[1], exact - exact[1]) < op.tol


def test_a_narrow_source_close_to_the_boundary():
    op, at, width = operator("square", tol=1e-8), np.array([0.4, 0.02]), 0.004

    def f(x):
        return -np.exp(-((x - at) ** 2).sum(axis=1) / width**2) / (np.pi * width**2)

    x = grid((0.1, 0.1), (0.9, 0.9), 5)
    assert abs(op.solve(0, f)(x) - op.solve(0, mb.PointSources(at, 1))(x)).max() < op.tol


def test_the_torsion_of_a_thin_channel():
    h, b, e = 8, 2.5, 0.075 / 2
    outline = [(-e, -e), (b, -e), (b, e), (e, e), (e, h - e), (b, h - e), (b, h + e), (-e, h + e)]
    sol = mb.learn(LAPLACE, mb.polygon(outline)).solve(0, source=-2)
    assert 2 * sol.integral() == pytest.approx(0.00182606, abs=1e-8)


@pytest.mark.parametrize("distance", [1e-3, 0.3])
def test_a_monopole_close_to_a_rigid_sphere(distance):
    op = mb.learn(mb.Helmholtz(1), mb.sphere((0, 0, 0), 1).exterior(), neumann="boundary")
    ear, far = (1 + distance) * directions(7)[2], np.array([2.5, 0, 0])
    n = np.arange(80)

    def hankel(r, slope=False):
        return special.spherical_jn(n, r, slope) + 1j * special.spherical_yn(n, r, slope)

    ratios = special.spherical_jn(n, 1, True) / hankel(1, True)
    radial = (special.spherical_jn(n, 1 + distance) - ratios * hankel(1 + distance)) * hankel(2.5)
    exact = (
        1j / (4 * np.pi) * (2 * n + 1) * radial @ special.eval_legendre(n, ear[0] / (1 + distance))
    )
    assert op.solve(0, mb.PointSources(ear, 1))(far) == pytest.approx(exact, rel=1e-7)


def test_charges_and_dipoles_close_to_a_grounded_sphere():
    """Kelvin's image gives u, the induced charge, and ∫ u inside."""
    op = mb.learn(LAPLACE, mb.sphere((1, 2, 3), 2))
    y, x = directions(3) * np.array([[1.998], [1.7], [0.2]]), directions(50) * 1.9
    p, center = np.array([0.3, -0.5, 0.8]), np.array([1, 2, 3])

    def exact(y):
        r = np.linalg.norm(y, axis=1, keepdims=True)
        image = np.linalg.norm(x - (4 * y / r**2)[:, None], axis=2)
        return (1 / np.linalg.norm(x - y[:, None], axis=2) - 2 / r / image) / (4 * np.pi)

    sol = op.solve(0, mb.PointSources((y + center)[:, None], 1))
    assert error(sol(x + center), exact(y)) < 1e-7
    assert error(sol.flux("boundary"), -np.ones(3)) < 1e-7
    assert error(sol.integral(), (4 - (y * y).sum(axis=1)) / 6) < 1e-7
    sol = op.solve(0, mb.PointSources((y + center)[:, None], dipoles=p))
    assert error(sol(x + center), (exact(y + 1e-5 * p) - exact(y - 1e-5 * p)) / 2e-5) < 1e-7


@pytest.mark.parametrize("shape", ["box", "mesh", "sphere"])
def test_a_quick_function_in_3d(shape):
    domain, y = {
        "box": (mb.box((-1, -1, -1), (1, 1, 1)), (0.2, 0.1, 1.1)),
        "mesh": (mb.surface(*bumpy(80)), 1.08 * bumpy(80)[0][5]),
        "sphere": (mb.sphere((0, 0, 0), 1), (0, 0.45, 1.29)),
    }[shape]
    op, x = mb.learn(LAPLACE, domain, tol=1e-4 if shape == "sphere" else 1e-3), 0.6 * directions(30)

    def u(x):
        return 1 / np.linalg.norm(x - y, axis=1)

    assert checked(lambda: op.solve(u(op.boundary.nodes)))[1]
    assert abs(op.solve(u)(x) - u(x)).max() < op.tol * u(op.boundary.nodes).max()


def test_learning_keeps_its_last_fit_if_a_finer_one_runs_out_of_memory(monkeypatch):
    attempt = Refinement2D.attempt

    def only_the_first(self, layout):
        if layout is not self._first:
            raise MemoryError
        return attempt(self, layout)

    monkeypatch.setattr(Refinement2D, "attempt", only_the_first)
    monkeypatch.setattr(Refinement2D, "margin", lambda *_: 0.0)
    op = mb.learn(LAPLACE, mb.disk((0, 0), 1))
    assert op.solve(lambda x: x[:, 0])([0.3, 0]) == pytest.approx(0.3, abs=op.tol)


def test_an_array_that_the_nodes_miss_still_warns():
    op = operator("square", tol=1e-8)
    data = dict.fromkeys(op.domain.parts, quick) | {"bottom": quick(op.boundary.nodes)}
    assert "do not resolve the data" in checked(lambda: op.solve(data))[1]


def test_results_depend_on_no_earlier_call_and_no_thread():
    x, functions = grid((0.01, 0.01), (1, 1), 5), [quick, narrow, kinked_at(0.3)]
    op = mb.learn(LAPLACE, SHAPES["square"](), tol=1e-6)
    alone = [pickle.loads(pickle.dumps(op)).solve(u).gradient(x) for u in functions]
    found = {}
    threads = [
        threading.Thread(
            target=lambda i=i: found.update({i: op.solve(functions[i % 3]).gradient(x)})
        )
        for i in range(6)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert max(error(found[i], alone[i % 3]) for i in range(6)) < 1e-3 * op.tol


def test_in_2d_a_function_is_not_called_after_its_solve():
    op, calls = mb.learn(LAPLACE, SHAPES["L"]()), []
    sol = op.solve(lambda x: calls.append(1) or np.abs(x[:, 0] - 0.3))
    calls.clear()
    assert np.isfinite([sol.dudn.sum(), sol.gradient([0.5, 0.5]).sum(), sol.flux("boundary")]).all()
    assert not calls


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_failure_while_it_refines_leaves_the_operator_usable(monkeypatch, failure):
    op, x = mb.learn(LAPLACE, SHAPES["square"](), tol=1e-6), grid(n=5)

    def fail(*_):
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(_cures.Finer2D, "learned", fail)
        patch.setattr(_posed, "sharpened", fail)
        if failure is MemoryError:
            assert "vary quickly" in checked(lambda: op.solve(quick))[1]
        else:
            with pytest.raises(failure):
                op.solve(quick)
        with pytest.raises(failure):
            op._engine.rung.sharper()
    assert error(op.solve(quick)(x), quick(x)) < op.tol
    assert op._engine.rung.sharper() is not None


def beside_a_notch():
    profile = mb.polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], list("abcdef"))
    return mb.learn(mb.Laplace(), mb.extrude(profile, 0, 1)), np.array([1.355, 1.353, 0.812])


def test_the_flux_through_one_held_face_among_others_reads_the_function_again():
    op, pole = beside_a_notch()
    sol = op.solve(lambda x: 1 / np.linalg.norm(x - pole, axis=1))
    assert sol.flux("c") == pytest.approx(through_the_notch(pole), rel=op.tol)


def through_the_notch(pole):
    """The flux of 1 / r through the face y = 1 is its solid angle."""
    a, b, h = np.array([1, 2]) - pole[0], np.array([0, 1])[:, None] - pole[2], pole[1] - 1
    corners = np.arctan(a * b / (h * np.sqrt(a * a + b * b + h * h)))
    return np.diff(np.diff(corners), axis=0).item()


def test_a_function_that_has_changed_since_is_not_read_again():
    op, pole = beside_a_notch()
    sol = op.solve(lambda x: 1 / np.linalg.norm(x - pole, axis=1))
    pole += 1
    with pytest.warns(mb.AccuracyWarning, match="the flux through 'c'"):
        assert sol.flux("c") == pytest.approx(through_the_notch(pole - 1), rel=0.05)
