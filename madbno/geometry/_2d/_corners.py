"""Corners and changes of condition, and how singular solutions are at them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.geometry._2d._outline import SMOOTH_TURN
from madbno.geometry._2d._region import Region2D
from madbno.summation._points import Points

# Past r² the equation's own terms and the curvature bring singularities such as r² ln r.
HIGHEST_EXPONENT = 2.0

# Where data may jump, solutions are resolved to within this fraction of the domain's size from
# the corner. Each decade costs the same, so with many such corners `tol` alone sets the depth.
_DEEPEST = 1e-12
_FEW_JOINTS = 12

# Over the usual: the radius of a corner that is not singular, and that of a slit's tip.
ON_A_SEAM = 10.0
AT_A_TIP = 0.1


@dataclass(frozen=True, eq=False)
class Corners:
    """One entry for the start of each edge.

    At a distance r from a corner, a solution has a singular term of size up to
    min(1, (r / radius)^exponent). The exponent is π/α between like conditions and π/2α between
    unlike ones, for the angle α inside the domain.
    """

    anchors: Array
    points: Array  # Relative to the domain's centre.
    direction: Array  # Of the edge that leaves, as a complex number of modulus 1.
    is_real: Array  # False where a smooth closed curve merely starts.
    angle: Array
    exponent: Array
    radius: Array
    may_jump: Array  # Two Dirichlet parts meet: a joint.
    cell: Array | None = None  # As in `Points`.

    @staticmethod
    def join(groups: Sequence["Corners"]) -> "Corners":
        """Those of one cell after another."""
        names = [field.name for field in fields(Corners) if field.name != "cell"]
        arrays = {name: np.concatenate([getattr(g, name) for g in groups]) for name in names}
        counts = [len(group.angle) for group in groups]
        return Corners(**arrays, cell=np.repeat(np.arange(len(groups)), counts))

    def __getitem__(self, index: Array | slice) -> "Corners":
        names = [field.name for field in fields(Corners) if field.name != "cell"]
        return Corners(**{name: getattr(self, name)[index] for name in names})

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_search"}

    def size_at(self, corner: Array, distance: Array) -> Array:
        """The bound on the singular term."""
        return np.minimum(1.0, distance / self.radius[corner]) ** self.exponent[corner]

    def distance_for(self, corner: Array, size: Array) -> Array:
        """The distance from a corner within which its singular term is below `size`."""
        return self.radius[corner] * size ** (1 / self.exponent[corner])

    def around(self, corner: Array, distance: Array, turn: Array) -> Points:
        """Points at a distance from corners, turned from the edge that leaves into the domain."""
        offsets = distance * self.direction[corner] * np.exp(1j * turn)
        cell = None if self.cell is None else self.cell[corner]
        return Points(self.anchors[corner], np.column_stack([offsets.real, offsets.imag]), cell)

    def nearest(self, points: Array, count: int = 1, within: float = np.inf) -> tuple[Array, Array]:
        """The distances (n, count) to the nearest real corners, or infinity, and which they are."""
        real, tree = self._search
        distance, index = tree.query(points, list(range(1, count + 1)), distance_upper_bound=within)
        return distance, real[index]

    @functools.cached_property
    def _search(self) -> tuple[Array, KDTree]:
        return np.append(np.flatnonzero(self.is_real), 0), KDTree(self.points[self.is_real])


def find_corners(
    domain: Region2D,
    has_slope: Array,
    alpha: Array,
    variation: float,
    tol: float,
    of_vectors: Array | None = None,
) -> Corners:
    """The corners under these conditions, for solutions that change fully over `variation`.

    A vector equation has exponents of its own, and leaves no jump to the charges.
    """
    outline = domain.outline
    before = outline.previous
    angle = np.clip(outline.angles(), 1e-6, 2 * np.pi)
    turn = np.abs(np.pi - angle)
    is_real = (before != np.arange(len(before))) | (turn > SMOOTH_TURN)
    mixed = has_slope != has_slope[before]
    new_part = domain.piece_parts != domain.piece_parts[before]
    may_jump = new_part & ~mixed & ~has_slope
    exponent = np.minimum(np.pi / angle / np.where(mixed, 2, 1), HIGHEST_EXPONENT)
    if of_vectors is not None:
        exponent, may_jump = of_vectors, np.zeros_like(may_jump)

    # A corner that hardly turns is hardly singular, unless the data have a kink there. That is
    # cheap to allow for on a shape with few corners.
    strength = np.where(new_part, 1.0, np.clip(turn, 4 / max(is_real.sum(), 4), 1.0))
    points = outline.starts - domain.frame.center
    scale = np.minimum(variation, domain.loop_sizes[outline.loop] / 2)
    # An exponent above 1 takes over from the linear growth only within the corner's own edges.
    reach = np.minimum(scale, KDTree(points).query(points, 2)[0][:, 1])
    radius = np.maximum(
        scale * (reach / scale) ** np.maximum(0, 1 - 1 / exponent), domain.frame.rounding
    )
    # Beyond 1 / α a Robin condition acts as a Dirichlet one, whose data may jump at its end.
    layer = 1 / np.maximum(np.maximum(np.abs(alpha), np.abs(alpha[before])), 1e-300)
    radius = np.minimum(radius, np.maximum(layer, domain.frame.rounding))
    radius /= strength ** (1 / exponent)
    size = domain.frame.size if may_jump.sum() <= _FEW_JOINTS else np.inf
    radius = np.where(may_jump, settled(radius, exponent, scale, tol, size), radius)
    tangent = outline.tangents(np.arange(len(before)), 1.0) @ [1, 1j]
    return Corners(
        outline.starts,
        points,
        tangent / np.abs(tangent),
        is_real,
        angle,
        exponent,
        radius,
        may_jump,
    )


def settled(radius: Any, exponent: Any, scale: Any, tol: float, size: float) -> Array:
    """The distance from a jump within which u depends on the direction alone, to `tol` / 10."""
    found = np.minimum(radius * (tol / 10) ** (1 / exponent), scale * tol / 10)
    return np.minimum(found, _DEEPEST * size)


def with_seams(
    corners: Corners, cell: Region2D, is_seam: Array, alpha: Array, variation: float
) -> Corners:
    """A cell's corners, given which edges are seams.

    Solutions are smooth at a seam's own corners, and go as √r where it meets the tip of a slit.
    """
    outline = cell.outline
    seams = is_seam.astype(int) + is_seam[outline.previous]
    radius = np.minimum(variation, cell.loop_sizes[outline.loop] / 2)
    apart = corners.nearest(corners.points, 2)[0][:, 1]
    layer = 1 / np.maximum(np.abs(alpha + alpha[outline.previous]), 1e-300)
    at_a_tip = np.maximum(np.minimum(AT_A_TIP * radius, layer), cell.frame.rounding)
    return replace(
        corners,
        exponent=np.choose(seams, [corners.exponent, 0.5, HIGHEST_EXPONENT]),
        radius=np.choose(seams, [corners.radius, at_a_tip, ON_A_SEAM * np.minimum(radius, apart)]),
        may_jump=corners.may_jump & (seams == 0),
    )
