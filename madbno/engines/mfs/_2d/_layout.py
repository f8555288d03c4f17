"""Where the charges go, and the points at which their basis functions are fitted and checked.

Charges at depth d outside a straight boundary, h apart, reproduce a smooth solution to
exp(−2πd/h). So a stretch of boundary that needs δ digits (in base e) gets δ/2πd charges per
unit length. Towards a corner d shrinks with the distance, which spaces the charges
geometrically, and δ falls with the size of the corner's singular term until none are needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.mfs._2d._sizing import Sizing2D
from madbno.geometry._2d._boundary import BoundaryMesh2D, Places
from madbno.geometry._2d._junctions import CLOSEST, VERY_LOW
from madbno.geometry._2d._outline import turn_between
from madbno.geometry._2d._panels import Panels
from madbno.problem._2d import Problem2D
from madbno.summation._points import Points

# The depth, as a fraction of: the smooth panel's length; the distance to another
# corner, whose mirror image is a singularity; the room outside.
# These and the factors below were tuned so that most polygons and curves of the tests meet `tol` at
# the first attempt. A bad value costs time: refinement mends it.
_OF_PANEL = 0.45
_OF_OTHER_CORNER = 0.5
_OF_ROOM = 0.8

# On a circle of curvature κ the depth counts as −ln(1 − κ d) / κ. Where its panels turn by at least
# so many radians, the shape alone has cut them, and that depth is this share of their length.
_ROUND = 0.5
_OF_ROUND_PANEL = 0.7

# δ = _SLOPE ln(1 / tol).
_SLOPE = 1.22
_FEWEST_DIGITS = 4.0

# Charges on a smooth panel beyond δ/2πd, for data that oscillate along it.
_FOR_WAVES = 2.0

# Charges on the arc around a corner, relative to δ/2π per radian.
_ON_ARCS = 1.3

# Thin holes and slits get up to this many charges beyond the usual. Those that ask for more get
# only the second number, and so does a cusp outside the domain, for which no number would do.
_FOR_THIN_HOLES = 150_000
_FOR_SLITS = 7000

# Cells on each panel, along which the depth is taken to be linear.
_CELLS = 4

# An opening outside of fewer radians than this is a cusp.
_CUSP = 2e-3


class _Kind(NamedTuple):
    """What differs between scalar equations and vector ones, with four columns at a charge."""

    share: float  # Of the charges that the digits call for.
    oversampling: int  # Fit points for each charge.
    of_own_corner: float  # The depth, over the distance to an end of the edge.
    steep: float  # A singular term counts so many times.


# By the number of components.
_KINDS = {1: _Kind(1.0, 2, 1.3, 1.0), 2: _Kind(0.7, 3, 2.0, 15.0)}


@dataclass(frozen=True, eq=False)
class Collocation2D:
    """Places on the boundary, with the scales of the layout at each."""

    places: Places
    weights: Array  # As in `System`.
    spacing: Array  # Between neighbouring charges.
    residual_weight: Array  # 1, or less where a jump in the data is not resolved.
    panel_limits: Array  # Whether the panel's length is what limits the depth.


class Layout2D:
    """The charge points on a mesh, and the collocation points between them."""

    def __init__(
        self, sizing: Sizing2D, graded: tuple[BoundaryMesh2D, Array] | None = None
    ) -> None:
        self.sizing = sizing
        self.problem = problem = sizing.problem
        self.boundary, self.parent = graded or sizing.graded()
        panels = self.boundary.panels
        before, after = panels.neighbours()
        self._reach = sizing.lengths[self.parent]
        self.curvature = _round_curvature(problem, panels, self._reach)
        self._deepest = _OF_PANEL * self._reach
        bend = self.curvature[is_round := self.curvature != 0]
        self._deepest[is_round] = -np.expm1(-bend * _OF_ROUND_PANEL * self._reach[is_round]) / bend
        self._ends = np.minimum(self._deepest, self._deepest[np.array([before, after])])
        extra = sizing.extra[self.parent]
        across = np.where(panels.lo == 0, extra[before], np.where(panels.hi == 0, extra[after], 0))
        self._digits = _SLOPE * np.log(1 / problem.working_tol) + np.maximum(extra, across)
        self._kind = _KINDS[problem.kernel.components]
        self._cut_cells()
        self._count_charges()

    def __len__(self) -> int:
        return int(self._per_edge.sum())

    def charge_points(self) -> tuple[Points, Array]:
        """The charge points, and their distances from the boundary."""
        cell, fraction = self._spread(1, 0.5)
        places = self._places(cell, fraction)
        depth = self._depth[0, cell] * (1 - fraction) + self._depth[1, cell] * fraction
        # The room may narrow between the ends of a cell, and no charge may enter the domain.
        depth = np.minimum(depth, 0.9 * self.room(places, depth / 0.9))
        arcs, radius = self._arcs()
        return Points.join([places.outside(depth), arcs]), np.append(depth, radius)

    def _arcs(self) -> tuple[Points, Array]:
        """Sites on an arc that bridges the two rays at each open corner, and their radii.

        They close the curve of charges, so that a solution that is smooth at the corner needs
        none of those closer to it.
        """
        domain = self.problem.domain
        corners = self.problem.corners
        panels = self.boundary.panels
        first = np.flatnonzero(panels.lo == 0)
        ray = np.arctan(self._kind.of_own_corner)
        apart = corners.nearest(corners.points, 2)[0][:, 1]
        radius = np.minimum(self._ends[0, first], _OF_OTHER_CORNER * apart)
        span = np.maximum(2 * np.pi - corners.angle - 2 * ray, 0.0) * corners.is_real
        digits = self._digits[first] + _SLOPE * np.log(
            np.clip(radius / self.problem.variation, 1e-300, 1)
        )
        counts = np.round(
            span * np.maximum(digits, 0) / (2 * np.pi) * _ON_ARCS * self._kind.share
        ).astype(int)
        corner, index = _numbered(counts)
        turn = ray + span[corner] * (index + 0.5) / counts[corner]
        sites = corners.around(corner, radius[corner], -turn)
        x = sites.relative_to(domain.frame.center)
        clear = norms(domain.locator.nearest(x) - x) > 0.5 * radius[corner]
        clear &= ~domain.locator.contains(x, 0.0)
        return sites[clear], radius[corner[clear]]

    def collocation(self, between: bool) -> Collocation2D:
        """The points of the fit or, halfway `between` them, those of the check."""
        cell, fraction = self._spread(self._kind.oversampling, 0.75 if between else 0.25)
        tips = np.flatnonzero(self._is_tip)
        cell = np.concatenate([cell, np.repeat(tips, 2)])
        fraction = np.append(fraction, np.tile([0.01, 0.99] if between else [0.2, 0.8], len(tips)))
        places = self._places(cell, fraction)
        spacing = 0.6 * self._length / np.maximum(self._count, 1.0)
        corner, distance = self._own_corner(places)
        corners = self.problem.corners
        residual_weight = np.where(corners.may_jump[corner], corners.size_at(corner, distance), 1.0)
        limits = self._depth.max(axis=0) > 0.3 * self._deepest[self._panel]
        edge = self._edge[cell]
        of_flux = 1 / self.problem.unit(spacing[cell], edge)
        weights = np.where(self.problem.rows.has_slope[edge], of_flux, 1.0) * residual_weight
        return Collocation2D(places, weights, spacing[cell], residual_weight, limits[cell])

    def fine_panels(self) -> Panels:
        """Panels no longer than the charges are deep, on which a solution can be integrated.

        They leave out the last stretch before a joint, where the fit is loose.
        """
        pieces = np.ceil(self._length / self._depth.min(axis=0))
        pieces = np.minimum(pieces, np.ceil(self._count) + 1).astype(int)
        corner, distance = self._own_corner(
            self._places(np.arange(len(pieces)), np.full(len(pieces), 0.5))
        )
        corners = self.problem.corners
        pieces[corners.may_jump[corner] & (distance < corners.radius[corner])] = 0
        cell, index = _numbered(pieces)
        lo, hi = (self._cells.parameter(cell, (index + end) / pieces[cell]) for end in (0, 1))
        return Panels(self.problem.domain.outline, self._edge[cell], lo, hi)

    def room(self, places: Places, limit: Array) -> Array:
        """The radius, up to `limit`, of the largest disk outside the domain at each place."""
        domain = self.problem.domain
        corners = self.problem.corners
        corner, distance = self._own_corner(places)
        # Coordinates do not resolve the last stretch before a corner, but there it is a wedge.
        close = distance < 1e-9 * domain.frame.size
        opening = np.clip(2 * np.pi - corners.angle[corner], _CUSP, np.pi)
        room = np.where(close, np.minimum(limit, distance * np.tan(opening / 2)), limit)
        x = places.points.relative_to(domain.frame.center)
        room[~close] = domain.locator.clearance(x[~close], places.normals[~close], limit[~close])
        return room

    def _own_corner(self, places: Places) -> tuple[Array, Array]:
        """The end of its edge from which each place is measured, and the distance if it is real."""
        panels = self.boundary.panels
        edge = panels.edge[places.panel]
        corner = np.where(panels.lo[places.panel] < 0, panels.outline.next[edge], edge)
        real = self.problem.corners.is_real[corner]
        return corner, np.where(real, places.points.from_anchors(), np.inf)

    def _cut_cells(self) -> None:
        """Cut the panels into cells: evenly, or by halves down to a tip at a corner."""
        domain = self.problem.domain
        corners = self.problem.corners
        panels = self.boundary.panels
        lengths = panels.lengths()
        touched = panels.touches
        speeds = norms(panels.at(np.array([0.0, 1.0]))[1]).min(axis=1)
        width = panels.hi - panels.lo
        graded = np.flatnonzero((touched >= 0) & corners.is_real[touched])
        corner = touched[graded]
        tip = corners.distance_for(corner, np.exp(-self._digits[graded] / _SLOPE - 1))
        closest = np.where(corners.exponent[corner] < VERY_LOW, CLOSEST, 1e-40)
        tip = np.maximum(tip, closest * domain.frame.size) / lengths[graded]
        # At a cusp, rounding hides the sides and the normal from closer.
        is_cusp = corners.angle[corner] > 2 * np.pi - _CUSP
        is_cusp |= speeds[graded] < 1e-3 * lengths[graded]
        tip = np.where(is_cusp, np.maximum(tip, 1e-4 / width[graded]), tip)
        halvings = np.zeros(len(panels), int)
        halvings[graded] = np.maximum(2, np.ceil(-np.log2(tip)))

        self._panel, index = _numbered(np.where(halvings > 0, halvings + 1, _CELLS))
        lo, hi, width, halvings = (a[self._panel] for a in (panels.lo, panels.hi, width, halvings))
        ends = np.array([index, index + 1])
        even = np.where(ends == _CELLS, hi, lo + ends * (width / _CELLS))
        from_tip = np.where(lo == 0, ends, halvings + 1 - ends)
        by_halves = np.where(from_tip > 0, width * 2.0 ** (from_tip - halvings - 1), 0.0)
        self._t = np.where(halvings > 0, np.where(lo == 0, by_halves, -by_halves), even)
        self._edge = panels.edge[self._panel]
        self._is_tip = (self._t == 0).any(axis=0) & corners.is_real[touched[self._panel]]
        self._cells = Panels(domain.outline, self._edge, *self._t)
        self._length = self._cells.lengths()

    def _count_charges(self) -> None:
        """The depth at both ends of each cell, and the number of charges along it."""
        cells = np.flatnonzero(~self._is_tip)
        self._depth = np.ones((2, len(self._panel))) * self._length
        open_depth = self._depth.copy()
        size = np.zeros(len(self._panel))
        for end in (0, 1):
            places = self._places(cells, np.full(len(cells), float(end)))
            depth, singular = self._depth_in_the_open(places)
            open_depth[end, cells] = depth
            self._depth[end, cells] = _OF_ROOM * self.room(places, depth / _OF_ROOM)
            size[cells] = np.maximum(size[cells], singular)
        digits = np.maximum(
            self._digits[self._panel] + _SLOPE * np.log(size + 1e-300), _FEWEST_DIGITS
        )
        waves = _FOR_WAVES * self._length / self._reach[self._panel]
        free, self._count = (
            ~self._is_tip * (digits / (2 * np.pi) * _depths_along(self._length, depth) + waves)
            for depth in (
                _unbent(d, self.curvature[self._panel]) for d in (open_depth, self._depth)
            )
        )
        for_slits = np.maximum(self._count - free, 0.0)
        allowed = max(_FOR_SLITS, 2 * free.sum())
        corners = self.problem.corners
        has_cusp = (corners.is_real & (corners.angle > 2 * np.pi - _CUSP)).any()
        self.is_starved = bool(for_slits.sum() > max(allowed, 0 if has_cusp else _FOR_THIN_HOLES))
        if self.is_starved:
            # Cap the hungriest cells, so that a cusp does not starve the rest.
            ranked = np.sort(for_slits)
            totals = np.cumsum(ranked) + ranked * np.arange(len(ranked))[::-1]
            self._count = free + np.minimum(for_slits, np.interp(allowed, totals, ranked))
        self._count = _exactly_summable(self._count)
        self._per_edge = np.ceil(self._kind.share * np.bincount(self._edge, self._count)).astype(
            int
        )

    def _depth_in_the_open(self, places: Places) -> tuple[Array, Array]:
        """The depth were there unlimited room, and the size of what charges there must carry."""
        domain = self.problem.domain
        corners = self.problem.corners
        panel = places.panel
        fraction = places.fraction
        outline = domain.outline
        edge = self.boundary.panels.edge[panel, None]
        corner, own = self._own_corner(places)
        distance, which = corners.nearest(places.points.relative_to(domain.frame.center), 3)
        distance = np.where(which == corner[:, None], np.inf, distance)
        is_end = (which == edge) | (which == outline.next[edge])
        depth = np.minimum.reduce(
            [
                self._ends[0, panel] * (1 - fraction) + self._ends[1, panel] * fraction,
                self._kind.of_own_corner * own,
                (np.where(is_end, self._kind.of_own_corner, _OF_OTHER_CORNER) * distance).min(
                    axis=1
                ),
            ]
        )
        # The smooth part of a solution needs charges in proportion to the depth; next to a
        # corner, the charges further out take that over.
        smooth = depth / self.problem.variation * np.minimum(1, 2 * own / self._reach[panel]) ** 2
        # A jump may be twice the data, and grows on the way round to the charges.
        steep = np.where(corners.may_jump[corner], np.maximum(3, 6 / corners.angle[corner]), 1.0)
        singular = np.minimum(self._kind.steep * corners.size_at(corner, own), 1.0)
        return depth, np.maximum(steep * singular, np.minimum(smooth, 1.0))

    def _spread(self, per_source: int, phase: float) -> tuple[Array, Array]:
        """Cells and fractions of points that are evenly spaced in the count of charges."""
        totals = np.bincount(self._edge, self._count)
        counts = per_source * self._per_edge
        edge, index = _numbered(counts)
        along = _exactly_summable((index + phase) * (totals / counts)[edge])
        position = (np.cumsum(totals) - totals)[edge] + along
        reached = np.cumsum(self._count)
        cell = np.searchsorted(reached, position)
        share = 1 - (reached[cell] - position) / self._count[cell]
        growth = np.log(self._depth[1] / self._depth[0])[cell]
        growth[growth == 0] = 1e-100
        return cell, np.expm1(share * growth) / np.expm1(growth)

    def _places(self, cell: Array, fraction: Array) -> Places:
        return self.boundary.places(self._panel[cell], self._cells.parameter(cell, fraction))


def _round_curvature(problem: Problem2D, panels: Panels, reach: Array) -> Array:
    """κ of each `_ROUND` panel on a whole circle, positive around a hole; and 0 of the others."""
    outline = panels.outline
    is_smooth = ~problem.corners.is_real[panels.edge]
    if not is_smooth.any():
        return np.zeros(len(panels))
    velocity = panels.at(np.array([0.0, 1.0]))[1]
    bend = turn_between(velocity[:, 1], velocity[:, 0]) / panels.lengths()
    first = np.searchsorted(panels.edge, np.arange(len(outline.edges)))
    least, most = (each.reduceat(bend, first)[panels.edge] for each in (np.minimum, np.maximum))
    is_round = is_smooth & (most - least < 0.05 * np.abs(bend)) & (np.abs(bend) * reach > _ROUND)
    return bend * is_round


def _unbent(depth: Array, curvature: Array) -> Array:
    """The depth below a straight boundary that is as good as this one below a circle."""
    found, is_round = depth.copy(), curvature != 0
    found[:, is_round] = -np.log1p(-(curvature * depth)[:, is_round]) / curvature[is_round]
    return found


def _numbered(counts: Array) -> tuple[Array, Array]:
    """For groups of these sizes, the group of each member and its number within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def _exactly_summable(counts: Array) -> Array:
    """Rounded so that their sums are not. Then refining one edge moves no point on another."""
    return np.round(counts * 2.0**28) / 2.0**28


def _depths_along(length: Array, depth: Array) -> Array:
    """How many depths long each cell is: ∫ ds / d, with a slope counted as an angle."""
    rise = depth[1] - depth[0]
    level = np.abs(rise) < 1e-6 * depth[0]
    angle = np.where(level, 1.0, np.arctan(rise / length))
    return np.where(level, length / depth[0], np.log(depth[1] / depth[0]) / angle)
