"""How long the panels are: the rules for data, curvature, gaps and corners."""

import math

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.geometry._2d._corners import Corners
from madbno.geometry._2d._outline import outward, turn_between
from madbno.geometry._2d._panels import Panels, equal_panels
from madbno.geometry._2d._region import Region2D
from madbno.polynomials._gauss import to_legendre

# Radians by which the tangent may turn along a panel.
_TURN = 0.8

# The factor by which a narrow gap may widen along a panel.
_WIDENING = 2.5

# The ratio of the lengths of neighbouring panels, and of successive distances to a corner.
_GRADING = 3.0

# A panel may be longer than a mark by this share of its distance. That resolves a pole at the mark.
_FROM_A_MARK = 0.8

# A panel may be this many times as long as the centre of a small hole is far from it.
_FROM_A_HOLE = 1.4

# Up to so many holes are few. One is stout where its size is at most so many of its half-widths.
_FEW_HOLES = 8
_STOUT = 12.0

# Panels are not cut below this width in t for the shape's sake: a cusp would never let up.
_NARROWEST = 1e-7

# Nodes stay this fraction of the domain's size from a corner; closer, ∂u/∂n is mostly rounding.
_CLOSEST = 1e-9


def order_for(tol: float) -> int:
    """Nodes on a panel."""
    return int(np.clip(2 * math.ceil(-math.log10(tol) - 1e-9), 8, 16))


def longest_panel(tol: float, frequency: float) -> float:
    """The length on which a panel interpolates exp(i frequency s) to a tenth of `tol`."""
    order = order_for(tol)
    return 4 * (min(tol, 1e-3) / 20 * math.factorial(order)) ** (1 / order) / frequency


def edge_lengths(domain: Region2D) -> Array:
    """The length of each edge, roughly."""
    outline = domain.outline
    pieces = Panels(outline, outline.piece_edge, outline.piece_lo, outline.piece_hi)
    return np.bincount(pieces.edge, pieces.lengths())


def smooth_panels(
    domain: Region2D, corners: Corners, longest: float, tol: float, marks: Array | None
) -> Panels:
    """Panels that resolve the data, the curvature and narrow gaps, but not yet the corners.

    Each row of `marks` has a point, from the centre, and the longest panel beside it.
    """
    counts = np.ceil(edge_lengths(domain) / longest * (1 - 1e-9)).astype(int)
    panels = equal_panels(domain.outline, counts)
    while True:
        lengths = panels.lengths()
        which = (
            (lengths > 1.3 * longest)
            | _hides_shape(domain, panels, tol)
            | _spans_gap(domain, corners, panels, lengths)
            | _dwarfs_mark(domain, panels, lengths, marks)
            | _dwarfs_hole(domain, panels, lengths)
            | _dwarfs_body(domain, corners, panels, lengths)
            | _dwarfs_neighbour(corners, panels, lengths)
        ) & can_split(domain, panels, lengths)
        if not which.any():
            return panels
        panels, _ = panels.split(which)


def can_split(domain: Region2D, panels: Panels, lengths: Array) -> Array:
    """Which panels are long enough for their halves to have distinct nodes."""
    return (panels.hi - panels.lo > _NARROWEST) & (lengths > _shortest(domain))


def graded_panels(
    domain: Region2D, corners: Corners, panels: Panels, longest: float, tol: float
) -> tuple[Panels, Array]:
    """Panels that shrink towards each corner by its strength, and the parent of each.

    The last is so short that Gauss quadrature misses little of the singular term's flux.
    """
    order = order_for(tol)
    size = domain.frame.size
    # From an exponent of 1 on the flux is at worst a logarithm, and matters in second order.
    bounded = corners.exponent > 0.999
    radius = np.where(corners.may_jump | bounded, size, corners.radius)
    last = radius * (10 * tol) ** (1 / np.where(bounded, 2.0, corners.exponent)) * order**2
    last = np.minimum(last, 1.01 * longest / _GRADING)  # The data's limits must be sharp.
    last = np.where(corners.is_real, np.maximum(last, _shortest(domain)), np.inf)
    parent = np.arange(len(panels))
    while True:
        lengths = panels.lengths()
        touched = panels.touches
        middles = panels.at(np.array([0.5]))[0].relative_to(domain.frame.center)
        distance, which = corners.nearest(middles, 2)
        to_other = np.where(which[:, 0] == touched, distance[:, 1], distance[:, 0])
        to_own = np.where(touched >= 0, last[touched], np.inf)
        crowded = (lengths > 1.1 * to_other) & can_split(domain, panels, lengths)
        cut = crowded | (lengths > to_own)
        if not cut.any():
            return panels, parent
        towards = np.where(panels.lo == 0, 1 / _GRADING, 1 - 1 / _GRADING)
        panels, above = panels.split(cut, np.where(crowded, 0.5, towards))
        parent = parent[above]


def _shortest(domain: Region2D) -> float:
    # The first Gauss node lies at 1/200 of its panel.
    return max(200 * _CLOSEST * domain.frame.size, 1e3 * domain.frame.rounding)


def _hides_shape(domain: Region2D, panels: Panels, tol: float) -> Array:
    """Where the tangent turns too far, or the nodes do not resolve the normal and the speed."""
    order = order_for(tol)
    _, velocity, weights = panels.rule(2 * order)
    turned = np.abs(turn_between(velocity[:, :-1], velocity[:, 1:])).sum(axis=1)
    lengths = weights.sum(axis=1)
    shape = np.dstack([outward(velocity), norms(velocity) / lengths[:, None]])
    missed = np.abs(to_legendre(2 * order)[order:] @ shape).max(axis=(1, 2))
    # A normal that is off by ε along a panel changes a solution by ε × length × gradient.
    effect = missed * lengths * 30 / domain.loop_sizes[domain.outline.loop[panels.edge]]
    noise = 1e-13 + 100 * domain.frame.rounding / lengths
    return (turned > _TURN) | ((effect > tol) & (missed > noise))


def _spans_gap(domain: Region2D, corners: Corners, panels: Panels, lengths: Array) -> Array:
    """Where the domain is narrower than the panel, and its width changes along it.

    A strip of even width needs no short panels, and a wedge is graded as a corner.
    """
    fractions = np.linspace(0.05, 0.95, 5)
    points, velocity = panels.at(fractions)
    x = points.relative_to(domain.frame.center)
    inward = -outward(velocity).reshape(-1, 2)
    width = 2 * domain.locator.clearance(x, inward, np.repeat(lengths, 5)).reshape(-1, 5)
    clear_of_corners = corners.nearest(x)[0].reshape(-1, 5).min(axis=1) > lengths
    return clear_of_corners & (width.max(axis=1) > _WIDENING * width.min(axis=1))


def _dwarfs_mark(domain: Region2D, panels: Panels, lengths: Array, marks: Array | None) -> Array:
    if marks is None or not len(marks):
        return np.zeros(len(panels), bool)
    middles = panels.at(np.array([0.5]))[0].relative_to(domain.frame.center)
    distance, nearest = KDTree(marks[:, :2]).query(middles, list(range(1, min(len(marks), 8) + 1)))
    allowed = marks[nearest, 2] + _FROM_A_MARK * np.maximum(distance - lengths[:, None] / 2, 0)
    return lengths > allowed.min(axis=1)


def _dwarfs_hole(domain: Region2D, panels: Panels, lengths: Array) -> Array:
    """Where a small hole is close. Its image behind the panel is a singularity of u."""
    small = np.flatnonzero(domain.loop_sizes < lengths.max())
    if len(domain.rings) < 2 or not len(small):
        return np.zeros(len(panels), bool)
    centers = np.array([domain.rings[i].box.mean(axis=0) for i in small]) - domain.frame.center
    x = panels.at(np.linspace(0.1, 0.9, 3))[0].relative_to(domain.frame.center)
    distance, nearest = (a.reshape(-1, 3) for a in KDTree(centers).query(x))
    is_other = small[nearest] != domain.outline.loop[panels.edge, None]
    least = np.maximum(distance, domain.loop_sizes[small[nearest]] / 2)
    return (is_other & (lengths[:, None] > _FROM_A_HOLE * least)).any(axis=1)


def _dwarfs_body(domain: Region2D, corners: Corners, panels: Panels, lengths: Array) -> Array:
    """Where a smooth, stout hole has longer panels than a disk as thick would.

    Data on it often come from poles within it. That is cheap to allow for if holes are few.
    """
    loop = domain.outline.loop[panels.edge]
    is_tested = ((loop > 0) | domain.is_exterior) & ~corners.is_real[panels.edge]
    if domain.holes > _FEW_HOLES or not is_tested.any():
        return np.zeros(len(panels), bool)
    points, velocity = panels.at(np.array([0.5]))
    x, normals = points.relative_to(domain.frame.center), outward(velocity[:, 0])
    room = domain.locator.clearance(x, normals, is_tested * lengths / _TURN)
    return is_tested & (_STOUT * room > domain.loop_sizes[loop]) & (lengths > 1.1 * _TURN * room)


def _dwarfs_neighbour(corners: Corners, panels: Panels, lengths: Array) -> Array:
    before, after = panels.neighbours()
    at_corner = (panels.touches >= 0) & corners.is_real[panels.touches]
    behind = np.where(at_corner & (panels.lo == 0), np.inf, lengths[before])
    ahead = np.where(at_corner & (panels.hi == 0), np.inf, lengths[after])
    return lengths > _GRADING * np.minimum(behind, ahead)
