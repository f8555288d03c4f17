"""Fit, check and refine, until the tolerance is met or no longer comes closer."""

from abc import ABC, abstractmethod
from collections.abc import Sized
from typing import Generic, NamedTuple, Protocol, TypeVar

from madbno._progress import Step, progress_bar
from madbno.engines.mfs._engine import MfsEngine
from madbno.engines.mfs._fitter import Fitter
from madbno.engines.mfs._samplers import ChargePoints
from madbno.engines.mfs._trainers import Trainer

Layout = TypeVar("Layout", bound=Sized)


class Attempt(Protocol):
    """A fit that has been validated. Each dimension adds where it is at fault."""

    @property
    def engine(self) -> MfsEngine:
        """The engine that it makes."""


A = TypeVar("A", bound=Attempt)


class Stop(NamedTuple):
    """The end of refinement, with a clause on the limit that it met, if any."""

    limit: str | None = None


class Refinement(ABC, Generic[Layout, A]):
    """The steps that differ between 2D and 3D. The length of a layout is the size of its basis."""

    most_refinements: int

    def __init__(self, sampler: ChargePoints, trainer: Trainer) -> None:
        self._sampler = sampler
        self.fitter = Fitter(trainer)

    @abstractmethod
    def first(self) -> Layout:
        """The layout that the shape and the data's resolution call for."""

    @abstractmethod
    def attempt(self, layout: Layout) -> A:
        """Fit and validate."""

    @abstractmethod
    def margin(self, layout: Layout) -> float:
        """The share of `tol` that test data must meet, since a user's data may be harder."""

    @abstractmethod
    def finer(self, layout: Layout, attempt: A) -> Layout | Stop:
        """The next layout, unless it is unlikely to help or would cost too much."""

    def obstacle(self, layout: Layout) -> str | None:
        """A clause on a flaw of the layout that no refinement mends, if it has one."""
        return None


class _Tried(NamedTuple):
    """How an attempt did. Its fit is too large to keep."""

    error: float
    amplification: float


def adapt(refinement: Refinement[Layout, A], progress: bool | None) -> tuple[Layout, A]:
    """The best attempt and its layout, with a warning if it misses the tolerance."""
    with progress_bar(progress, "learning", "fit") as step:
        refinement.fitter.show = lambda share: step(f"factoring, {share:.0%}", 0)
        layout, attempt, limit = _best(refinement, step)
    solver = attempt.engine.solver
    if not solver.validation.error <= solver.system.problem.tol:
        solver.warn_of_shortfall(refinement.obstacle(layout) or limit)
    return layout, attempt


def _best(refinement: Refinement[Layout, A], step: Step) -> tuple[Layout, A, str | None]:
    layouts = [refinement.first()]
    attempt = _well_posed(refinement.attempt(layouts[0]))
    tried = [_outcome(attempt)]
    tol = attempt.engine.conditions.problem.tol
    limit = None
    for _ in range(refinement.most_refinements):
        layout = layouts[-1]
        step(f"{len(layout):,} basis functions, error {tried[-1].error:.1e}")
        if tried[-1].error <= refinement.margin(layout) * tol or refinement.obstacle(layout):
            break
        finer = refinement.finer(layout, attempt)
        if isinstance(finer, Stop):
            limit = finer.limit
            break
        del attempt  # Only one fit is in memory at a time.
        attempt = _well_posed(refinement.attempt(finer))
        layouts.append(finer)
        tried.append(_outcome(attempt))

    if (better := _better_than_last(tried, tol)) is None:
        return layouts[-1], attempt, limit
    del attempt
    return layouts[better], refinement.attempt(layouts[better]), "a finer fit did worse"


def _well_posed(attempt: A) -> A:
    attempt.engine.solver.require_well_posed()
    return attempt


def _outcome(attempt: Attempt) -> _Tried:
    solver = attempt.engine.solver
    return _Tried(solver.validation.error, solver.estimator.amplification)


def _better_than_last(tried: list[_Tried], tol: float) -> int | None:
    """An earlier attempt that is worth fitting again, if the last misses the tolerance.

    A coarse fit hides a resonance, and so seems better than it is. One that shows much less
    amplification than the last is therefore passed over.
    """
    last = tried[-1]
    trusted = [i for i, each in enumerate(tried) if 2 * each.amplification >= last.amplification]
    best = min(trusted, key=lambda i: tried[i].error, default=len(tried) - 1)
    return best if last.error > tol and tried[best].error < 0.9 * last.error else None
