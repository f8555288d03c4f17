"""What falls between the nodes is found, or warned of."""

import functools
import re

import numpy as np
import pytest
from cases import checked, error, operator, unrefined
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import madbno as mb

INSULATED = ("left", "top", "right")
position = st.floats(0.1, 0.9)


@functools.cache
def outside_a_sphere(k=0, neumann=(), tol=1e-3):
    equation = mb.Helmholtz(k) if k else mb.Laplace()
    options = {"neumann": neumann, "tol": tol, "sampler": mb.GradedSources()}
    return mb.learn(equation, mb.sphere((0, 0, 0), 1).exterior(), **options)


@functools.cache
def cube():
    return mb.learn(mb.Laplace(), mb.box((0, 0, 0), (1, 1, 1)), tol=1e-2)


def spot(center, width):
    return lambda x: 1.0 * (np.linalg.norm(x - center, axis=1) < width / 2)


@given(position, st.sampled_from([0, 1]), st.sampled_from([(), INSULATED]))
def test_a_spot_of_a_thousandth_of_a_side_is_warned_of(where, background, neumann):
    op = unrefined("square", neumann)
    data = dict.fromkeys(op.domain.parts, background)
    data["top"] = lambda x: background + spot([where, 1], 1e-3)(x)
    with pytest.warns(mb.AccuracyWarning, match="'top'.* jump") as caught:
        sol = op.solve(data)
    assert sol.error > 1e-5
    named = re.search(r"near \((.*?),", str(caught[0].message))[1]
    assert float(named) == pytest.approx(where, abs=2e-3)


@settings(max_examples=4)
@given(position, st.sampled_from([0, 293]))
def test_by_default_such_a_spot_is_solved_for(where, background):
    """On a circle, u at the centre is the mean of the data."""
    op = operator("disk", tol=1e-8)
    sol = op.solve(lambda x: background + spot([np.cos(7 * where), np.sin(7 * where)], 2.2e-3)(x))
    assert sol([0, 0]) - background == pytest.approx(2 * np.arcsin(0.55e-3) / np.pi, abs=op.tol)


@given(position)
def test_a_function_that_seems_to_be_zero_is_searched_more_closely(where):
    with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
        unrefined("square").solve(spot([where, 0], 1.5e-4))


def test_plans_and_layer_potentials_look_between_the_nodes_too():
    op, data = unrefined("square"), spot([0.4321, 0], 1e-3)
    with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
        op.plan([[0.5, 0.5]])(data)
    with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
        op(data)
    with pytest.warns(mb.AccuracyWarning, match="do not resolve"):
        mb.layer_potential(mb.Laplace(), op.boundary, [[0.5, 0.5]], single=data)


def test_spots_that_the_nodes_miss_do_not_pass_for_balanced_or_unbalanced_data():
    op = unrefined("disk", "boundary")
    inflow, outflow = (spot([np.cos(t), np.sin(t)], 2.2e-3) for t in (0.3, 2.0))
    with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
        op.solve(lambda x: inflow(x) - outflow(x))


@settings(max_examples=6)
@given(position, position, st.sampled_from([0, 1]))
def test_a_spot_of_a_hundredth_of_a_face_is_warned_of(x, y, background):
    with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
        cube().solve(lambda points: background + spot([x, y, 1], 1e-2)(points))


@pytest.mark.parametrize("axis", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0.6, 0, 0.8)])
@pytest.mark.parametrize("degrees", [0.6, 5, 10])
def test_a_cap_on_a_sphere_is_warned_of(axis, degrees):
    op = outside_a_sphere(1.8, "boundary", 5e-2)
    with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
        op.solve(lambda x: 1.0 * (x @ axis > np.cos(np.radians(degrees))))


@pytest.mark.parametrize("as_function", [True, False])
@pytest.mark.parametrize("charge", [(0, 0, 1.3), (1.3, 0, 0), (0, 0, -1.15), (0, 0, 2)])
def test_the_estimate_holds_at_the_poles_of_a_sphere(charge, as_function):
    op = outside_a_sphere()
    points = np.vstack([np.random.default_rng(0).normal(size=(500, 3)), np.eye(3), -np.eye(3)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)

    def induced(x):
        return -1 / np.linalg.norm(x - charge, axis=1)

    sol, warned = checked(lambda: op.solve(induced if as_function else induced(op.boundary.nodes)))
    found = error(sol(points), induced(points))
    assert found / 2 < sol.error < 30 * max(found, 1e-8)
    assert warned or found < op.tol


@pytest.mark.parametrize(
    ("center", "width", "background"),
    [((0.3, 0.6), 4e-3, 0), ((0.7123, 0.2345), 1e-3, 0), ((0.4567, 0.5432), 1e-3, 1)],
)
def test_a_wire_is_found_with_or_without_a_background(center, width, background):
    op, area = operator("square", tol=1e-3), np.pi * width**2 / 4
    sol, warned = checked(lambda: op.solve(0, lambda x: background - spot(center, width)(x) / area))
    total = sum(checked(lambda part=part: sol.flux(part))[0] for part in op.domain.parts)
    assert total == pytest.approx(background - 1, abs=1e-3)
    assert not warned


def test_each_source_of_a_batch_is_scanned():
    centers, width = np.array([(0.31, 0.62), (0.77, 0.45)]), 2e-4

    def peaks(x):
        squares = ((x - centers[:, None]) ** 2).sum(axis=2)
        return 1 + np.exp(-squares / width**2) / (np.pi * width**2)

    def background(x):
        return np.ones(len(x))

    square, at = mb.rectangle((0, 0), (1, 1)), np.array([[0.1, 0.1]])
    found, plain = (
        mb.volume_potential(mb.Laplace(), square, f, at, tol=1e-6) for f in (peaks, background)
    )
    exact = -np.log(np.linalg.norm(at - centers, axis=1, keepdims=True)) / (2 * np.pi)
    assert error(found - plain, exact) < 1e-6


@pytest.mark.parametrize("background", [0, 1])
def test_a_charge_of_a_hundredth_of_a_cube_is_found(background):
    center, width = np.array([0.37, 0.58, 0.44]), 2.5e-3
    box, at = mb.box((0, 0, 0), (1, 1, 1)), np.array([[0.8, 0.8, 0.8], center + 2 * width])

    def f(x):
        squares = ((x - center) ** 2).sum(axis=1) / width**2
        return background + np.exp(-squares) * (squares < 16) / (np.pi**1.5 * width**3)

    found = mb.volume_potential(mb.Laplace(), box, f, at, tol=1e-2)
    plain = mb.volume_potential(mb.Laplace(), box, background, at, tol=1e-2)
    r = np.linalg.norm(at - center, axis=1)
    assert np.abs((found - plain) / (special.erf(r / width) / (4 * np.pi * r)) - 1).max() < 1e-2


def test_a_source_of_pixels_meets_its_tolerance_without_a_warning():
    rng = np.random.default_rng(1)
    pixels, points = rng.random((32, 32)), rng.uniform(0.002, 0.998, (300, 2))
    edges, n = np.linspace(0, 1, 33), np.arange(1, 801) * np.pi
    sines = -2 * np.diff(np.cos(n[:, None] * edges)) / n[:, None]
    modes = -(sines @ pixels @ sines.T) / (n[:, None] ** 2 + n**2)
    exact = ((np.sin(points[:, :1] * n) @ modes) * np.sin(points[:, 1:] * n)).sum(axis=1)
    op = operator("square", tol=1e-3)
    sol = op.solve(0, lambda x: pixels[tuple(np.minimum((x * 32).astype(int), 31).T)])
    found = error(sol(points), exact)
    assert found < sol.error < min(10 * found, op.tol)
