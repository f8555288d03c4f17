from dataclasses import replace

import numpy as np
import pytest
from cases import equation, error
from solids import directions, torus

from madbno.equations._equation import kernel_of
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._traces import Targets, TreeTraces


@pytest.mark.parametrize(("k", "alpha"), [(0, 1.0), (2, 1 - 2j), (-2, 0.5)])
def test_the_corrected_tree_gives_the_traces_of_points_and_triangles(k, alpha):
    rng, kernel = np.random.default_rng(0), kernel_of(equation(k), 3)
    vertices, cells = torus(40, 16)
    corners, points = vertices[cells], 2 * directions(100)
    own = len(points) + len(vertices) + np.arange(len(cells))
    charges = replace(
        Charges.at(points),
        count=own[-1] + 1,
        triangles=corners,
        on_triangles=np.column_stack([len(points) + cells, own]),
    )
    # From within the triangles to a few of their widths away.
    x = np.einsum("tj,tji->ti", rng.dirichlet([3, 3, 3], len(cells)), corners)
    x[::2] += 10.0 ** rng.uniform(-4, -0.5, (len(x[::2]), 1)) * directions(len(x[::2]))
    slopes = directions(len(x), 1) * (np.arange(len(x)) % 4 == 0)[:, None]
    targets = Targets(kernel, kernel.reals, (1e-9, 1e-6), 1e-12, x, slopes, np.full(len(x), alpha))

    matrix, tree = targets.matrix(charges), TreeTraces(charges, targets)
    strengths, weights = rng.normal(size=(2, charges.count)), rng.normal(size=(len(x), 2))
    assert error(tree.of(strengths), strengths @ matrix) < 1e-5
    assert error(tree.mixed(weights), matrix @ weights) < 1e-5
