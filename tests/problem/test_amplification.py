"""Problems that amplify small errors: weak cooling, and fluxes that are small beside u."""

import functools
import re

import numpy as np
import pytest
import torch
from cases import checked, cover, error

import madbno as mb

AXES = np.array([1.2, 0.6])


@functools.cache
def weakly_cooled(alpha, tol, **options):
    ellipse = mb.curve(lambda t: AXES * np.column_stack([np.cos(t), np.sin(t)]))
    return mb.learn(mb.Laplace(), ellipse, robin={"boundary": alpha}, tol=tol, **options)


def u(x):
    return np.sin(4 * x[:, 0] + 1)


def robin_data(op, alpha):
    x = op.boundary.nodes
    return 4 * np.cos(4 * x[:, 0] + 1) * op.boundary.normals[:, 0] + alpha * u(x)


@pytest.mark.parametrize(("alpha", "tol"), [(1e-2, 1e-4), (1e-3, 1e-3), (1e-3, 1e-4), (1e-3, 1e-6)])
def test_a_source_in_a_weakly_cooled_ellipse(alpha, tol):
    op = weakly_cooled(alpha, tol)
    sol, warned = checked(lambda: op.solve(robin_data(op, alpha), lambda x: -16 * u(x)))
    x = cover(op, 15)
    found = error(sol(x), u(x))
    assert found < sol.error
    assert found < tol
    assert not warned


def test_a_warning_names_the_amplification_and_a_tolerance_that_cures_it():
    def solved(tol):
        op = weakly_cooled(1e-3, tol, sampler=mb.GradedSources())
        return checked(lambda: op.solve(robin_data(op, 1e-3), lambda x: -16 * u(x)))

    _, warning = solved(1e-4)
    assert re.search(r"amplifies errors 4\d\d times", warning)
    assert solved(float(re.search(r"With tol=(\S+)", warning)[1]))[0].error < 1e-4


def test_plans_and_modules_keep_the_net_flux_of_a_source():
    op, x = weakly_cooled(1e-2, 1e-4), np.array([[0.0, 0.0], [0.9, 0.3]])
    data, f = robin_data(op, 1e-2), -16 * u(op.source_nodes)
    plan = op.plan(x)
    assert error(plan(data, f), u(x)) < op.tol
    assert (
        error(mb.nn.Field(plan, check=False)(torch.tensor(data), torch.tensor(f)).numpy(), u(x))
        < op.tol
    )


def test_a_rough_source_in_a_ball_keeps_its_flux():
    """Part of it lies between the tetrahedra and the sphere."""
    op = mb.learn(mb.Laplace(), mb.sphere((0, 0, 0), 1), robin={"boundary": 1.0}, tol=1e-2)

    def radius(x):
        return np.linalg.norm(x, axis=1)

    sol = op.solve(4.0, lambda x: 12 * radius(x))
    x = np.random.default_rng(0).uniform(-0.57, 0.57, (50, 3))
    assert np.abs(sol(x) - radius(x) ** 3).max() < min(sol.error, 1e-3)


@pytest.mark.parametrize(("aspect", "tol"), [(1000, 1e-6), (100, 1e-3), (30, 1e-9)])
def test_the_flux_along_a_fin_meets_the_tolerance_relative_to_itself(aspect, tol):
    fin = mb.rectangle((0, 0), (1, 1 / aspect))
    op = mb.learn(mb.Laplace(), fin, neumann=["top", "bottom"], tol=tol)
    sol = op.solve({"left": 0, "right": 1, "top": 0, "bottom": 0})
    assert sol.flux("right") == pytest.approx(1 / aspect, rel=tol / 10)
    assert sol.flux("left") == pytest.approx(-1 / aspect, rel=tol / 10)


def test_a_flux_that_may_miss_the_tolerance_is_warned_of_with_a_cure():
    """No net flux enters a pinhole, and that is held to the flux of a slope over its small area."""

    def flux(tol):
        domain = mb.sphere((0.5, 0.5, 0.5), 0.7) - mb.sphere((0.3, 0.4, 0.8), 1e-4, "pinhole")
        sol = mb.learn(mb.Laplace(), domain, tol=tol).solve(field)
        return checked(lambda: abs(sol.flux("pinhole")) / (4 * np.pi * 1e-8))

    def field(x):
        return np.sin(4 * x[:, 0]) * np.exp(4 * (x[:, 2] - 1))

    off, warning = flux(1e-3)
    assert "the flux through 'pinhole'" in warning
    assert flux(float(re.search(r"With tol=(\S+)", warning)[1]))[0] < 1e-3 < off
