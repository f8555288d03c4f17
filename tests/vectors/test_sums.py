"""Sums of Stokeslets and of Kelvin's solutions."""

import pickle

import numpy as np
import pytest
from continua import of_forces, relative

import madbno as mb

EQUATIONS = [mb.Stokes(3), mb.Elasticity(2e11, 0.3)]


@pytest.mark.parametrize("backend", ["cpu", "tree"])
@pytest.mark.parametrize("equation", EQUATIONS)
@pytest.mark.parametrize("dim", [2, 3])
def test_sums_far_from_the_origin_with_a_close_pair(dim, equation, backend):
    rng = np.random.default_rng(dim)
    y, x, f = (
        1e3 + rng.random((600, dim)),
        1e3 + rng.random((500, dim)),
        rng.normal(size=(2, 600, dim)),
    )
    x[0] = y[0] + 1e-10
    found = mb.point_potential(equation, y, x, f, gradient=True, tol=1e-9, backend=backend)
    exact = of_forces(equation, y, f[1])
    for some in (np.s_[:1], np.s_[1:]):
        assert relative(found[0][1, some], exact.u(x[some])) < 1e-9
        assert relative(found[1][1, some], exact.gradient(x[some])) < 1e-9


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-11])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_tree_leaves_out_each_points_own_force(dim, tol):
    rng = np.random.default_rng(0)
    y, f = rng.random((4000, dim)), rng.random((4000, dim))
    found = pickle.loads(pickle.dumps(mb.PointTree(mb.Stokes(), y, y, tol=tol)))(f)
    exact = mb.point_potential(mb.Stokes(), y, y[:200], f, backend="cpu")
    assert relative(found[:200], exact) < tol
    assert relative(exact[:1], of_forces(mb.Stokes(), y[1:], f[1:]).u(y[:1])) < 1e-13


def test_shapes_and_bad_input():
    y = np.eye(3)
    assert mb.point_potential(mb.Stokes(), y, np.ones((4, 5, 3)), y).shape == (4, 5, 3)
    assert not mb.point_potential(mb.Stokes(), y[:0], y, y[:0], backend="tree").any()
    with pytest.raises(ValueError, match=r"forces here, and must have shape \(\.\.\., 3, 3\)"):
        mb.point_potential(mb.Stokes(), y, y, np.ones(3))
    with pytest.raises(ValueError, match="no dipoles"):
        mb.point_potential(mb.Stokes(), y, y, dipoles=y)
