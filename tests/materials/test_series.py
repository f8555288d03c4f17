"""The harmonics and the radial factors of the series on spheres."""

import mpmath
import numpy as np
import pytest

import madbno as mb
from madbno.engines.spheres._radial import Radial
from madbno.equations._equation import kernel_of
from madbno.polynomials import _harmonics


def test_the_transform_is_that_of_the_harmonics():
    terms = np.random.default_rng(0).normal(size=(2, 100, 2)) @ [1, 1j]
    values = terms @ _harmonics.harmonics(_harmonics.grid(9)[0], 9)
    np.testing.assert_allclose(_harmonics.summed(terms, 9), values, atol=1e-12)
    np.testing.assert_allclose(_harmonics.analysed(values, 9), terms, atol=1e-12)


def test_the_slopes_of_the_harmonics_hold_at_the_poles_too():
    x = np.array([[0, 0, 1], [0, 0, -1], [0.6, 0, 0.8], [2 / 7, -3 / 7, 6 / 7]])
    tangents = np.cross(x, [0.3, 1, 0.2])
    ends = [_harmonics.harmonics(x + h * tangents, 7) for h in (-1e-6, 1e-6)]
    slopes = _harmonics.with_slopes(x, tangents, 7)[1]
    np.testing.assert_allclose(slopes, (ends[1] - ends[0]) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("k", [1e-6, np.pi, 40.0, 5 + 3j, 300j])
@pytest.mark.parametrize("is_within", [True, False])
def test_radial_factors_keep_their_digits_at_high_degrees(k, is_within):
    """At k = π the regular one of degree 0 vanishes on the sphere."""
    equation = mb.Helmholtz(k) if np.real(k) else mb.Yukawa(k.imag)
    r = np.array([0.7, 0.9] if is_within else [1.1, 1.4])
    values = Radial(kernel_of(equation, 3), 1.0, is_within, 200, False)(r, 200)[0]
    bessel = mpmath.besseli if is_within else mpmath.besselk
    for n in (0, 1, 30, 200):
        first, second = (bessel(n + 0.5, -1j * k * x) / mpmath.sqrt(x) for x in r)
        assert values[n, 0] / values[n, 1] == pytest.approx(complex(first / second), rel=1e-10)
