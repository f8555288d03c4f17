"""Rows of conditions, against the formulas that they stand for."""

from dataclasses import replace

import numpy as np
import pytest

import madbno as mb
from madbno.api._operator import engine_of
from madbno.problem._rows import Rows


def random_rows(rng, shape):
    weights = rng.normal(size=(4, *shape, 2)) @ [1, 1j]
    return Rows(*(weights * (rng.random(weights.shape) < 0.6)))


@pytest.mark.parametrize("seed", range(3))
def test_the_data_and_the_matrices_of_any_rows(seed):
    rng = np.random.default_rng(seed)
    rows, twins, (u, flux) = random_rows(rng, (7,)), rng.permutation(7), rng.normal(size=(2, 4, 7))
    traces = u, flux, u[:, twins], flux[:, twins]
    expected = sum(weights * trace for weights, trace in zip(rows.weights, traces, strict=True))
    np.testing.assert_allclose(rows.data_of(u, flux, twins), expected, atol=1e-13)
    of_u, of_flux = rows.matrices(twins)
    np.testing.assert_allclose(u @ of_u + flux @ of_flux, expected, atol=1e-13)


@pytest.mark.parametrize("k", [0.0, 0.7])
def test_a_periodic_pair_takes_no_data_from_a_bloch_wave(k):
    """u = exp(ikx), at x = 1 and at x = 0."""
    phase = np.exp(1j * k)
    rows = replace(
        Rows.robin(np.array([False, True])),
        twin_value=np.array([-phase, 0]),
        twin_slope=np.array([0, 1 / phase]),
    )
    u = np.array([[phase, 1]])
    data = rows.data_of(u, 1j * k * u * [1, -1], np.array([1, 0]))
    np.testing.assert_allclose(data, 0, atol=1e-15)
    assert rows.sets_level.any() == (k != 0)


def test_the_rows_of_a_seam_take_no_data_from_a_refracted_field():
    """Outside a disk of coefficient 3, u = x (1 − R² / 2r²); inside it, u = x / 2."""
    inner = mb.Material(mb.disk((0, 0), 0.5), coefficient=3)
    op = mb.learn(
        mb.Laplace(), mb.disk((0, 0), 1), robin={"boundary": 2}, materials=inner, tol=1e-3
    )
    conditions = engine_of(op).conditions
    problem, boundary = conditions.problem, conditions.boundary
    z, normal = boundary.nodes @ [1, 1j], boundary.normals @ [1, 1j]
    is_inside = problem.piece_contrasts[boundary.piece] == 3
    u = np.where(is_inside, z / 2, z - 1 / (8 * z)).real
    flux = (np.where(is_inside, 0.5, 1 + 1 / (8 * z**2)) * normal).real
    expected = np.where(conditions.is_seam, 0, flux + 2 * u)
    data = conditions.known(u[None], flux[None], problem.is_seam)[0]
    np.testing.assert_allclose(data, expected, atol=1e-13)


@pytest.mark.parametrize(("equation", "count"), [(mb.Laplace(), 1), (mb.Yukawa(1), 0)])
def test_an_insulated_domain_has_the_null_vectors_of_its_equation(equation, count):
    op = mb.learn(equation, mb.disk((3, 0), 1), neumann="boundary", tol=1e-3)
    conditions = engine_of(op).conditions
    np.testing.assert_array_equal(conditions.null_vectors, np.ones((count, conditions.width)))
    np.testing.assert_allclose(conditions.means @ conditions.null_vectors.T, np.eye(count))
