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
def test_the_tree_is_corrected_for_the_rounding_of_anchored_points(k, has_dipoles):
    rng, kernel = np.random.default_rng(0), kernel_of(equation(k), 2)
    corners = np.vstack([rng.random((5, 2)), [0.5, 0.5]])
    sources, targets = crowding(rng, corners, 900), crowding(rng, corners, 700)
    charges = rng.normal(size=(5, 900))
    dipoles = rng.normal(size=(5, 900, 2)) * np.abs(sources.offsets) if has_dipoles else None
    densities = Densities(charges, dipoles)
    exact = direct_sum(kernel, sources, targets, densities)
    for reach, is_right in ((1e-5, True), (0.0, False)):
        fixed = FixedSum(kernel, sources, targets, 1e-10, reach=reach, backend="tree")
        assert (error(fixed.apply(densities), exact) < 1e-9) == is_right
