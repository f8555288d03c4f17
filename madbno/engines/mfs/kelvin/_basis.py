"""The basis of a vector equation: Kelvin's columns at points outside the domain."""

import functools
import math
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array, norms, spiral
from madbno._threads import run_chunks
from madbno.engines.mfs._basis import Basis, Trace
from madbno.engines.mfs.kelvin._prescribed import Prescribed
from madbno.problem._problem import Problem
from madbno.problem._vector_conditions import sites_of
from madbno.summation._jets import Sites, jet
from madbno.summation._kelvin import COLUMNS
from madbno.summation._kelvin_sums import Columns, KelvinSum
from madbno.summation._points import Points

# Points beyond so many radii of a box are replaced by proxies, in 2D.
_NEAR = 3.0
_PROXIES = 2 * math.ceil(36 / math.log(_NEAR))

# The tree's tolerance for traces, as a share of the working one.
_FOR_TRACES = 1e-2


class KelvinBasis(Basis):
    """The columns of `points` at these `depths`, and then the `prescribed` functions.

    Each is scaled to be about as large at its depth as any other. In the open plane, every force
    has an opposite one at the first point, whose own two forces are replaced by constants.
    """

    kept_entries = 2**23
    is_whole = False
    dtype = np.dtype(float)

    def __init__(
        self, problem: Problem, points: Points, depths: Array, prescribed: Prescribed
    ) -> None:
        self.kernel = problem.kernel
        self.points, self.depths, self.prescribed = points, depths, prescribed
        self._problem = problem
        self._dim = dim = problem.domain.dim
        self.scale = problem.domain.frame.scale
        self.has_sink = bool(problem.domain.is_exterior and dim == 2 and len(points))
        scales = (self.scale * depths) ** np.array([[dim - 2], [dim - 1]])
        wall = problem.wall and problem.wall.scaled(self.scale)
        self.columns = Columns(
            prescribed.moduli, points.scaled(self.scale), scales * (dim - 1), wall
        )

    def __len__(self) -> int:
        return len(self.columns) + len(self.prescribed)

    def empty(self) -> "KelvinBasis":
        """A basis of no function."""
        own = self.prescribed
        none = Prescribed(own.moduli, own.corners[:0], own.partners[:0], own.center)
        return KelvinBasis(self._problem, self.points[:0], self.depths[:0], none)

    def matrix(self, sites: Sites, out: Array | None = None) -> Array:
        """What each site reads of each function, (s, m)."""
        found = np.empty((len(self), len(sites))) if out is None else out
        scaled = sites.scaled(self.scale)

        def work(lo: int, hi: int) -> None:
            found[COLUMNS * lo : COLUMNS * hi] = self.columns[lo:hi].matrix(scaled)

        run_chunks(work, len(self.points), max(16, 2**16 // max(len(sites), 1)))
        found[len(self.columns) :] = self.prescribed.matrix(sites)
        return self._with_sink(found, sites.weights[:, :2].T)

    def weighed(self, sites: Sites, weights: Array) -> Array:
        """`matrix(sites) @ weights`, (s, k)."""
        found = self.columns.mixed(sites.scaled(self.scale), weights)
        found = np.vstack([found, self.prescribed.matrix(sites) @ weights])
        return self._with_sink(found, sites.weights[:, :2].T @ weights)

    def summer(self, sites: Sites, tol: float) -> Callable[[Array], Array]:
        """From strengths (b, s) to what the sites read, (b, m), within `tol` × their norm."""
        # Closer than this to a point, the rounding of the tree's coordinates shows.
        reach = min(100 * np.finfo(float).eps / tol, 1e-2) if tol else 0.0
        summed = KelvinSum(self.columns, sites.scaled(self.scale), tol, reach)

        def read(strengths: Array) -> Array:
            own, others = np.hsplit(strengths, [len(self.columns)])
            found = summed.apply(self.as_summed(own))
            if self.has_sink:
                found += own[:, :2] @ sites.weights[:, :2].T
            return found + others @ self.prescribed.matrix(sites) if others.size else found

        return read

    def as_summed(self, strengths: Array) -> Array:
        """The strengths of the columns, with the opposite forces in place of the constants."""
        if not self.has_sink:
            return strengths
        found = strengths.copy()
        found[:, :2] = -strengths.reshape(len(found), -1, COLUMNS)[:, 1:, :2].sum(axis=1)
        return found

    def of_columns(self, values: Array) -> Array:
        """Results (4 s, k) that no constant has, for every function. The prescribed have none."""
        found = np.pad(values, [(0, len(self.prescribed)), (0, 0)])
        return self._with_sink(found, np.zeros((2, values.shape[1])))

    def _with_sink(self, rows: Array, constants: Array) -> Array:
        if self.has_sink:
            for axis in range(2):
                rows[COLUMNS + axis : len(self.columns) : COLUMNS] -= rows[axis]
            rows[:2] = constants
        return rows

    def sum(
        self, strengths: Array, points: Points, gradient: bool = False, tol: float = 0.0
    ) -> Array:
        """The component of u along each site's direction, and then any gradient of that."""
        assert isinstance(points, Sites)
        each = [self._along(points, np.full(len(points), i)) for i in range(self._dim * gradient)]
        return np.stack([self.summer(own, tol)(strengths) for own in (points, *each)], axis=1)

    def seconds(self, count: int, tol: float) -> float:
        return min(self.columns.seconds(count // self._dim, count, 100, tol)) / 100

    def components(self, points: Points, axis: Array | None) -> Array:
        return self.matrix(self._along(points, axis))

    def spanning(self, points: Points, axis: Array | None) -> Array:
        """In 2D, the columns of the near points, and those of a circle for the others."""
        sites = self._along(points, axis)
        x = sites.relative_to(origin := sites.anchors[0])
        center = (x.min(axis=0) + x.max(axis=0)) / 2
        radius = max(float(norms(x - center).max()), 1e-5 / self.scale)
        distances = norms(self.points.relative_to(origin) - center)
        is_near = distances < _NEAR * radius
        if self._dim == 3 or (~is_near).sum() < 2 * _PROXIES:
            return self.matrix(sites)
        reach = distances[~is_near].min()
        count = 2 * math.ceil(36 / math.log(reach / radius))
        around = proxies(
            self.columns, self.scale * origin, self.scale * center, self.scale * reach, count
        )
        scaled = sites.scaled(self.scale)
        blocks = [own.matrix(scaled) for own in (self.columns[is_near], around)]
        return np.vstack([*blocks, sites.weights[:, :2].T, self.prescribed.matrix(sites)])

    def fill(self, trace: Trace, out: Array) -> None:
        self.matrix(_sites(trace), out)

    def reader(self, trace: Trace) -> Callable[[Array], Array]:
        return self.summer(_sites(trace), _FOR_TRACES * self._problem.working_tol)

    def mixed(self, trace: Trace, weights: Array) -> Array:
        return self.weighed(_sites(trace), weights)

    def _along(self, points: Points, axis: Array | None) -> Sites:
        assert isinstance(points, Sites)
        if axis is None:
            return points
        outer = points.weights[:, :, None] * np.eye(self._dim)[axis, None]
        return points.reading(jet(0.0, outer, 0.0))


def proxies(like: Columns, anchor: Array, center: Array, radius: float, count: int) -> Columns:
    """Columns on a circle or a sphere, whose centre is given from an anchor."""
    dim = len(anchor)
    points = Points(np.broadcast_to(anchor, (count, dim)), center + radius * _around(dim, count))
    scales = np.repeat(radius ** np.array([[dim - 2], [dim - 1]]), count, axis=1)
    return Columns(like.moduli, points, scales * (dim - 1))


@functools.lru_cache(maxsize=64)
def _around(dim: int, count: int) -> Array:
    turns = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(turns), np.sin(turns)]) if dim == 2 else spiral(count)


def _sites(trace: Trace) -> Sites:
    assert isinstance(trace.points, Sites)
    return sites_of(trace.points, trace.normals, trace.rows)
