"""A shortfall, which is what a check returns if a result misses its tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

from madbno._arrays import Array


class Kind(Enum):
    """The cause of a shortfall."""

    # The problem amplifies errors, or float64 is too short for it.
    EIGENFREQUENCY = auto()
    STEKLOV_EIGENVALUE = auto()
    PLASMON = auto()
    SPREAD_MISFIT = auto()
    WEAK_HOLD = auto()
    BEYOND_FLOAT64 = auto()
    ROUNDED_COORDINATES = auto()
    ROUGH_SURFACE = auto()
    CANCELLATION = auto()

    # The operator is too coarse; and the limits that its refinement met.
    LOCAL_MISFIT = auto()
    COARSE_OPERATOR = auto()
    THIN_BODY = auto()
    SIZE_LIMIT = auto()
    MEMORY_LIMIT = auto()
    CROWDED_SPHERES = auto()
    HIGH_CONTRAST_JUNCTION = auto()
    NO_ROOM_FOR_CHARGES = auto()
    FINER_IS_WORSE = auto()

    # The nodes do not resolve the data.
    SINGLE_PRECISION_DATA = auto()
    NOISE = auto()
    JUMP = auto()
    KINK = auto()
    SHORT_WAVES = auto()
    UNEQUAL_FACES = auto()
    UNRESOLVED_DATA = auto()
    UNRESOLVED_INTERFACE = auto()
    UNRESOLVED_DENSITY = auto()
    PERHAPS_AN_EDGE = auto()

    # They do not resolve a source.
    ROUGH_SOURCE = auto()
    UNRESOLVED_SOURCE = auto()
    CLOSE_POINT_SOURCE = auto()
    CLOSE_SINK = auto()
    PERHAPS_A_NARROW_SOURCE = auto()

    # The result that is asked for is harder than u.
    BETWEEN_NODES = auto()
    IN_A_ZONE = auto()
    ON_A_JUMP = auto()
    GRADIENT_AT_A_JUMP = auto()
    DERIVATIVE = auto()
    FORCE = auto()
    SENSITIVE_FLUX = auto()
    PERIODIC = auto()
    BY_SHAPE = auto()
    MESH_FLUX = auto()
    DIVERGENT_MESH_FLUX = auto()
    DIVERGENT_FLUX = auto()
    DIVERGENT_FORCE = auto()
    WEAK_FAR_FIELD = auto()

    # The method that was asked for reaches no further.
    FITTED_TO_PAIRS = auto()
    UNIFORM_NODES = auto()
    TRAPEZOIDAL_RULE = auto()
    PAPERS_QUADRATURE = auto()
    SINGLE_PRECISION = auto()
    TREE_ROUNDING = auto()


class Result(Enum):
    """What misses its tolerance, for the kinds that may affect several things."""

    OPERATOR = auto()
    SOLUTIONS = auto()
    VOLUME_POTENTIAL = auto()


class Cure(NamedTuple):
    """What would remove a shortfall: arguments of `learn`, or a new part at its place."""

    resolution: float | None = None
    tol: float | None = None
    new_part: bool = False


class Count(NamedTuple):
    """How many solutions of a batch miss the tolerance. The `unknown` ones were not solved."""

    missed: int = 1
    unknown: int = 0
    total: int = 1


@dataclass(frozen=True, eq=False)
class Shortfall:
    """The kind of a miss, its place, and its cure, as far as those are known."""

    kind: Kind
    where: Array | None = None  # A point, in the user's coordinates.
    part: str | None = None
    cure: Cure = field(default_factory=Cure)
    facts: Mapping[str, Any] = field(default_factory=dict)  # What else was measured.
    also: tuple["Shortfall", ...] = ()  # Further causes, and limits that were met.
    result: Result | None = None
    error: float | None = None  # Relative; the largest of a batch.
    tol: float | None = None
    count: Count = field(default_factory=Count)
    label: str | None = None  # Of the problem, if it is one of several.

    def with_also(self, other: "Shortfall | None") -> "Shortfall":
        """The same shortfall, with any further cause."""
        return self if other is None else replace(self, also=(*self.also, other))

    def of(self, result: Result, error: float, tol: float) -> "Shortfall":
        """The shortfall of a result whose error has this cause."""
        return replace(self, result=result, error=float(error), tol=tol)

    def of_solutions(
        self, errors: Array, tol: float, total: int | None = None, unknown: int = 0
    ) -> "Shortfall":
        """The shortfall of solutions whose errors have this cause. They may be some of `total`."""
        count = Count(int((~(errors <= tol)).sum()), unknown, total or len(errors))
        return replace(self.of(Result.SOLUTIONS, errors.max(), tol), count=count)


def tighter(tol: float, error: float) -> Cure:
    """The `tol` that brings an error, which is proportional to it, well within the present one."""
    return Cure(tol=tol * tol / error / 4)
