"""Line currents along the cuts at which a given u jumps.

The curl of such a u has a line current, which Maue's formula and the gradient need. Each edge of a
cut gets two *needles*: triangles so thin that only their curls act. On one, u falls from t × the
jump to 0 across its width, where t runs from 0 to 1 along the edge. The other has the rest.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, norms
from madbno.engines.elements._mesh import Mesh, Modes
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d._panel_layers import HIGHEST_DEGREE

# A needle's width over its length, and its least width in the frame.
_ASPECT = 1e-9
_THINNEST = 1e-13


class Needles(NamedTuple):
    """Two for each edge of a cut."""

    corners: Array
    degree: Array
    panel: Array  # The one on the left of each.
    of_modes: sparse.csr_array  # From the mesh's modes to theirs.


def needles_of(mesh: Mesh, is_chosen: Array) -> Needles:
    """Those beside the marked panels."""
    halves = np.arange(len(mesh.other))
    left = np.flatnonzero(mesh.is_cut & (mesh.other >= halves) & is_chosen[mesh.other // 3])
    right = mesh.other[left]
    panel, side = np.divmod(left, 3)
    start, end = mesh.corners[panel, side], mesh.corners[panel, (side + 1) % 3]
    width = np.maximum(_ASPECT * norms(end - start), _THINNEST)
    step = units(np.cross(end - start, areas(mesh.corners[panel]))) * width[:, None]
    corners = np.stack([start, end + step, end, end, start, start + step], axis=1).reshape(-1, 3, 3)
    degree = np.maximum(mesh.degree[panel], mesh.degree[right // 3]) + 1
    degree = np.repeat(np.minimum(degree, HIGHEST_DEGREE), 2)

    # The side on the right runs the other way, so it takes the needles in the other order.
    own = Modes(degree)
    needle = np.tile(np.arange(len(degree)), 2)
    half = np.append(np.repeat(left, 2), np.repeat(right, 2))
    is_right = np.arange(len(half)) >= len(degree)
    factor = np.where(is_right, -1.0 * (mesh.other[half] != half), 1.0)
    every = np.arange(int(_panel_modes.count(_panel_modes.HIGHEST)))
    is_mode = every < _panel_modes.count(mesh.degree[half // 3, None] + 1)
    is_own = every < _panel_modes.count(degree[needle, None] + 1)
    k, i, j = np.nonzero(is_mode[:, :, None] & is_own[:, None])
    values = (
        factor[k] * _ramps()[half[k] % 3, needle[k] % 2, 1 * is_right[k], i, j] if len(k) else []
    )
    places = mesh.modes.of_value[half[k] // 3] + i, own.of_value[needle[k]] + j
    of_modes = sparse.csr_array((values, places), (mesh.modes.count, own.count))
    return Needles(corners, degree, np.repeat(panel, 2), of_modes)


@functools.cache
def _ramps() -> Array:
    """By side, needle and direction of the side: from a panel's modes to those of the needle."""
    degree = _panel_modes.HIGHEST
    local, weights = _simplex.conical(2, degree + 1)
    tests = _panel_modes.modes(local, degree) * weights[:, None]
    along = local.sum(axis=1)
    found = np.empty((3, 2, 2, tests.shape[1], tests.shape[1]))
    for side, needle, is_reversed in np.ndindex(3, 2, 2):
        t = along if needle == is_reversed else 1 - along
        start, end = _panel_modes.CORNERS[[side, (side + 1) % 3]]
        trace = _panel_modes.modes(start + t[:, None] * (end - start), degree)
        found[side, needle, is_reversed] = (trace * local[:, 1 - needle, None]).T @ tests
    return found
