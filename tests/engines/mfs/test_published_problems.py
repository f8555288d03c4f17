"""The problems of Wu, Wu and Lu (arXiv 2601.11222), at tol = 1e-10 and in the maximum norm."""

import numpy as np
import pytest
from cases import Exact, cover, error, grid, mask, operator

LAPLACE = [
    Exact(lambda x, y: np.log((x - 3) ** 2 + (y - 4) ** 2)),
    Exact(lambda x, y: np.log((x + 3) ** 2 + (y - 4) ** 2)),
    Exact(lambda x, y: np.log((x - 1.2) ** 2 + (y - 0.4) ** 2)),
    Exact(lambda x, y: 2.5 * (x**2 - y**2) + 1.125 * x * y),
    Exact(lambda x, y: np.sin(x + 1) * np.sinh(y)),
    Exact(lambda x, y: np.sin(x + 3) * np.exp(y - 1)),
    Exact(lambda x, y: np.sin(8 * x + 3) * np.exp(8 * y - 4)),
    Exact(lambda x, y: x + y + 1),
    Exact(lambda x, y: x**3 - 3 * x * y**2),
]


def helmholtz(k):
    def evanescent(c):
        return Exact(lambda x, y: np.sin(c * x - 0.3) * np.sinh(np.sqrt(c * c - k * k) * y - 0.2))

    return [
        Exact(lambda x, y: np.sin(0.6 * k * x) * np.sin(0.8 * k * y)),
        Exact(lambda x, y: np.sin(0.96 * k * x - 1) * np.sin(0.28 * k * y - 2)),
        evanescent(np.sqrt(1.02) * k),
        evanescent(1.9 * k),
    ]


def check(op, solutions, points, neumann=()):
    sol = op.solve([u.data(op, neumann) for u in solutions])
    values, gradients, is_neumann = sol(points), sol.gradient(points), mask(op, neumann)
    assert values.dtype == float
    for i, u in enumerate(solutions):
        assert error(values[i], u(points)) < 1e-9
        assert error(gradients[i], u.gradient(points)) < 1e-7
        assert error(sol.dudn[i], u.dudn(op.boundary)) < 1e-7
        assert error(sol.u[i], u(op.boundary.nodes)) < 1e-9
        assert (
            error(op(u.data(op, neumann)), np.where(is_neumann, sol.u[i], u.dudn(op.boundary)))
            < 1e-7
        )


@pytest.mark.parametrize("neumann", [(), ("right", "top", "left"), ("right", "left")])
def test_laplace_on_the_square(neumann):
    check(operator("square", neumann=neumann), LAPLACE, grid(), neumann)


@pytest.mark.parametrize("k", [1, 10, 100])
def test_helmholtz_on_the_square(k):
    check(operator("square", k), helmholtz(k), grid())


@pytest.mark.parametrize("shape", ["disk", "ring", "blob", "star", "peanut"])
def test_the_shapes_of_the_figures(shape):
    op = operator(shape)
    check(op, LAPLACE[:2] + LAPLACE[3:], cover(op, 100))
