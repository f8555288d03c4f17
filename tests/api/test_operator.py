import numpy as np
import pytest
from cases import SHAPES, SIDES, error, grid, operator, wave
from scipy.sparse.linalg import LinearOperator

import madbno as mb

NEUMANN = ("top", "bottom")


@pytest.fixture
def op():
    return operator("pipe", neumann=NEUMANN, tol=1e-8)


def test_every_form_of_data(op):
    u, x, boundary = wave(0), np.array([[1.0, 0.5], [0.1, 0.9]]), op.boundary
    values = u.data(op, NEUMANN)
    by_part = {
        "left": u,
        "right": values,
        "pipe": values[boundary.mask("pipe")].tolist(),
        "top": lambda y: u.gradient(y)[:, 1],
        "bottom": np.where(boundary.mask("bottom"), values, np.nan),
    }
    for data in (values, by_part):
        assert error(op.solve(data)(x), u(x)) < 1e-8
    for constant in (3, lambda y: 3):
        assert operator("disk").solve(constant)(x[1]) == pytest.approx(3, abs=1e-10)


def test_batch_axes_lead(op):
    levels = np.arange(6.0).reshape(2, 3, 1)
    flat = {"left": levels * np.ones(len(op.boundary)), "right": lambda x: levels + 0 * x[:, 0]}
    data = {**flat, "pipe": flat["left"], "top": 0, "bottom": 0}
    sol, x = op.solve(data), grid((1, 0), (2, 1), 4)
    assert error(sol(x), levels * np.ones(16)) < 1e-8
    assert sol(x.reshape(4, 4, 2)).shape == (2, 3, 4, 4)
    assert sol.gradient(x).shape == (2, 3, 16, 2)
    assert sol.u.shape == sol.dudn.shape == op(data).shape == (2, 3, len(op.boundary))
    assert sol.error.shape == sol.flux("pipe").shape == (2, 3)
    assert sol.error[0, 0] == 0
    assert "batch=(2, 3)" in repr(sol)


def test_empty_batches_and_no_points(op):
    nothing = np.empty((0, len(op.boundary)))
    assert op.solve(nothing)([[1, 0.5]]).shape == op.plan([[1, 0.5]])(nothing).shape == (0, 1)
    assert op.solve(nothing).gradient([[0, 0]]).shape == (0, 1, 2)
    assert op(nothing).shape == nothing.shape
    assert op.solve(0)([]).shape == op.plan([])(0).shape == (0,)


@pytest.mark.parametrize("k", [0, 10])
def test_complex_data(k):
    op = operator("square", k)
    x = grid(n=20)
    direction = np.array([0.6, 0.8]) * k if k else np.array([2, 2j])

    def u(y):
        return np.exp(1j * y @ direction)

    sol = op.solve(u)
    assert error(sol(x), u(x)) < 1e-10
    assert error(sol.gradient(x), 1j * u(x)[:, None] * direction) < 1e-7
    assert sol.flux("right") == pytest.approx(
        direction[0] / direction[1] * np.diff(u(np.array([[1, 0], [1, 1]])))[0]
    )
    nodes = op.boundary.nodes
    assert error(op(u(nodes)), 1j * u(nodes) * (op.boundary.normals @ direction)) < 1e-7


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_size_of_the_data_does_not_matter(op, size):
    data = wave(0).data(op, NEUMANN)
    assert op.solve(size * data).error == pytest.approx(op.solve(data).error, rel=0.2, abs=0)
    assert op.plan([1, 0.5])(size * data) / size == pytest.approx(wave(0)(np.array([1, 0.5])))


def test_the_matrix_is_the_dirichlet_to_neumann_map():
    op = operator("disk")
    modes = (op.boundary.nodes @ [1, 1j])[:, None] ** np.arange(12)
    assert error(op.matrix @ modes, modes * np.arange(12)) < 1e-9
    linear = op.aslinearoperator()
    assert isinstance(linear, LinearOperator)
    assert error(linear @ modes, modes * np.arange(12)) < 1e-9
    assert error(linear.T @ modes.real, op.matrix.T @ modes.real) < 1e-12
    assert not op.matrix.flags.writeable


def test_a_solution_keeps_its_own_copy_of_the_data(op):
    data = wave(0).data(op, NEUMANN)
    sol = op.solve(data)
    before = sol.u
    data[:] = 0
    assert np.array_equal(sol.u, before)


def test_a_function_may_overwrite_its_points():
    def careless(x):
        x[:, 0] *= 2
        return x[:, 0]

    op = operator("disk")
    assert [op.solve(careless)([0.25, 0]) for _ in range(2)] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("data", "kind", "message"),
    [
        (
            {"lfet": 0},
            ValueError,
            "no part 'lfet'; the parts are 'bottom', 'right', 'top', 'left', 'pipe'",
        ),
        (dict.fromkeys(SIDES, 0), ValueError, "no value for 'pipe'; .* each of the parts 'bottom'"),
        (np.ones(7), ValueError, r"shape \(7,\), but must have shape \(..., \d+\)"),
        (
            {**dict.fromkeys(SIDES, 0), "pipe": [1, 2]},
            ValueError,
            r"data\['pipe'\] has shape \(2,\)",
        ),
        (np.nan, ValueError, "data must be finite, but is NaN at"),
        (
            {**dict.fromkeys(SIDES, 0), "pipe": np.inf},
            ValueError,
            r"data\['pipe'\] .* infinite at \(0",
        ),
        (lambda x: np.where(x[:, 0] > 1, np.nan, 0), ValueError, r"NaN at \(1"),
        (lambda x: x, ValueError, "a value for each point"),
        (lambda x: None, TypeError, "must be numbers, not NoneType"),
        ("hot", TypeError, "must be numbers, not str"),
        (np.ma.masked_array([1, 2], [0, 1]), ValueError, "masked"),
    ],
)
def test_bad_data(op, data, kind, message):
    for call in (op, op.solve, op.plan([[1, 0.5]])):
        with pytest.raises(kind, match=message):
            call(data)


def test_bad_points_and_parts(op):
    sol = op.solve(0)
    for call in (sol, sol.gradient, op.plan):
        with pytest.raises(ValueError, match="NaN"):
            call([[np.nan, 0]])
        with pytest.raises(ValueError, match=r"shape \(n, 2\), not \(2, 5\)"):
            call(np.zeros((2, 5)))
    with pytest.raises(ValueError, match="no part 'roof'"):
        sol.flux("roof")


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"neumann": ["tpo"]}, ValueError, "no part 'tpo'; the parts are 'bottom'"),
        ({"neumann": "tpo"}, ValueError, "no part 'tpo'"),
        ({"tol": -1e-8}, ValueError, "tol must be positive"),
        ({"tol": 8}, ValueError, "below 1"),
        ({"resolution": np.nan}, ValueError, "resolution must be positive"),
        ({"domain": [(0, 0), (1, 0), (0, 1)]}, TypeError, "domain must be a Domain"),
        ({"equation": "laplace"}, TypeError, "equation must be"),
        ({"resolution": 1e-7}, MemoryError, r"needs about [\d,.]+ GB"),
        ({"equation": mb.Helmholtz(1e6)}, MemoryError, r"needs about [\d,.]+ GB"),
    ],
)
def test_bad_arguments_to_learn(change, kind, message):
    with pytest.raises(kind, match=message):
        mb.learn(**{"equation": mb.Laplace(), "domain": SHAPES["square"](), **change})
