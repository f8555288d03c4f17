import tracemalloc

import numpy as np
import pytest
from cases import equation, error

from madbno.equations._equation import kernel_of
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points
from madbno.summation._sums import FixedSum


def crowding(rng, corners, count):
    """Points that come as close as 1e-18 to some corners, far below their rounding."""
    offsets = 10.0 ** rng.uniform(-18, -1, (count, 1)) * rng.normal(size=(count, 2))
    return Points(corners[rng.integers(len(corners), size=count)], offsets)


@pytest.mark.parametrize("k", [0, 3, -3])
@pytest.mark.parametrize("has_dipoles", [False, True])
@pytest.mark.parametrize("most_pairs", [10**9, 50], ids=["tabulated", "summed"])
def test_the_tree_is_corrected_for_the_rounding_of_anchored_points(
    k, has_dipoles, most_pairs, monkeypatch
):
    monkeypatch.setattr("madbno.summation._sums._MOST_PAIRS", most_pairs)
    rng, kernel = np.random.default_rng(0), kernel_of(equation(k), 2)
    corners = np.vstack([rng.random((5, 2)), [0.5, 0.5], [0.5, 0.5 + 1e-9]])
    sources, targets = crowding(rng, corners, 900), crowding(rng, corners, 700)
    charges = rng.normal(size=(5, 900))
    dipoles = rng.normal(size=(5, 900, 2)) * np.abs(sources.offsets) if has_dipoles else None
    densities = Densities(charges, dipoles)
    exact = direct_sum(kernel, sources, targets, densities)
    for reach, is_right in ((1e-5, True), (0.0, False)):
        fixed = FixedSum(kernel, sources, targets, 1e-10, reach=reach, backend="tree")
        assert (error(fixed.apply(densities), exact) < 1e-9) == is_right


def test_a_crowd_at_one_corner_takes_no_matrix():
    rng, kernel = np.random.default_rng(0), kernel_of(equation(0), 2)
    corner = np.array([[0.3, 0.7]])
    sources = Points.join([Points(np.zeros((1, 2)), np.zeros((1, 2))), crowding(rng, corner, 8000)])
    targets = crowding(rng, corner, 8000)
    densities = Densities(rng.normal(size=(1, len(sources))))
    fixed = FixedSum(kernel, sources, targets, 1e-10, reach=1e-5, backend="tree")
    tracemalloc.start()
    found = fixed.apply(densities, gradient=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = direct_sum(kernel, sources, targets, densities, gradient=True)
    assert error(found[:, 0], exact[:, 0]) < 1e-9
    assert error(found[:, 1:], exact[:, 1:]) < 1e-9
    assert peak < 8000**2
