"""The engine for a domain with slits, around that of its cells, whose seams users never see."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines._base import Allocate, CheckedMap, Engine, Field, PlanSpec
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._panels import Panels
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import Chain, LinearMap, Select, SparseMatrix
from madbno.potentials._volume import SourceLike
from madbno.problem._conditions import Conditions
from madbno.problem._floating import Capacitances


class SlitEngine(Engine):
    """Its nodes are those of the cells that lie on no seam. Nothing jumps across the seams."""

    takes_incident_fields = True

    def __init__(self, cells: Engine2D) -> None:
        self.cells = cells
        self.volume = cells.volume
        mesh, inner = cells.system.boundary, cells.system.problem
        assert inner.subdivision is not None
        self._origin = inner.subdivision.origin
        problem = inner.on_the_whole()
        edge = self._origin[mesh.panels.edge]
        kept = np.argsort(edge, kind="stable")[(edge < 0).sum() :]
        panels = Panels(
            problem.domain.outline, edge[kept], mesh.panels.lo[kept], mesh.panels.hi[kept]
        )
        boundary = BoundaryMesh2D(problem.domain, panels, mesh.order, problem.corners, problem.tol)
        self.conditions = Conditions(problem, boundary)
        self.nodes = (kept[:, None] * mesh.order + np.arange(mesh.order)).ravel()
        if cells.capacitances is not None:
            self.capacitances = Capacitances(self.conditions, cells.capacitances.fluxes[self.nodes])

    @property
    def summary(self) -> str:
        return f"nodes={len(self.nodes)}, samples={self.cells.solver.count}"

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return _Field(self.cells.solve(self.padded(data), source), self.nodes)

    def unknown(self, data: BoundaryData) -> Array:
        return self.cells.unknown(self.padded(data))[:, self.nodes]

    def boundary_map(self) -> LinearMap:
        return _BoundaryMap(self)

    def plan(self, points: Array, spec: PlanSpec) -> CheckedMap:
        return _Plan(self, self.cells.plan(points, spec))

    def padded(self, data: BoundaryData) -> BoundaryData:
        """The data of the cells."""
        taken = data.subtracted
        if taken is not None:
            taken = replace(taken, values=self._padded(taken.values))
        origin = self._origin
        functions = [(name, on[origin] & (origin >= 0), f) for name, on, f in data.functions]
        return BoundaryData(self._padded(data.values), data.batch, functions, taken)

    def after_padding(self, linear: LinearMap) -> LinearMap:
        """A map of the cells' data, and of anything after those, as one of the user's."""
        n = len(self.cells.conditions.boundary)
        kept = np.append(self.nodes, np.arange(n, linear.shape[0]))
        return Chain(SparseMatrix(sparse.eye_array(linear.shape[0], format="csr")[kept]), linear)

    def _padded(self, values: Array) -> Array:
        found = np.zeros((len(values), len(self.cells.conditions.boundary)), values.dtype)
        found[:, self.nodes] = values
        return found


class _Field(Field):
    def __init__(self, cells: Field, nodes: Array) -> None:
        self._cells = cells
        self._nodes = nodes
        self.batch, self.dtype, self.error = cells.batch, cells.dtype, cells.error

    def values(self, points: Array) -> Array:
        return self._cells.values(points)

    def gradient(self, points: Array) -> Array:
        return self._cells.gradient(points)

    def trace(self, is_flux: bool) -> Array:
        return self._cells.trace(is_flux)[:, self._nodes]

    def flux(self, part: str) -> Array:
        return self._cells.flux(part)

    def integral(self) -> Array:
        return self._cells.integral()

    def only(self, row: int) -> "_Field":
        return _Field(self._cells.only(row), self._nodes)


class _Plan(CheckedMap):
    def __init__(self, engine: SlitEngine, cells: CheckedMap) -> None:
        super().__init__(engine.conditions, engine.volume, cells.spec, cells.inside)
        self._engine = engine
        self._cells = cells

    @property
    def nbytes(self) -> int:
        return self._cells.nbytes

    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        self._cells.apply(self._engine.padded(data), source, allocate)

    def linear_map(self, with_source: bool) -> LinearMap:
        return self._engine.after_padding(self._cells.linear_map(with_source))


class _BoundaryMap(Chain):
    """The boundary map of the cells, between the nodes that lie on no seam."""

    def __init__(self, engine: SlitEngine) -> None:
        self._whole = engine.cells.boundary_map()
        self._nodes = engine.nodes
        super().__init__(
            engine.after_padding(self._whole), Select(self._whole.shape[1], self._nodes)
        )

    def matrix(self) -> Array:
        # Unit vectors as data would have large strengths, whose rounding costs digits.
        return self._whole.matrix()[np.ix_(self._nodes, self._nodes)]
