import numpy as np
import pytest
from cases import SHAPES, SIDES, cover, error, operator, wave
from scipy import special

import madbno as mb


def test_pure_neumann_solutions_have_mean_zero_on_the_boundary():
    op = operator("disk", neumann=("boundary",))
    x = cover(op)
    assert error(op.solve(lambda y: y[:, 0])(x), x[:, 0]) < 1e-10
    op, u = operator("square", neumann=SIDES), wave(0)
    x, data, weights = cover(op), u.dudn(op.boundary), op.boundary.weights
    mean = u(op.boundary.nodes) @ weights / weights.sum()
    assert error(op.solve(data)(x), u(x) - mean) < 1e-10
    assert error(op.plan(x)(data), u(x) - mean) < 1e-10
    assert error(op.matrix @ data, u(op.boundary.nodes) - mean) < 1e-10


def test_flux_may_enter_by_one_loop_and_leave_by_another():
    domain = mb.disk((0, 0), 2) - mb.disk((0, 0), 1, "in")
    op = mb.learn(mb.Laplace(), domain, neumann=domain.parts)
    x = cover(op)
    exact = np.log(np.hypot(*x.T)) - 2 / 3 * np.log(2)
    assert error(op.solve({"boundary": 0.5, "in": -1})(x), exact) < 1e-8


def test_a_net_flux_is_refused_with_its_size():
    op = operator("disk", neumann=("boundary",))
    batch = op.boundary.nodes[:, 0] + np.array([[0], [0], [1e-7]])
    for call in (op, op.solve, op.plan([[0, 0]])):
        with pytest.raises(mb.IllPosedError, match=r"imbalance is 6\.283185307\."):
            call(1)
        with pytest.raises(mb.IllPosedError, match=r"6\.28\d*e-07 in right-hand side 2"):
            call(batch)


@pytest.mark.parametrize(("k", "tol"), [(2.4, 1e-10), (2.4048, 1e-7), (2.404825, 1e-4)])
def test_near_a_resonance(k, tol):
    sol = operator("disk", k, tol=tol).solve(1)
    assert abs(sol([0, 0]) * special.j0(k) - 1) < min(tol, 3 * sol.error)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize(
    ("shape", "k", "neumann"),
    [
        ("disk", 2.404825557695773, ()),
        ("disk", special.jn_zeros(7, 2)[1], ()),
        ("disk", special.jnp_zeros(1, 1)[0], ("boundary",)),
        ("disk", 1e-8, ("boundary",)),
        ("square", np.pi, ("top", "bottom")),
        ("L", 3.104790467007708, ()),
    ],
)
def test_a_resonance_is_named(shape, k, neumann, tol):
    # Warnings are errors here.
    with pytest.raises((mb.IllPosedError, mb.AccuracyWarning), match="resonance"):
        mb.learn(mb.Helmholtz(k), SHAPES[shape](), neumann=neumann, tol=tol).solve(1)


def test_a_tiny_wavenumber_is_laplace():
    sol = operator("L", 1e-8, tol=1e-9).solve(lambda x: x[:, 0] ** 2)
    assert sol([0.99, 0.99]) == pytest.approx(1.0267919261073, rel=1e-9)
