"""Cuts of a closed surface keep it closed, and each triangle's pieces cover it."""

import numpy as np
import pytest
from solids import bumpy

from madbno.geometry._3d._splitting import layered, split
from madbno.geometry._3d._vectors import areas
from madbno.geometry._graph import edges_of


def assert_covers(before, vertices, triangles, parent):
    pieces, whole = areas(vertices[triangles]), areas(before)
    shares = (pieces * whole[parent]).sum(axis=1) / (whole[parent] ** 2).sum(axis=1)
    assert shares.min() > 0
    np.testing.assert_allclose(pieces, shares[:, None] * whole[parent], atol=1e-14)
    np.testing.assert_allclose(np.bincount(parent, shares), 1)
    sides = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    assert sorted(map(tuple, sides)) == sorted(map(tuple, sides[:, ::-1]))


@pytest.mark.parametrize("seed", range(5))
def test_any_cuts_and_any_layers(seed):
    rng, (x, triangles) = np.random.default_rng(seed), bumpy(80)
    is_inward = (areas(x[triangles]) * x[triangles[:, 0]]).sum(axis=1) < 0
    triangles = np.where(is_inward[:, None], triangles[:, ::-1], triangles)
    ends, edge, _ = edges_of(triangles)
    is_marked = rng.random(len(ends)) < rng.random()
    shares = np.where(is_marked, rng.uniform(0.01, 0.99, len(ends)), np.nan)
    assert_covers(x[triangles], *split(x, triangles, shares))
    is_chosen, is_crease = rng.random(len(x)) < 0.5, is_marked[edge].reshape(-1, 3)
    assert_covers(x[triangles], *layered(x, triangles, is_chosen, is_crease, 0.15))
