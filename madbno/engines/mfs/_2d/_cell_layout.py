"""The layout of a domain that is cut into cells: that of each cell, as if it stood alone."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs._2d._layout import Collocation2D, Layout2D
from madbno.engines.mfs._2d._sizing import Sizing2D
from madbno.geometry._2d._boundary import BoundaryMesh2D, Places
from madbno.geometry._2d._panels import Panels
from madbno.problem._2d import Problem2D
from madbno.summation._points import Points

# A break of one face is put into the other, unless it falls within this share of a panel's end.
_MARGIN = 0.2

# A panel counts as graded if its middle is within so many of its lengths from a corner.
_GRADED = 2.1

# The ln(size / d) from which on a misfit of the flux counts for more.
_LOGARITHM = 4.0

# The digits (in base e) beyond the usual with which slits and seams mostly meet `tol` at once.
_MORE = 2.5


@dataclass(frozen=True, eq=False)
class CellSizing(Sizing2D):
    """The smooth panels of one cell after another."""

    def of_each_cell(self) -> list[Sizing2D]:
        """Each on its own outline."""
        problem = self.problem
        return [
            Sizing2D(own, panels, self.extra[chosen], self.lengths[chosen])
            for own, (chosen, panels) in zip(
                problem.of_each_cell, _apart(problem, self.smooth), strict=True
            )
        ]

    @classmethod
    def first(cls, problem: Problem2D) -> "CellSizing":
        each = [Sizing2D.first(own).smooth for own in problem.of_each_cell]
        panels = _matched(problem, _joined(problem, each))
        return cls(problem, panels, _MORE * (problem.is_thin | problem.is_seam)[panels.edge])

    def refined(self, halve: Array, extra: Array) -> Sizing2D:
        """Both faces alike, or the fit would hide one cell's errors between the other's points."""
        assert self.problem.partition is not None
        twin = np.arange(len(self.smooth))
        ends = np.searchsorted(self.smooth.edge, np.arange(len(self.problem.rows) + 1))
        for pair in self.problem.partition.faces:
            first, second = (np.arange(ends[edge], ends[edge + 1]) for edge in pair)
            twin[first], twin[second] = second[::-1], first[::-1]
        return super().refined(halve | halve[twin], np.maximum(extra, extra[twin]))


class CellLayout(Layout2D):
    """The two faces of a slit or a seam have the same panels."""

    def __init__(self, sizing: CellSizing, boundary: BoundaryMesh2D | None = None) -> None:
        self.sizing = sizing
        self.problem = problem = sizing.problem
        sizings = sizing.of_each_cell()
        if boundary is None:
            graded = [own.graded()[0] for own in sizings]
            panels = _matched(problem, _joined(problem, [mesh.panels for mesh in graded]))
            order = graded[0].order
            boundary = BoundaryMesh2D(problem.domain, panels, order, problem.corners, problem.tol)
        self.boundary, panels, order = boundary, boundary.panels, boundary.order
        self.parent = sizing.smooth.holding(panels)
        self.cells = []
        for own, (_, theirs) in zip(sizings, _apart(problem, panels), strict=True):
            mesh = BoundaryMesh2D(
                own.problem.domain, theirs, order, own.problem.corners, problem.tol
            )
            self.cells.append(Layout2D(own, (mesh, own.smooth.holding(theirs))))
        self.is_starved = any(cell.is_starved for cell in self.cells)

    def __len__(self) -> int:
        return sum(map(len, self.cells))

    def collocation(self, between: bool) -> Collocation2D:
        each = [cell.collocation(between) for cell in self.cells]
        first = np.cumsum([0, *(len(cell.boundary.panels) for cell in self.cells)])
        places = Places(
            Points.join([own.places.points for own in each]),
            np.vstack([own.places.normals for own in each]),
            np.concatenate([own.places.panel + at for own, at in zip(each, first, strict=False)]),
            np.concatenate([own.places.fraction for own in each]),
        )
        names = [field.name for field in fields(Collocation2D)[1:]]
        arrays: Any = (np.concatenate([getattr(own, name) for own in each]) for name in names)
        found, problem = Collocation2D(places, *arrays), self.problem
        # A misfit of the flux at the distance d from a junction is a charge. That meets all other
        # conditions, and changes u there by ln(size / d).
        edge = self.boundary.panels.edge[places.panel]
        logarithms = np.log(problem.domain.frame.size / (places.points.from_anchors() + 1e-300))
        is_charge = (problem.is_interface & problem.rows.has_slope)[edge]
        return replace(found, weights=found.weights * (is_charge * logarithms / _LOGARITHM).clip(1))

    def fine_panels(self) -> Panels:
        return _joined(self.problem, [cell.fine_panels() for cell in self.cells])


def first_sizing(problem: Problem2D) -> Sizing2D:
    """Of the kind that a problem needs."""
    return (Sizing2D if problem.partition is None else CellSizing).first(problem)


def layout_of(sizing: Sizing2D) -> Layout2D:
    """Of the kind that a sizing needs."""
    return CellLayout(sizing) if isinstance(sizing, CellSizing) else Layout2D(sizing)


def layout_on(problem: Problem2D, boundary: BoundaryMesh2D) -> Layout2D:
    """That of a problem on given nodes. Panels that were graded for a corner set no depth."""
    panels, first = boundary.panels, first_sizing(problem)
    lengths, holding = panels.lengths(), first.smooth.holding(panels)
    middles = panels.at(np.array([0.5]))[0].relative_to(problem.domain.frame.center)
    is_graded = problem.corners.nearest(middles)[0][:, 0] < _GRADED * lengths
    reach = np.where(is_graded, np.maximum(first.lengths[holding], lengths), lengths)
    sizing = type(first)(problem, panels, first.extra[holding], reach)
    if isinstance(sizing, CellSizing):
        return CellLayout(sizing, boundary)
    return Layout2D(sizing, (boundary, np.arange(len(panels))))


def _joined(problem: Problem2D, each: list[Panels]) -> Panels:
    assert problem.partition is not None
    starts = (edges.start for edges in problem.partition.edges)
    edge = np.concatenate([own.edge + start for own, start in zip(each, starts, strict=True)])
    lo, hi = np.hstack([[own.lo, own.hi] for own in each])
    return Panels(problem.domain.outline, edge, lo, hi)


def _apart(problem: Problem2D, panels: Panels) -> list[tuple[slice, Panels]]:
    assert problem.partition is not None
    found = []
    for cell, edges in zip(problem.partition.cells, problem.partition.edges, strict=True):
        own = slice(*np.searchsorted(panels.edge, [edges.start, edges.stop]))
        edge = panels.edge[own] - edges.start
        found.append((own, Panels(cell.outline, edge, panels.lo[own], panels.hi[own])))
    return found


def _matched(problem: Problem2D, panels: Panels) -> Panels:
    """With each first face cut where its second is, and then copied to that."""
    assert problem.partition is not None
    ends = np.searchsorted(panels.edge, np.arange(len(problem.rows) + 1))
    bounds = np.split(np.array([panels.lo, panels.hi]), ends[1:-1], axis=1)
    for first, second in problem.partition.faces:
        bounds[first] = _cut(bounds[first], -bounds[second][0, 1:])
        bounds[second] = 0.0 - bounds[first][::-1, ::-1]
    edge = np.repeat(np.arange(len(bounds)), [own.shape[1] for own in bounds])
    lo, hi = np.hstack(bounds)
    return replace(panels, edge=edge, lo=lo, hi=hi)


def _cut(bounds: Array, breaks: Array) -> Array:
    """Panels (2, n) of one edge, with more breaks. Those are measured from either end."""
    found = []
    for lo, hi in bounds.T:
        t = np.sort(np.where((breaks < 0) == (lo < 0), breaks, breaks - np.sign(breaks)))
        share = (t - lo) / (hi - lo)
        is_kept = (share > _MARGIN * (lo != 0)) & (share < 1 - _MARGIN * (hi != 0))
        cuts = np.concatenate([[lo], t[is_kept], [hi]])
        found.append([cuts[:-1], cuts[1:]])
    return np.hstack(found)
