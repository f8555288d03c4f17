import numpy as np
import pytest
from cases import operator

import madbno as mb


def shortest_near(op, point, reach=0.02):
    close = np.linalg.norm(op.boundary.nodes - point, axis=1) < reach
    return op.boundary.weights[close].min()


def test_nodes_normals_and_weights():
    boundary = operator("pipe", tol=1e-8).boundary
    x, n, w = boundary.nodes, boundary.normals, boundary.weights
    pipe = boundary.mask("pipe")
    assert w[pipe].sum() == pytest.approx(0.4 * np.pi, rel=1e-13)
    assert w[~pipe].sum() == pytest.approx(6, rel=1e-14)
    assert n[pipe] == pytest.approx((0.5 - x[pipe]) / 0.2, abs=1e-12)  # Into the hole.
    assert (n[boundary.mask("left")] == [-1, 0]).all()
    assert w @ (x * n).sum(axis=1) / 2 == pytest.approx(2 - 0.04 * np.pi, rel=1e-13)
    assert not any(array.flags.writeable for array in (x, n, w))
    with pytest.raises(ValueError, match="no part 'pip'; the parts are 'bottom', "):
        boundary.mask("pip")


def test_corners_are_graded_by_their_strength():
    op = operator("L", tol=1e-8)
    assert shortest_near(op, (1, 1)) < 1e-3 * shortest_near(op, (0, 0))
    motz = operator("motz", neumann=("wall",), tol=1e-9)
    assert shortest_near(motz, (0, 0)) < 1e-3 * shortest_near(motz, (-1, 1))


def test_panels_follow_the_wavelength_the_curvature_and_gaps():
    assert operator("disk", 100, tol=1e-4).boundary.weights.max() < 2 * np.pi / 100 / 10
    ellipse = mb.curve(lambda t: np.column_stack([np.cos(t), 0.1 * np.sin(t)]))
    op = mb.learn(mb.Laplace(), ellipse, tol=1e-4)
    assert shortest_near(op, (1, 0)) < shortest_near(op, (0, 0.1)) / 8
    op = mb.learn(mb.Laplace(), mb.disk((0, 0), 1) - mb.disk((0.4999, 0), 0.5), tol=1e-4)
    assert shortest_near(op, (1, 0)) < shortest_near(op, (-1, 0)) / 4
