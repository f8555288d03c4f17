"""How the coupling between spheres is raised until test data meet the tolerance."""

from collections.abc import Callable
from typing import NamedTuple

from madbno._memory import require_memory
from madbno.engines._adapt import Refinement, Stop
from madbno.engines.spheres._degrees import Degrees
from madbno.engines.spheres._engine import SphereEngine
from madbno.engines.spheres._solver import Solver
from madbno.engines.spheres._system import System
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._remesh import NO_TRIANGLES
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Kind, Shortfall

# The unknowns of the dense part: at first, and at most, which takes a minute. A `resolution` asks
# for all that sources could need at once.
_FEW = 2000
_MOST = 9000
_GROWTH = 2.15

# The bytes for each term, and for each entry of the dense part over those of a number.
_PER_TERM = 1500
_PER_ENTRY = 7


class Attempt(NamedTuple):
    """An engine."""

    engine: SphereEngine


class SphereRefinement(Refinement[Degrees, Attempt]):
    """Concentric spheres need none."""

    most_refinements = 3

    def __init__(self, problem: Problem3D) -> None:
        self._problem = problem
        self._most = _MOST if problem.resolution else _FEW

    def report_to(self, show: Callable[[float], None]) -> None:
        """The one inverse shows no progress."""

    def first(self) -> Degrees:
        return Degrees.of(self._problem, self._most)

    def attempt(self, layout: Degrees) -> Attempt:
        problem = self._problem
        degree = int(layout.kept.max())
        needed = _PER_TERM * ((layout.kept + 1) ** 2).sum() + 24 * degree**3
        needed += _PER_ENTRY * problem.dtype.itemsize * len(layout) ** 2
        require_memory(needed, f"a series of degree {degree:,}", "Use a coarser resolution.")
        nodes = BoundaryMesh3D(problem.domain, NO_TRIANGLES, 2, layout.kept.tolist(), problem.tol)
        return Attempt(SphereEngine(Solver(System(Conditions(problem, nodes), layout))))

    def margin(self, layout: Degrees) -> float:
        return 0.3

    def finer(self, layout: Degrees, attempt: Attempt) -> Degrees | Stop:
        self._most = min(round(_GROWTH * self._most), _MOST)
        finer = Degrees.of(self._problem, self._most)
        if len(finer) > len(layout):
            return finer
        is_capped = len(Degrees.of(self._problem, 10 * _MOST)) > len(layout)
        return Stop(Shortfall(Kind.CROWDED_SPHERES) if is_capped else None)
