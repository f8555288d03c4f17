"""The loop that refines an operator until a goal meets its tolerance."""

import functools
import logging
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._memory import available_bytes
from madbno._progress import progress_bar
from madbno.engines._trials import along_normals
from madbno.engines.elements._absorbers import absorbers_of
from madbno.engines.elements._batch import Batch
from madbno.engines.elements._border import Border
from madbno.engines.elements._estimate import Estimate, blamed, estimated
from madbno.engines.elements._goals import Goal
from madbno.engines.elements._level import Level
from madbno.engines.elements._located import Located
from madbno.engines.elements._mesh import Mesh
from madbno.engines.elements._points import Values
from madbno.engines.elements._prolongation import Prolongation
from madbno.engines.elements._refinement import refined
from madbno.engines.elements._sizing import first_mesh, narrowest_gap
from madbno.engines.elements._surface import Surface
from madbno.engines.elements._system import System
from madbno.problem._3d import Problem3D
from madbno.problem._report import resonance
from madbno.shortfalls._shortfall import Kind, Shortfall

# The first accuracy of the integrals: over `tol`, and at most. It is never made finer than the
# last.
_OF_TOL = 0.04
_ROUGHEST = 3e-4
_FINEST = 1e-11

# Across a gap the layers cancel, which magnifies their errors by a panel's length over the gap.
# Below this share of that length, the accuracy falls with the gap.
_WIDE = 0.1

# The budget of one result: the unknowns may grow to this many, or this many times the first mesh's.
_ALWAYS = 250_000
_GROWTH = 4.0
_MOST_STEPS = 16

# Each step that falls short makes the next aim this much lower, since steps are dear.
_BOLDER = 1.5

# Above this mean degree, and again in a derivative, errors grow so many times in single modes.
_HIGH = 2.2
_MAGNIFIED = 15.0

# Refinement ends if so many steps have halved neither the error nor the results that miss; or at a
# resonance, so few.
_PATIENCE = 5, 2

# An error that is small enough, or not promised, is refined further only if the last step left
# under this share.
_WORTH_A_STEP = 0.5

# Refinement ends too if a resonance amplifies the finest accuracy to this share of `tol`.
_AMPLIFIED = 0.3

# The unknowns grow at least by this power of the factor by which the error falls.
_PER_GAIN = 0.15

# The bytes of an unknown while it iterates.
_BYTES = 2500

_PROBES = 12

# The rows of a large batch that are refined for at first, and the factor for each further round.
_PILOTS = 8
_MORE_PILOTS = 4

_log = logging.getLogger("madbno")


class Outcome(NamedTuple):
    """A goal's estimate on the level where refinement ended, and why it did if some row misses."""

    estimate: Estimate
    level: Level
    cause: Shortfall | None


def bytes_for(problem: Problem3D, unknowns: float) -> float:
    """About the least memory in which so many unknowns are solved for."""
    return _BYTES * problem.reals * unknowns


class Learner:
    """It holds the operator's `level`, which only grows finer.

    Levels never change what they compute, and a finer one replaces the last in one assignment. So
    any thread may refine, and an interrupt loses only the step in hand.
    """

    def __init__(self, surface: Surface, saved: tuple[Mesh, float] | None = None) -> None:
        self.surface = surface
        self._border = Border(surface, absorbers_of(surface))
        self._saved = saved
        self._level: Level | None = None

    @property
    def level(self) -> Level:
        """The finest so far. Its integrals are found on first use."""
        if self._level is None:
            mesh, accuracy = self.state
            self._level = Level(System(mesh, self._border, accuracy))
        return self._level

    @property
    def state(self) -> tuple[Mesh, float]:
        """The mesh of that level, and the accuracy of its integrals."""
        if (level := self._level) is not None:
            return level.mesh, level.system.accuracy
        return self._saved or self._first

    @functools.cached_property
    def _first(self) -> tuple[Mesh, float]:
        mesh = first_mesh(self.surface)
        usual = min(_OF_TOL * self.surface.problem.tol, _ROUGHEST)
        return mesh, max(usual * narrowest_gap(mesh, _WIDE), _FINEST)

    @functools.cached_property
    def probes(self) -> Values:
        """u at some points that lie deep within the domain."""
        surface = self.surface
        x = along_normals(
            surface.problem, surface.boundary, 4 * _PROBES, -1, np.random.default_rng(0)
        )
        points = Located.of(surface, x)
        deep = np.flatnonzero(points.depth >= np.median(points.depth))
        return Values(surface, points.only(deep[:: len(deep) // _PROBES][:_PROBES]), _PROBES, False)

    def amplification(self, level: Level) -> tuple[float, float]:
        """How many times an error in the data grows on its way to the probes; and one in a flux."""
        results = self.probes.on(level).results
        rows = results.transposed(np.eye(_PROBES if level.is_factored else 2, _PROBES))
        conditions = self.surface.conditions
        effects = (
            np.abs(level.on_nodes(level.of_results(rows)))
            * conditions.problem.usual_data[conditions.boundary.piece]
        )
        return float(effects.sum(axis=1).max()), float((effects @ conditions.rows.has_slope).max())

    def reached(
        self,
        batch: Batch,
        goal: Goal,
        tol: Array,
        start: Level | None = None,
        keeps: bool = True,
        enough: Array | None = None,
    ) -> Outcome:
        """Refine until each row is within its `tol`, beginning with the level at hand.

        A large batch is refined for its worst rows, and only then solved whole again. Errors that
        are within a looser `enough` start no refinement, and end one that gains little.
        """
        enough = tol if enough is None else enough
        level = start or batch.level or self.level
        found = estimated(batch, goal, level, tol, keeps)
        if level is not self.level and not (found.errors <= enough).all():
            return self.reached(batch, goal, tol, self.level, keeps, enough)
        count, cause = _PILOTS, None
        while not (found.errors <= enough).all():
            rows = np.argsort(-found.errors / enough)[:count]
            if len(batch) <= 2 * count:
                own = goal.unstored() if count == _PILOTS else goal
                return self._with_room(
                    batch, own, tol, Outcome(found, level, None), keeps, enough=enough
                )
            first = Outcome(found._replace(errors=found.errors[rows]), level, None)
            pilots, level, cause = self._with_room(
                batch.only(rows), goal.unstored(), tol[rows], first, enough=enough[rows]
            )
            found = estimated(batch, goal, level, tol, keeps)
            count *= _MORE_PILOTS
            if (pilots.errors > enough[rows]).any():
                break
        return Outcome(found, level, cause)

    def prepared(self, batch: Batch, goal: Goal, most: float, progress: bool | None) -> Outcome:
        """`reached` for a few trials. It stops, and gives no cause, before the `most` unknowns."""
        level, tol = self.level, np.full(len(batch), self.surface.problem.tol)
        first = Outcome(estimated(batch, goal, level, tol, True), level, None)
        return self._with_room(batch, goal, tol, first, most=most, progress=progress)

    def _with_room(
        self,
        batch: Batch,
        goal: Goal,
        tol: Array,
        first: Outcome,
        keeps: bool = True,
        **options: Any,
    ) -> Outcome:
        """It starts again from the first mesh if earlier goals took the room."""
        outcome = self._refined(batch, goal, tol, first, keeps, **options)
        is_full = outcome.cause is not None and any(
            each.kind in (Kind.SIZE_LIMIT, Kind.MEMORY_LIMIT) for each in outcome.cause.also
        )
        if is_full and first.level.mesh.unknowns > 1.5 * self._first[0].unknowns:
            self._level = level = Level(System(self._first[0], self._border, self._first[1]))
            first = Outcome(estimated(batch, goal, level, tol, keeps), level, None)
            outcome = self._refined(batch, goal, tol, first, keeps, **options)
        return outcome

    def _refined(
        self,
        batch: Batch,
        goal: Goal,
        tol: Array,
        first: Outcome,
        keeps: bool,
        most: float = np.inf,
        progress: bool | None = None,
        enough: Array | float = 0.0,
    ) -> Outcome:
        problem = self.surface.problem
        found, level, _ = first
        misses, limit, near_resonance = [float((found.errors / tol).max())], None, None
        missing = []
        with progress_bar(progress, "refining", "step") as step:
            while misses[-1] > 1:
                mesh, accuracy = level.mesh, level.system.accuracy
                _log.info(
                    "%s misses tol %.2g times with %d unknowns on %d panels",
                    goal.name,
                    misses[-1],
                    level.basis.unknowns,
                    len(mesh),
                )
                step(f"{level.basis.unknowns:,} unknowns, error {found.errors.max():.1e}")
                is_slow = len(misses) > 1 and misses[-1] > _WORTH_A_STEP * misses[-2]
                if is_slow and (not goal.is_promised or (found.errors <= enough).all()):
                    return Outcome(found, level, None)
                if mesh.unknowns * misses[-1] ** _PER_GAIN > most:
                    return Outcome(found, level, None)
                blame = blamed(batch, goal, level, found.errors, tol)
                is_due = level.is_factored or len(misses) > _PATIENCE[1]
                if is_due and resonance(problem, np.inf):
                    amplification = self.amplification(level)[0]
                    near_resonance = resonance(problem, amplification)
                    if near_resonance and amplification * _FINEST > _AMPLIFIED * problem.tol:
                        break
                patience = _PATIENCE[near_resonance is not None]
                missing.append(1 if near_resonance else blame.missing)
                is_stuck = len(misses) > patience and all(
                    each[-1] >= each[-1 - patience] / 2 for each in (misses, missing)
                )
                if is_stuck or len(misses) > _MOST_STEPS:
                    break
                finer, parent, same = refined(
                    mesh,
                    blame.excess * _BOLDER ** min(len(misses) - 1, 2),
                    blame.modes,
                    blame.data,
                    goal.is_promised,
                )
                if finer.unknowns > most:
                    return Outcome(found, level, None)
                residual = level.residual
                if blame.of_integrals > 1 or (same >= 0).all():
                    accuracy = max(accuracy / np.clip(3 * blame.of_integrals, 3, 1e3), _FINEST)
                    residual *= accuracy / level.system.accuracy
                if goal.on(level).envelope is not None or goal.is_derivative:
                    accuracy = min(accuracy, self._on_the_surface(finer, goal))
                if (limit := self._limit(finer.unknowns)) or (
                    (same >= 0).all() and accuracy == level.system.accuracy
                ):
                    break
                system = System(finer, self._border, accuracy, (level.system, same))
                coarser, level = level, Level(system, min(residual, _MAGNIFIED * accuracy))
                if level.would_iterate(len(batch)):
                    prolongation = Prolongation.between(coarser.basis, level.basis, parent)
                    level.inherit(coarser, prolongation)
                    batch.carry(coarser, level, prolongation)
                if self._level is coarser:
                    self._level = level
                del coarser, blame
                found = estimated(batch, goal, level, tol, keeps)
                misses.append(float((found.errors / tol).max()))
        if misses[-1] <= 1 or not goal.is_promised:
            return Outcome(found, level, None)
        where = problem.domain.frame.to_world(level.mesh.shape.centers[blame.excess.argmax()])
        cause = Shortfall(Kind.LOCAL_MISFIT, where).with_also(limit)
        if accuracy == _FINEST and blame.of_integrals > 1:
            cause = Shortfall(Kind.BEYOND_FLOAT64)
        return Outcome(found, level, near_resonance or cause)

    def _on_the_surface(self, mesh: Mesh, goal: Goal) -> float:
        """The accuracy for results that see single modes. High ones magnify its errors.

        On a smooth surface the integrals keep well within their accuracy.
        """
        is_high = np.average(mesh.degree, weights=mesh.degree**2) > _HIGH
        steps = int(is_high) + goal.is_derivative
        if mesh.shape.bulges.is_curved.all() and not mesh.strengths.any():
            steps -= 1
        return max(self._first[1] / _MAGNIFIED ** max(steps, 0), _FINEST)

    def _limit(self, unknowns: int) -> Shortfall | None:
        """The limit that a mesh with so many unknowns would pass."""
        most = max(_ALWAYS, _GROWTH * self._first[0].unknowns)
        if unknowns > most:
            return Shortfall(Kind.SIZE_LIMIT, facts={"what": "mesh", "most": most})
        if (
            needed := bytes_for(self.surface.problem, unknowns)
        ) > 2**26 and needed > available_bytes():
            return Shortfall(Kind.MEMORY_LIMIT, facts={"what": "mesh", "gigabytes": needed / 1e9})
        return None
