"""What the public handles ask of an engine: a method that solves one problem for many data.

Arrays here have one batch axis, and their arguments have been checked. Every result is checked
against the problem's tolerance, and one that misses it comes with an `AccuracyWarning`.
tests/engines/test_contract.py holds every engine to this.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines._offset import HeldOffsets
from madbno.engines._screen import Screen
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Select, SparseMatrix
from madbno.potentials._volume import SourceLike, Volume
from madbno.problem._conditions import Conditions
from madbno.problem._floating import Capacitances
from madbno.sources._incident import Incident
from madbno.summation._points import Points

# From the batch shape and the type of a plan's results to C-contiguous arrays for them: (b, m) for
# u, and then (b, m × d) for any gradient. They may have single precision.
Allocate: TypeAlias = Callable[[tuple[int, ...], np.dtype[Any]], list[Array]]

# The finest tolerance that a picture shows: a quarter of a step in a map of 256 colours.
OF_A_PICTURE = 1e-3


class Field(ABC):
    """A batch of solutions."""

    batch: tuple[int, ...]  # The user's batch axes, which are flattened into b.
    dtype: np.dtype[Any]

    @property
    @abstractmethod
    def error(self) -> Array:
        """The estimate of max |u − exact u| / max |u|, (b,)."""

    @property
    @abstractmethod
    def size(self) -> Array:
        """What that is relative to, as far as it is known, (b,)."""

    @abstractmethod
    def values(self, points: Array) -> Array:
        """u, (b, m), at points (m, d); NaN outside the domain."""

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """∇u, (b, m, d), likewise."""

    @abstractmethod
    def trace(self, is_flux: bool) -> Array:
        """u, or ∂u/∂n, at the boundary's nodes: a new array (b, n)."""

    @abstractmethod
    def flux(self, part: str) -> Array:
        """∫ ∂u/∂n ds over a part, (b,)."""

    @abstractmethod
    def integral(self) -> Array:
        """∫ u over a bounded domain, (b,)."""

    @abstractmethod
    def only(self, row: int) -> "Field":
        """One solution of the batch."""

    def moments(self, tests: sparse.csr_array) -> Array:
        """∫ φ ∂u/∂n ds, (b, k), for the polynomials φ that have columns (n, k) at the nodes."""
        raise NotImplementedError(f"{type(self).__name__} has no nodes that follow a user's mesh")

    def for_viewing(self) -> "Field":
        """The same solutions, which need be refined no further than a picture shows."""
        return self

    def unchecked(self) -> "Field":
        """The same solutions, whose derivatives serve a result that has a check of its own."""
        return self

    def at_sites(self, sites: Points, normals: Array | None = None) -> Array:
        """u, (b, m), at points of the boundary; or ∂u/∂n, given their normals."""
        if normals is None:
            return self.values(sites.rounded())
        return (self.gradient(sites.rounded()) * normals).sum(axis=2)


class UserField(Field):
    """The solutions of the problem as the user posed it. `conditions` are the engine's."""

    conditions: Conditions
    has_poles: bool  # Whether there are point sources.
    other_error: Array | float = 0.0  # What the errors of data that were found for it add.

    @abstractmethod
    def scattered(self, points: Array) -> Array:
        """u less the free fields of the sources."""

    @abstractmethod
    def far_field(self, directions: Array) -> Array:
        """The far field of all outgoing waves but the free fields in the outermost material."""

    @abstractmethod
    def wrench(self, part: str) -> Array:
        """The force on a part, followed by its torque about the domain's centre."""

    @abstractmethod
    def only(self, row: int) -> "UserField":
        """One solution of the batch."""

    @abstractmethod
    def for_viewing(self) -> "UserField":
        """The same solutions, which need be refined no further than a picture shows."""


class VectorField(UserField):
    """The solutions of a vector equation. Its u has a last axis more, and its flux is the traction.

    The flux through a part is ∫ u·n ds.
    """

    @abstractmethod
    def pressure(self, points: Array) -> Array:
        """The mean pressure, (b, m)."""

    @abstractmethod
    def stress(self, points: Array) -> Array:
        """σ, (b, m, d, d)."""

    @abstractmethod
    def motion(self, part: str) -> Array:
        """That of a floating part's centroid, followed by its rotation."""

    @abstractmethod
    def apart_from_corners(self) -> "VectorField":
        """The same solutions, whose derivatives at the corners themselves are not checked."""


@dataclass(frozen=True, eq=False)
class PlanSpec:
    """What a plan is asked for."""

    shape: tuple[int, ...]  # Of the user's array of points, less its last axis.
    dim: int
    gradient: bool
    offsets: HeldOffsets | None = None  # What `apply_to_few` takes off each row, and adds to u.

    @property
    def count(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The numbers that are found at each point."""
        return 1 + self.dim if self.gradient else 1

    def shapes(self, batch: tuple[int, ...]) -> list[tuple[int, ...]]:
        """The shapes of u and of any gradient, for a batch."""
        shape = batch + self.shape
        return [shape, (*shape, self.dim)] if self.gradient else [shape]


class OnData(NamedTuple):
    """Points at which u is given, so that the data there are better than the solution."""

    points: Array  # Their indices among some others.
    interpolation: sparse.csr_array  # From the nodes to them.

    @classmethod
    def none(cls, conditions: Conditions) -> "OnData":
        """No such points."""
        return cls(np.zeros(0, int), sparse.csr_array((0, conditions.width)))

    def values(self, data: Array) -> Array:
        """u at the points, (b, points), from data (b, n)."""
        return (self.interpolation @ data.T).T

    def within(self, linear: LinearMap) -> LinearMap:
        """A map from the data to results, with those at the points interpolated instead."""
        if not len(self.points):
            return linear
        count = linear.shape[1]
        others = np.setdiff1d(np.arange(count), self.points)
        summed = Block(ALL, others, Chain(linear, Select(count, others)))
        given = Block(ALL, self.points, SparseMatrix(self.interpolation.T))
        return BlockSum(linear.shape, [summed, given])


class CheckedMap(ABC):
    """A plan: the map from data, and any source, to the solution at fixed points."""

    # `apply_to_few` is worth trying on arrays of data with up to this many values.
    few_values = 0

    def __init__(
        self, conditions: Conditions, volume: Volume, spec: PlanSpec, inside: Array
    ) -> None:
        self.conditions = conditions
        self.volume = volume
        self.spec = spec
        self.inside = inside  # Which points lie in the domain.

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the plan holds, beside its engine's."""

    @abstractmethod
    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        """Write the results, with NaN at points outside the domain, to what `allocate` returns."""

    def apply_to_few(self, data: Array, out: Any) -> Array | tuple[Array, Array] | None:
        """The whole public call for an unchecked array, or None if it must go the usual way."""
        return None

    @abstractmethod
    def linear_map(self, with_source: bool) -> LinearMap:
        """The same map with no check, and with 0 at points outside the domain.

        It takes the data, followed by any source at the volume's nodes. It gives u at all the
        points, followed by any gradient.
        """

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        """Its screen, if it has one that pays for so many more rows. Refinement may replace it."""
        return None


class OffsetMap(CheckedMap):
    """A plan that adds the offsets of its solutions as it writes them, which saves a pass."""

    @abstractmethod
    def apply_above(
        self,
        offset: Array | None,
        data: BoundaryData,
        source: SourceLike | None,
        allocate: Allocate,
    ) -> None:
        """`apply`, with an offset added to u. Its axes broadcast to those of the batch."""


class Engine(ABC):
    """A solver for one problem, whose data are given at the nodes of `conditions.boundary`."""

    conditions: Conditions
    volume: Volume  # The mesh on which sources are given.
    capacitances: Capacitances | None = None  # Of any floating parts, which it takes as held.
    takes_incident_fields = False  # Whether its checks allow for `BoundaryData.subtracted`.
    is_mapped = False  # Whether its results are those of a matrix that was fitted to pairs.

    @property
    @abstractmethod
    def summary(self) -> str:
        """The engine's sizes, for the operator's `repr`."""

    @abstractmethod
    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        """The solutions of L u = source under these boundary data."""

    @abstractmethod
    def unknown(self, data: BoundaryData) -> Array:
        """The boundary map, (b, n): ∂u/∂n on the Dirichlet parts, and u on the others."""

    @abstractmethod
    def boundary_map(self) -> LinearMap:
        """The map of `unknown`, with no check."""

    def screen(self, rows: int) -> Screen | None:
        """The screen of `unknown`; see `CheckedMap.screen`."""
        return None

    @abstractmethod
    def plan(self, points: Array, spec: PlanSpec) -> CheckedMap:
        """Prepare to evaluate many solutions at points (m, d)."""

    def on_data(self, points: Array) -> OnData | None:
        """The points at which u is read off coarse nodes, if this engine does so."""
        return None


class TotalFieldMap(CheckedMap):
    """The plan of a `TotalFieldEngine`."""

    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        self.apply_in(None, data, source, allocate)

    @abstractmethod
    def apply_in(
        self,
        incident: Incident | None,
        data: BoundaryData,
        source: SourceLike | None,
        allocate: Allocate,
    ) -> None:
        """`apply`, in an incident field."""


class FieldWithFarField(Field):
    """The solutions of a `TotalFieldEngine`."""

    @abstractmethod
    def far_field(self, directions: Array) -> Array:
        """That of the outgoing waves, (b, m), less the incident field's in the outermost cell."""


class TotalFieldEngine(Engine):
    """An engine that solves for the total field, and that takes floating parts as users give them.

    At points, its solutions leave out the incident field. All their other results include it.
    """

    takes_incident_fields = True

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return self.solve_in(None, data, source)

    @abstractmethod
    def solve_in(
        self, incident: Incident | None, data: BoundaryData, source: SourceLike | None
    ) -> FieldWithFarField:
        """`solve`, in an incident field."""
